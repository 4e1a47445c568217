//! The `serde` forms of the types that have rules to keep. What is read goes through their
//! constructors, so it is checked as any other input is.

use std::borrow::Cow;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Oti, Packet, PayloadId, Scheme};

#[derive(Serialize, Deserialize)]
#[serde(rename = "Oti")]
struct OtiFields {
    scheme: Scheme,
    transfer_length: u64,
    symbol_size: u16,
    blocks: u32,
    sub_blocks: u16,
    alignment: u8,
}

impl Serialize for Oti {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = OtiFields {
            scheme: self.scheme(),
            transfer_length: self.transfer_length(),
            symbol_size: self.symbol_size() as u16,
            blocks: self.blocks(),
            sub_blocks: self.sub_blocks(),
            alignment: self.alignment(),
        };
        fields.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Oti {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let OtiFields { scheme, transfer_length, symbol_size, blocks, sub_blocks, alignment } =
            OtiFields::deserialize(deserializer)?;
        Self::new(scheme, transfer_length, symbol_size, blocks, sub_blocks, alignment)
            .map_err(D::Error::custom)
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Packet")]
struct PacketFields<'a> {
    scheme: Scheme,
    id: PayloadId,
    payload: Cow<'a, [u8]>,
}

impl Serialize for Packet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        PacketFields { scheme: self.scheme(), id: self.id(), payload: self.payload().into() }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Packet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let PacketFields { scheme, id, payload } = PacketFields::deserialize(deserializer)?;
        Self::new(scheme, id, &payload).map_err(D::Error::custom)
    }
}
