//! Splitting a burst that a capture shows as one large datagram.
//!
//! A capture that is taken on a host sees packets before segmentation offload has cut them apart,
//! or after receive offload has joined them. It does not record their length. But all have the same
//! length except the last, and each starts with a header of the same session, so the length is the
//! first distance at which that header repeats all the way to the end.

use crate::auth::{SEALED_PREFIX, is_sealed};
use crate::wire::packet::{DATA_HEADER, ETHERNET_PAYLOAD, Packet};

/// Offload joins no more packets than this, even counting those that were lost between them.
const MAX_PACKETS: u32 = 256;

/// The packets in a captured datagram, which is usually just one.
pub(super) fn split(payload: &[u8]) -> std::slice::Chunks<'_, u8> {
    payload.chunks(packet_length(payload).unwrap_or(payload.len()).max(1))
}

fn packet_length(payload: &[u8]) -> Option<usize> {
    if is_sealed(payload) {
        let prefix = payload.get(..SEALED_PREFIX)?;
        return first_period(payload, |packet| packet.starts_with(prefix));
    }
    let Packet { tsi, sequence, .. } = Packet::parse(payload).ok()?;
    // A file can itself hold packets. A small TSI, unlike a random one, may well recur in them.
    if payload.len() <= ETHERNET_PAYLOAD && tsi.0 <= u16::MAX.into() {
        return None;
    }
    // The first byte has the version. The CCI stays the same, or counts the packets.
    let is_of_burst =
        |other: Packet<'_>| other.tsi == tsi && other.sequence.wrapping_sub(sequence) < MAX_PACKETS;
    first_period(payload, |packet| {
        packet[0] == payload[0] && Packet::parse(packet).is_ok_and(is_of_burst)
    })
}

fn first_period(payload: &[u8], is_packet: impl Fn(&[u8]) -> bool) -> Option<usize> {
    (DATA_HEADER..payload.len()).find(|&length| payload[length..].chunks(length).all(&is_packet))
}
