//! An encoding packet, as it goes over the wire.

use std::fmt;

use super::error::Error;
use super::payload_id::PayloadId;
use super::scheme::{PAYLOAD_ID_BYTES, Scheme};

/// A FEC Payload ID, and then one or more symbols with consecutive ESIs (RFC 6330 §4.4.2).
///
/// ```
/// use rqcast::fec::{Packet, PayloadId, Scheme};
///
/// let packet = Packet::new(Scheme::RaptorQ, PayloadId { sbn: 1, esi: 2 }, b"data")?;
/// assert_eq!(packet.as_bytes(), b"\x01\0\0\x02data");
/// assert_eq!(Packet::from_bytes(Scheme::RaptorQ, packet.as_bytes())?, packet);
/// # Ok::<(), rqcast::fec::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Packet {
    scheme: Scheme,
    /// The encoded form, which is always longer than a FEC Payload ID.
    bytes: Vec<u8>,
}

impl Packet {
    /// A packet whose `payload` starts with the symbol `id`.
    pub fn new(scheme: Scheme, id: PayloadId, payload: &[u8]) -> Result<Self, Error> {
        Self::from_bytes(scheme, [&id.to_bytes(scheme)?, payload].concat())
    }

    /// Reads the encoded form. A `Vec` is kept as it is, and a slice is copied.
    ///
    /// Whether the ID and the payload's length fit an object is for its decoder to say.
    pub fn from_bytes(scheme: Scheme, bytes: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let bytes = bytes.into();
        if bytes.len() <= PAYLOAD_ID_BYTES {
            return Err(Error::ShortPacket(bytes.len()));
        }
        Ok(Self { scheme, bytes })
    }

    /// The encoded form, to send.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The encoded form, with no copy.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The scheme, which says how the FEC Payload ID is divided.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The ID of the first symbol.
    pub fn id(&self) -> PayloadId {
        let id = self.bytes.first_chunk().expect("the length was checked");
        PayloadId::from_bytes(self.scheme, *id)
    }

    /// The symbols, end to end.
    pub fn payload(&self) -> &[u8] {
        &self.bytes[PAYLOAD_ID_BYTES..]
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Packet({}, {:?}, {} bytes)", self.scheme, self.id(), self.payload().len())
    }
}
