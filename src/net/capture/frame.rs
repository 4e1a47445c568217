//! Finding the UDP datagrams in captured frames.

use std::net::{IpAddr, SocketAddr};
use std::ops::ControlFlow;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_parser::Linktype;

use super::burst;

/// Unfinished IP fragments are forgotten after this many, which bounds their memory to 32 MiB.
const FRAGMENT_WINDOW: u32 = 256;

pub(crate) struct Datagram<'a> {
    /// The time since 1970, on the capture's clock.
    pub(crate) time: Duration,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) payload: &'a [u8],
}

/// Reads frames in order. It joins IP fragments, and splits the bursts that offloading has joined.
#[derive(Default)]
pub(super) struct FrameParser {
    fragments: IpDefragPool<u32>,
    fragment_count: u32,
}

impl FrameParser {
    /// Hands `visit` each datagram that this frame holds or completes, until it returns false.
    pub(super) fn parse(
        &mut self,
        link: Linktype,
        time: Duration,
        frame: &[u8],
        visit: &mut impl FnMut(Datagram<'_>) -> bool,
    ) -> ControlFlow<()> {
        let Some(packet) = ip_packet(link, frame) else { return ControlFlow::Continue(()) };
        let Some((from, to)) = addresses(&packet) else { return ControlFlow::Continue(()) };
        let joined = self.join_fragments(&packet);
        let udp = match (&packet.transport, &joined) {
            (Some(TransportSlice::Udp(udp)), _) => Some(udp.clone()),
            (_, Some(joined)) => UdpSlice::from_slice(joined).ok(),
            _ => None,
        };
        let Some(udp) = udp else { return ControlFlow::Continue(()) };
        let from = SocketAddr::new(from, udp.source_port());
        let to = SocketAddr::new(to, udp.destination_port());
        for payload in burst::split(udp.payload()) {
            if !visit(Datagram { time, from, to, payload }) {
                return ControlFlow::Break(());
            }
        }
        ControlFlow::Continue(())
    }

    /// Returns the UDP datagram if this packet is its last missing fragment.
    fn join_fragments(&mut self, packet: &SlicedPacket<'_>) -> Option<Vec<u8>> {
        if !packet.is_ip_payload_fragmented() {
            return None;
        }
        let count = self.fragment_count.wrapping_add(1);
        self.fragment_count = count;
        if count.is_multiple_of(FRAGMENT_WINDOW) {
            self.fragments.retain(|&seen| count.wrapping_sub(seen) < FRAGMENT_WINDOW);
        }
        let joined = self.fragments.process_sliced_packet(packet, count, ()).ok()??;
        (joined.ip_number == IpNumber::UDP).then_some(joined.payload)
    }
}

/// Takes off the link layer's header.
fn ip_packet(link: Linktype, frame: &[u8]) -> Option<SlicedPacket<'_>> {
    let with_ether_type = |type_offset: usize, header_length: usize| {
        let kind = EtherType(u16::from_be_bytes(*frame.get(type_offset..)?.first_chunk()?));
        SlicedPacket::from_ether_type(kind, frame.get(header_length..)?).ok()
    };
    // The offsets are those of tcpdump's list of link-layer header types.
    match link {
        Linktype::ETHERNET => with_ether_type(12, 14),
        Linktype::LINUX_SLL => with_ether_type(14, 16),
        Linktype::LINUX_SLL2 => with_ether_type(0, 20),
        Linktype::NULL | Linktype::LOOP => SlicedPacket::from_ip(frame.get(4..)?).ok(),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 => SlicedPacket::from_ip(frame).ok(),
        _ => None,
    }
}

/// The source and the destination.
fn addresses(packet: &SlicedPacket<'_>) -> Option<(IpAddr, IpAddr)> {
    match packet.net.as_ref()? {
        NetSlice::Ipv4(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        NetSlice::Ipv6(ip) => {
            Some((ip.header().source_addr().into(), ip.header().destination_addr().into()))
        }
        NetSlice::Arp(_) => None,
    }
}
