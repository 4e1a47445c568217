//! What a partial download holds, as a list of records from which it can be resumed.

use super::log::{Format, record};
use crate::base::Fields;
use crate::fec::{Block, Oti, Scheme};
use crate::wire::fdt::Part;

/// A block never holds more than K and this many symbols.
pub(crate) const SPARE_SYMBOLS: u32 = 64;

/// The version also covers the layout of the data and spool files.
pub(super) const JOURNAL: Format<28> = Format { magic: *b"RQJN", version: 1 };

/// One object of a download, and so where its symbols are kept.
///
/// Source symbols go to their place in the data file. All others go to the object's spool, a
/// sparse file with a region for each block, where each is its 32-bit ESI and then T bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) part: Part,
    pub(crate) oti: Oti,
}

impl Layout {
    /// Where the object ends in the file.
    pub(crate) fn end(&self) -> u64 {
        self.part.offset.saturating_add(self.oti.transfer_length())
    }

    pub(super) fn spool_stride(&self) -> usize {
        4 + self.oti.symbol_size()
    }

    pub(super) fn spool_offset(&self, sbn: u32, block: Block, index: u32) -> u64 {
        let earlier = block.offset / self.oti.symbol_size() as u64
            + u64::from(sbn) * u64::from(SPARE_SYMBOLS);
        (earlier + u64::from(index)) * self.spool_stride() as u64
    }
}

/// Symbols of one block with consecutive ESIs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Symbols {
    pub(crate) part: u32,
    pub(crate) sbn: u32,
    pub(crate) esi: u32,
    pub(crate) count: u32,
    /// Whether they follow the block's others in the spool.
    pub(crate) spooled: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    Object(Layout),
    Symbols(Symbols),
    /// The block is whole in the data file.
    Decoded {
        part: u32,
        sbn: u32,
    },
    /// The block starts again with nothing.
    Reset {
        part: u32,
        sbn: u32,
    },
}

impl Record {
    pub(super) fn to_bytes(self) -> [u8; 28] {
        let numbers = |kind: u8, numbers: [u32; 4]| {
            record(&[&[kind], numbers.map(u32::to_be_bytes).as_flattened()])
        };
        match self {
            Self::Object(Layout { part, oti }) => record(&[
                &[1],
                &part.index.to_be_bytes(),
                &part.offset.to_be_bytes(),
                &[oti.scheme().encoding_id()],
                &oti.to_bytes(),
            ]),
            Self::Symbols(Symbols { part, sbn, esi, count, spooled }) => {
                numbers(2 + u8::from(spooled), [part, sbn, esi, count])
            }
            Self::Decoded { part, sbn } => numbers(4, [part, sbn, 0, 0]),
            Self::Reset { part, sbn } => numbers(5, [part, sbn, 0, 0]),
        }
    }

    pub(super) fn parse(bytes: &[u8; 28]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let (kind, part) = (fields.u8()?, fields.u32()?);
        if kind == 1 {
            let part = Part { index: part, offset: fields.u64()? };
            let scheme = Scheme::from_encoding_id(fields.u8()?)?;
            // Each scheme takes only its own length.
            let oti = [14, 12, 10]
                .into_iter()
                .find_map(|length| Oti::from_bytes(scheme, &fields.0[..length]).ok())?;
            return Some(Self::Object(Layout { part, oti }));
        }
        let (sbn, esi, count) = (fields.u32()?, fields.u32()?, fields.u32()?);
        match kind {
            2 | 3 => Some(Self::Symbols(Symbols { part, sbn, esi, count, spooled: kind == 3 })),
            4 => Some(Self::Decoded { part, sbn }),
            5 => Some(Self::Reset { part, sbn }),
            _ => None,
        }
    }
}
