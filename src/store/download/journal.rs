//! What a partial download holds, as a list of records from which it can be resumed.

use crate::base::Fields;
use crate::fec::{Block, Oti, Scheme};
use crate::store::log::{Format, record};
use crate::wire::fdt::Part;
use crate::wire::{Esi, PartIndex, Sbn};

/// A block never holds more than K and this many symbols.
pub(crate) const SPARE_SYMBOLS: u32 = 64;

/// Every record is padded to the length of the longest, which is that of an object.
const RECORD_BYTES: usize = 28;
/// The lengths that an OTI can have. Each scheme takes only its own.
const OTI_LENGTHS: [usize; 3] = [14, 12, 10];

/// The version also covers the layout of the data and spool files.
pub(in crate::store) const JOURNAL: Format<RECORD_BYTES> = Format { magic: *b"RQJN", version: 1 };
/// This is the journal of a download that [parks](super::parking) its spooled symbols in the data
/// file. Its records are the same. It does not list the spare symbols, which a kill loses.
pub(in crate::store) const PARKED_JOURNAL: Format<RECORD_BYTES> = Format { version: 2, ..JOURNAL };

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

    /// How many of the block's places a parked symbol fits in. An object's last may be too short.
    pub(crate) fn parking_places(&self, block: Block) -> u32 {
        (block.length / self.oti.symbol_size() as u64) as u32
    }

    /// The bytes that one symbol takes in the spool.
    pub(in crate::store) fn spool_stride(&self) -> usize {
        size_of::<u32>() + self.oti.symbol_size()
    }

    /// Where the spool has the symbol that came as number `index` of this block.
    pub(in crate::store) fn spool_offset(&self, sbn: Sbn, block: Block, index: u32) -> u64 {
        let earlier_source_symbols = block.offset / self.oti.symbol_size() as u64;
        let earlier_spare_symbols = u64::from(sbn.0) * u64::from(SPARE_SYMBOLS);
        let slot = earlier_source_symbols + earlier_spare_symbols + u64::from(index);
        slot * self.spool_stride() as u64
    }
}

/// Names one block of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct BlockInFile {
    pub(crate) part: PartIndex,
    pub(crate) sbn: Sbn,
}

/// Symbols of one block with consecutive ESIs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SymbolSpan {
    pub(crate) block: BlockInFile,
    pub(crate) first: Esi,
    pub(crate) count: u32,
    /// Whether they follow the block's others in the spool.
    pub(crate) spooled: bool,
}

impl SymbolSpan {
    pub(in crate::store) fn is_followed_by(&self, next: &Self) -> bool {
        self.block == next.block
            && self.spooled == next.spooled
            && self.first.plus(self.count) == next.first
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    Object(Layout),
    Symbols(SymbolSpan),
    /// The block is complete in the data file.
    Decoded(BlockInFile),
    /// The block starts again with nothing.
    Reset(BlockInFile),
}

/// A record's first byte says what kind it is.
const OBJECT: u8 = 1;
const SYMBOLS_IN_FILE: u8 = 2;
const SYMBOLS_IN_SPOOL: u8 = 3;
const DECODED: u8 = 4;
const RESET: u8 = 5;

impl Record {
    pub(in crate::store) fn to_bytes(self) -> [u8; RECORD_BYTES] {
        let of_block = |kind: u8, block: BlockInFile, first: Esi, count: u32| {
            let numbers = [block.part.0, block.sbn.0, first.0, count];
            record(&[&[kind], numbers.map(u32::to_be_bytes).as_flattened()])
        };
        match self {
            Self::Object(Layout { part, oti }) => record(&[
                &[OBJECT],
                &part.index.0.to_be_bytes(),
                &part.offset.to_be_bytes(),
                &[oti.scheme().encoding_id()],
                &oti.to_bytes(),
            ]),
            Self::Symbols(span) => {
                let kind = if span.spooled { SYMBOLS_IN_SPOOL } else { SYMBOLS_IN_FILE };
                of_block(kind, span.block, span.first, span.count)
            }
            Self::Decoded(block) => of_block(DECODED, block, Esi(0), 0),
            Self::Reset(block) => of_block(RESET, block, Esi(0), 0),
        }
    }

    pub(in crate::store) fn parse(bytes: &[u8; RECORD_BYTES]) -> Option<Self> {
        let mut fields = Fields(bytes);
        let kind = fields.u8()?;
        let part = PartIndex(fields.u32()?);
        if kind == OBJECT {
            let part = Part { index: part, offset: fields.u64()? };
            let scheme = Scheme::from_encoding_id(fields.u8()?)?;
            let oti = OTI_LENGTHS
                .into_iter()
                .find_map(|length| Oti::from_bytes(scheme, &fields.0[..length]).ok())?;
            return Some(Self::Object(Layout { part, oti }));
        }
        let block = BlockInFile { part, sbn: Sbn(fields.u32()?) };
        let first = Esi(fields.u32()?);
        let count = fields.u32()?;
        match kind {
            SYMBOLS_IN_FILE | SYMBOLS_IN_SPOOL => Some(Self::Symbols(SymbolSpan {
                block,
                first,
                count,
                spooled: kind == SYMBOLS_IN_SPOOL,
            })),
            DECODED => Some(Self::Decoded(block)),
            RESET => Some(Self::Reset(block)),
            _ => None,
        }
    }
}
