//! The FEC schemes, their limits, and the payload IDs that name their symbols.

use std::fmt;

use super::error::Error;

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
    fn esi_bits(self) -> u32 {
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

/// Names a symbol within an object (RFC 6330 §3.2, RFC 5053 §3.1). IDs are ordered by block, and then
/// by symbol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct PayloadId {
    /// The source block number.
    pub sbn: u32,
    /// The encoding symbol ID.
    pub esi: u32,
}

impl PayloadId {
    /// Reads the four octets as `scheme` divides them.
    pub fn from_bytes(scheme: Scheme, bytes: [u8; 4]) -> Self {
        let word = u32::from_be_bytes(bytes);
        let bits = scheme.esi_bits();
        Self { sbn: word >> bits, esi: word & ((1 << bits) - 1) }
    }

    /// The four octets, or an error if a number does not fit its field.
    pub fn to_bytes(self, scheme: Scheme) -> Result<[u8; 4], Error> {
        let bits = scheme.esi_bits();
        if self.sbn >> (u32::BITS - bits) != 0 {
            return Err(Error::UnknownBlock(self.sbn));
        }
        if self.esi >> bits != 0 {
            return Err(Error::UnknownSymbol(self.esi));
        }
        Ok((self.sbn << bits | self.esi).to_be_bytes())
    }
}
