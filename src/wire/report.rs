//! The unicast datagram in which a receiver tells a sender what it has.

use super::Tsi;
use crate::base::Fields;

const MAGIC: [u8; 4] = *b"RQR\x01";
const MAX_HOST: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Report {
    pub(crate) tsi: Tsi,
    /// The offer that the counts refer to.
    pub(crate) revision: u64,
    /// Tells apart the receivers behind one address.
    pub(crate) receiver: u64,
    /// How many of the offer's objects are verified and in place, and how many there are.
    pub(crate) have: u32,
    pub(crate) total: u32,
    pub(crate) host: Vec<u8>,
}

impl Report {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let host = &self.host[..self.host.len().min(MAX_HOST)];
        let mut bytes = MAGIC.to_vec();
        bytes.extend(
            [self.tsi.0, self.revision, self.receiver].map(u64::to_be_bytes).as_flattened(),
        );
        bytes.extend([self.have, self.total].map(u32::to_be_bytes).as_flattened());
        bytes.push(host.len() as u8);
        bytes.extend(host);
        bytes
    }

    /// Bytes after the host name are left for later versions.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&MAGIC)?);
        let (tsi, revision, receiver) = (Tsi(fields.u64()?), fields.u64()?, fields.u64()?);
        let (have, total) = (fields.u32()?, fields.u32()?);
        let length = usize::from(fields.u8()?);
        let host = fields.bytes(length).filter(|_| length <= MAX_HOST)?.to_vec();
        Some(Self { tsi, revision, receiver, have, total, host })
    }
}
