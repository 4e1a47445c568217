//! Checking a data packet against what is known of its object.

use bytes::Bytes;

use crate::fec::{PayloadId, Scheme};
use crate::proto::receiver::layout::{Layout, Symbol};
use crate::proto::receiver::transfer::description::UnsupportedScheme;
use crate::proto::receiver::transfer::{Fingerprints, ObjectEntry, Transfer};
use crate::wire::packet::Packet;
use crate::wire::{Esi, PartIndex, Sbn};

/// A packet that fits its object.
pub(crate) struct DataPacket<'a> {
    pub(crate) layout: Layout,
    /// An empty object's packet has no payload.
    payload: Option<(PayloadId, &'a [u8])>,
}

pub(crate) enum Error {
    /// The packet contradicts its description, or itself.
    Invalid,
    /// The description names no scheme, and the packet names one that we lack.
    Unsupported(UnsupportedScheme),
    /// Neither the description nor any packet so far has said how the object is coded.
    UnknownCoding,
}

impl<'a> DataPacket<'a> {
    pub(crate) fn check(
        packet: &Packet<'a>,
        object_entry: &ObjectEntry,
        transfer: &Transfer,
    ) -> Result<Self, Error> {
        let layout = layout(packet, object_entry, transfer)?;
        if layout.oti.blocks() == 0 {
            return Ok(Self { layout, payload: None });
        }
        let (id, payload) = packet.payload(layout.oti.scheme()).ok_or(Error::Invalid)?;
        if layout.oti.split_payload(id, payload).is_err() {
            return Err(Error::Invalid);
        }
        Ok(Self { layout, payload: Some((id, payload)) })
    }

    /// Whether this packet cannot be of the same content as the transfer's earlier ones.
    pub(crate) fn shows_change(
        &self,
        transfer: &Transfer,
        fingerprints: &mut Fingerprints,
    ) -> bool {
        let known_layout = transfer.progress().and_then(|progress| progress.layout(PartIndex(0)));
        if known_layout.is_some_and(|known| known != self.layout)
            || transfer.file().size.is_some_and(|size| size != self.layout.end())
        {
            return true;
        }
        let Some((id, payload)) = self.payload else { return false };
        let first_symbol = &payload[..payload.len().min(self.layout.oti.symbol_size())];
        fingerprints.has_changed(transfer.attempt().key, &self.layout.oti, id, first_symbol)
    }

    /// Hands over each symbol, as a slice of the `datagram` that the packet was parsed from.
    pub(crate) fn for_each_symbol(&self, datagram: &Bytes, mut visit: impl FnMut(Symbol)) {
        let Some((id, payload)) = self.payload else { return };
        let Ok((block, symbols)) = self.layout.oti.split_payload(id, payload) else { return };
        for (esi, symbol) in symbols {
            let bytes = datagram.slice_ref(symbol);
            visit(Symbol { layout: self.layout, sbn: Sbn(id.sbn), block, esi: Esi(esi), bytes });
        }
    }
}

/// How the object is coded: by the packet's EXT_FTI, or else by the FDT, or else by the EXT_FTI of
/// an earlier packet, since only some need have it.
fn layout(
    packet: &Packet<'_>,
    object_entry: &ObjectEntry,
    transfer: &Transfer,
) -> Result<Layout, Error> {
    let coding = &object_entry.coding;
    if coding.encoding_id.is_some_and(|stated| stated != packet.codepoint) {
        return Err(Error::Invalid);
    }
    let scheme = Scheme::from_encoding_id(packet.codepoint)
        .ok_or(Error::Unsupported(UnsupportedScheme(packet.codepoint)))?;
    // Our own FDTs may be signed, which EXT_FTI never is.
    let in_packet = packet.oti(scheme).filter(|_| transfer.file().origin.is_none());
    match in_packet.or_else(|| coding.oti(scheme)) {
        Some(Ok(oti)) if coding.length.is_none_or(|stated| stated == oti.transfer_length()) => {
            Ok(Layout { part: object_entry.part.unwrap_or_default(), oti })
        }
        Some(_) => Err(Error::Invalid),
        None => {
            let known = transfer.progress().and_then(|progress| progress.layout(PartIndex(0)));
            known.filter(|known| known.oti.scheme() == scheme).ok_or(Error::UnknownCoding)
        }
    }
}
