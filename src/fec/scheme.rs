//! The FEC schemes and their limits.

use std::fmt;

/// Every scheme's OTI has 16 bits for T.
pub(super) const MAX_SYMBOL_SIZE: u64 = u16::MAX as u64;
/// RFC 5053 has no systematic index, and so no code, for a smaller block.
pub(super) const MIN_RAPTOR_SYMBOLS: u32 = 4;
/// A Reed-Solomon block has 2⁸ − 1 symbols, source and repair together (RFC 5510 §5).
pub(super) const REED_SOLOMON_SYMBOLS: u32 = 255;

/// Every scheme's FEC Payload ID has this many octets.
pub(super) const PAYLOAD_ID_BYTES: usize = 4;

/// A way of coding a source block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Scheme {
    /// RFC 6330: blocks of 1 to 56,403 symbols.
    RaptorQ,
    /// RFC 5053: blocks of 4 to 8,192 symbols. A smaller block has no repair symbols.
    Raptor,
    /// RFC 5445 §3: source symbols only.
    NoCode,
    /// RFC 5510 §5: at most 255 symbols a block, source and repair together.
    ReedSolomon,
}

impl Scheme {
    /// The FEC Encoding ID that IANA assigned.
    pub fn encoding_id(self) -> u8 {
        match self {
            Self::NoCode => 0,
            Self::Raptor => 1,
            Self::ReedSolomon => 5,
            Self::RaptorQ => 6,
        }
    }

    /// The scheme with this FEC Encoding ID, if it is one of ours.
    pub fn from_encoding_id(id: u8) -> Option<Self> {
        [Self::RaptorQ, Self::Raptor, Self::NoCode, Self::ReedSolomon]
            .into_iter()
            .find(|scheme| scheme.encoding_id() == id)
    }

    /// The most source symbols that a block can have.
    pub fn max_source_symbols(self) -> u32 {
        match self {
            Self::RaptorQ => 56_403,
            Self::Raptor => 8_192,
            Self::NoCode => 1 << 16,
            Self::ReedSolomon => REED_SOLOMON_SYMBOLS,
        }
    }

    /// How many ESIs a block of `source_symbols` has.
    pub fn encoding_symbols(self, source_symbols: u32) -> u32 {
        match self {
            Self::NoCode => source_symbols,
            Self::Raptor if source_symbols < MIN_RAPTOR_SYMBOLS => source_symbols,
            Self::ReedSolomon => REED_SOLOMON_SYMBOLS,
            Self::RaptorQ | Self::Raptor => 1 << self.esi_bits(),
        }
    }

    /// RaptorQ and Raptor are limited by the field for Z in the OTI, and the others by the SBN.
    pub(super) fn max_blocks(self) -> u32 {
        match self {
            Self::RaptorQ => 255,
            Self::Raptor => 65_535,
            Self::NoCode | Self::ReedSolomon => 1 << (u32::BITS - self.esi_bits()),
        }
    }

    /// The low bits of a payload ID that are the ESI. The others are the SBN.
    pub(super) fn esi_bits(self) -> u32 {
        match self {
            Self::RaptorQ => 24,
            Self::Raptor | Self::NoCode => 16,
            Self::ReedSolomon => 8,
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::RaptorQ => "RaptorQ",
            Self::Raptor => "Raptor",
            Self::NoCode => "No-Code",
            Self::ReedSolomon => "Reed-Solomon",
        })
    }
}
