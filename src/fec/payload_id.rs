//! The FEC Payload ID, which says what symbol a packet carries.

use super::error::Error;
use super::scheme::Scheme;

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
