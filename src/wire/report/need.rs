//! What a receiver still needs, as a report lists it.
//!
//! Each need is a byte for its kind and then its numbers, in the order of the fields below. A number
//! is an unsigned LEB128: seven bits in each byte, lowest first, with the top bit set in all but the
//! last.

use crate::base::Fields;
use crate::wire::{Esi, Sbn, Toi};

const OBJECTS: u8 = 1;
const BLOCKS: u8 = 2;
const SYMBOLS: u8 = 3;
const INDEX: u8 = 4;

const BITS_PER_BYTE: u32 = 7;
const MORE: u8 = 0x80;

/// An object up to this size is asked for and sent ahead of larger ones, so that it never waits long.
pub(crate) const SMALL_OBJECT_BYTES: u64 = 256 << 10;

/// No need is longer than this: its kind, and four numbers of up to five bytes.
pub(crate) const MAX_NEED_LENGTH: usize = 1 + 4 * 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
    /// The receiver has nothing of `count` objects with consecutive TOIs.
    Objects { first: Toi, count: u32 },
    /// The receiver has nothing of `count` consecutive blocks of one object.
    Blocks { toi: Toi, first: Sbn, count: u32 },
    /// The receiver needs `count` more symbols of one block, and has none from the ESI `fresh` on.
    Symbols { toi: Toi, sbn: Sbn, count: u32, fresh: Esi },
    /// The receiver asks for the index that is offered on request for the file with this object.
    Index { toi: Toi },
}

impl Need {
    /// The numbers of the objects that it asks for symbols of.
    pub(crate) fn tois(self) -> std::ops::Range<u128> {
        match self {
            Self::Objects { first, count } => first.0..first.0 + u128::from(count),
            Self::Blocks { toi, .. } | Self::Symbols { toi, .. } => toi.0..toi.0 + 1,
            Self::Index { .. } => 0..0,
        }
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        // Only our own sender asks for reports, and its TOIs have 32 bits.
        let (kind, numbers): (u8, &[u32]) = match self {
            Self::Objects { first, count } => (OBJECTS, &[first.0 as u32, count]),
            Self::Blocks { toi, first, count } => (BLOCKS, &[toi.0 as u32, first.0, count]),
            Self::Symbols { toi, sbn, count, fresh } => {
                (SYMBOLS, &[toi.0 as u32, sbn.0, count, fresh.0])
            }
            Self::Index { toi } => (INDEX, &[toi.0 as u32]),
        };
        out.push(kind);
        for &number in numbers {
            write_number(number, out);
        }
    }

    /// Returns nothing at the end of the list, and leaves what follows it unread.
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let kind = *fields.0.first().filter(|kind| (OBJECTS..=INDEX).contains(kind))?;
        fields.u8();
        let mut number = || read_number(fields);
        let toi = Toi(number()?.into());
        match kind {
            OBJECTS => Some(Self::Objects { first: toi, count: number()? }),
            BLOCKS => Some(Self::Blocks { toi, first: Sbn(number()?), count: number()? }),
            SYMBOLS => Some(Self::Symbols {
                toi,
                sbn: Sbn(number()?),
                count: number()?,
                fresh: Esi(number()?),
            }),
            INDEX => Some(Self::Index { toi }),
            _ => None,
        }
    }
}

fn write_number(mut number: u32, out: &mut Vec<u8>) {
    while number >= MORE.into() {
        out.push(number as u8 | MORE);
        number >>= BITS_PER_BYTE;
    }
    out.push(number as u8);
}

fn read_number(fields: &mut Fields<'_>) -> Option<u32> {
    let mut number = 0u64;
    for shift in (0..u32::BITS).step_by(BITS_PER_BYTE as usize) {
        let byte = fields.u8()?;
        number |= u64::from(byte & !MORE) << shift;
        if byte & MORE == 0 {
            return number.try_into().ok();
        }
    }
    None
}
