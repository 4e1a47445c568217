//! What a partial download holds, as a list of records from which it can be resumed.

use crate::base::Fields;
use crate::fec::{Oti, Scheme};
use crate::proto::receiver::{BlockInFile, Layout, Record, SymbolSpan};
use crate::sink::log::{Format, record};
use crate::wire::fdt::{MAX_COMPRESSED_PART_BYTES, Part};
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
/// Only the download of a compressed file has these, and no release that lacks them opens one.
const COMPRESSED_OBJECT: u8 = 6;
const EXPANDED: u8 = 7;
const PART_RESET: u8 = 8;

impl Record {
    pub(crate) fn to_bytes(self) -> [u8; RECORD_BYTES] {
        let of_block = |kind: u8, block: BlockInFile, first: Esi, count: u32| {
            let numbers = [block.part.0, block.sbn.0, first.0, count];
            record(&[&[kind], numbers.map(u32::to_be_bytes).as_flattened()])
        };
        match self {
            Self::Object(Layout { part, oti }) if part.plain_length.is_some() => record(&[
                &[COMPRESSED_OBJECT],
                &compressed_part_bytes(part),
                &[oti.scheme().encoding_id()],
                // An OTI starts with the highest byte of the transfer length, which is zero here.
                &oti.to_bytes()[1..],
            ]),
            Self::Expanded(part) => record(&[&[EXPANDED], &compressed_part_bytes(part)]),
            Self::PartReset(part) => record(&[&[PART_RESET], &part.0.to_be_bytes()]),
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
        match kind {
            OBJECT => {
                let part = Part {
                    index: PartIndex(fields.u32()?),
                    offset: fields.u64()?,
                    plain_length: None,
                };
                let oti = parse_oti(fields.u8()?, fields.0)?;
                return Some(Self::Object(Layout { part, oti }));
            }
            COMPRESSED_OBJECT => {
                let part = parse_compressed_part(&mut fields)?;
                let oti = parse_oti(fields.u8()?, &[&[0], fields.0].concat())?;
                let is_modest =
                    oti.transfer_length() <= MAX_COMPRESSED_PART_BYTES.min(part.length(0));
                return is_modest.then_some(Self::Object(Layout { part, oti }));
            }
            EXPANDED => return parse_compressed_part(&mut fields).map(Self::Expanded),
            PART_RESET => return Some(Self::PartReset(PartIndex(fields.u32()?))),
            _ => {}
        }
        let part = PartIndex(fields.u32()?);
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

fn parse_oti(encoding_id: u8, bytes: &[u8]) -> Option<Oti> {
    let scheme = Scheme::from_encoding_id(encoding_id)?;
    OTI_LENGTHS.into_iter().find_map(|length| Oti::from_bytes(scheme, bytes.get(..length)?).ok())
}

/// To fit in a record, the index has three bytes and the offset six. A receiver takes no file that
/// needs more.
fn compressed_part_bytes(part: Part) -> Vec<u8> {
    let plain_length = part.plain_length.unwrap_or(0);
    [&part.index.0.to_be_bytes()[1..], &part.offset.to_be_bytes()[2..], &plain_length.to_be_bytes()]
        .concat()
}

fn parse_compressed_part(fields: &mut Fields<'_>) -> Option<Part> {
    let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
    Some(Part {
        index: PartIndex(number(&fields.array::<3>()?) as u32),
        offset: number(&fields.array::<6>()?),
        plain_length: Some(fields.u32()?),
    })
}
