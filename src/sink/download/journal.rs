//! What a partial download holds, as a list of records from which it can be resumed.

use crate::base::Fields;
use crate::fec::{Oti, Scheme};
use crate::proto::receiver::{BlockInFile, Layout, Record, SymbolSpan};
use crate::sink::log::{Format, record};
use crate::wire::fdt::Part;
use crate::wire::{Esi, PartIndex, Sbn};

/// Every record is padded to the length of the longest, which is that of an object.
const RECORD_BYTES: usize = 28;
/// The lengths that an OTI can have. Each scheme takes only its own.
const OTI_LENGTHS: [usize; 3] = [14, 12, 10];

/// The version also covers the layout of the data and spool files.
pub(crate) const JOURNAL: Format<RECORD_BYTES> = Format { magic: *b"RQJN", version: 1 };
/// This is the journal of a download that [parks](super::parking) its spooled symbols in the data
/// file. Its records are the same. It does not list the spare symbols, which a kill loses.
pub(crate) const PARKED_JOURNAL: Format<RECORD_BYTES> = Format { version: 2, ..JOURNAL };

/// A record's first byte says what kind it is.
const OBJECT: u8 = 1;
const SYMBOLS_IN_FILE: u8 = 2;
const SYMBOLS_IN_SPOOL: u8 = 3;
const DECODED: u8 = 4;
const RESET: u8 = 5;

impl Record {
    pub(crate) fn to_bytes(self) -> [u8; RECORD_BYTES] {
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

    pub(crate) fn parse(bytes: &[u8; RECORD_BYTES]) -> Option<Self> {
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
