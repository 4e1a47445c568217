//! Reading pcap and pcapng files.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReader};

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// Unfinished IP fragments are forgotten after this many, which bounds their memory to 32 MiB.
const FRAGMENT_WINDOW: u32 = 256;

pub(crate) struct Datagram<'a> {
    /// Since 1970, on the capture's clock.
    pub(crate) time: Duration,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) payload: &'a [u8],
}

/// How a capture ended.
pub(crate) enum End {
    Whole,
    /// It is cut off or damaged after the datagrams that were read.
    Broken,
}

/// Hands each datagram to `visit`, until that returns false.
pub(crate) fn read(path: &Path, visit: impl FnMut(Datagram<'_>) -> bool) -> io::Result<End> {
    let not_a_capture = || io::Error::other("it is neither a pcap nor a pcapng file");
    let mut input = BufReader::new(File::open(path)?);
    let mut frames = Frames { visit, fragments: IpDefragPool::new(), fragment_count: 0 };
    if input.fill_buf()?.starts_with(&PCAPNG_MAGIC) {
        let mut reader = PcapNgReader::new(input).map_err(|_| not_a_capture())?;
        let mut time = Duration::ZERO;
        while let Some(next) = reader.next_block() {
            let Ok((block, state)) = next else { return Ok(End::Broken) };
            let (interface, frame) = match &block {
                Block::EnhancedPacket(packet) => {
                    time = packet.timestamp;
                    (packet.interface_id as usize, &packet.data)
                }
                Block::SimplePacket(packet) => (0, &packet.data),
                _ => continue,
            };
            let Some(interface) = state.interfaces().get(interface) else { continue };
            if !frames.handle(interface.linktype, time, frame) {
                break;
            }
        }
    } else {
        let mut reader = PcapReader::new(input).map_err(|_| not_a_capture())?;
        let PcapHeader { datalink, ts_resolution, .. } = reader.header();
        let unit = if ts_resolution == PcapTsResolution::NanoSecond { 1 } else { 1000 };
        // Raw, because tools write frames that are longer than the header's snapshot length.
        while let Some(next) = reader.next_raw_packet() {
            let Ok(packet) = next else { return Ok(End::Broken) };
            let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * unit);
            if !frames.handle(
                datalink,
                Duration::from_secs(packet.ts_sec.into()) + fraction,
                &packet.data,
            ) {
                break;
            }
        }
    }
    Ok(End::Whole)
}

struct Frames<F> {
    visit: F,
    fragments: IpDefragPool<u32>,
    fragment_count: u32,
}

impl<F: FnMut(Datagram<'_>) -> bool> Frames<F> {
    fn handle(&mut self, link: DataLink, time: Duration, frame: &[u8]) -> bool {
        self.try_handle(link, time, frame).unwrap_or(true)
    }

    /// Nothing if the frame holds no whole UDP datagram.
    fn try_handle(&mut self, link: DataLink, time: Duration, frame: &[u8]) -> Option<bool> {
        let typed = |type_at: usize, header: usize| {
            let kind = EtherType(u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?));
            SlicedPacket::from_ether_type(kind, frame.get(header..)?).ok()
        };
        let packet = match link {
            DataLink::ETHERNET => typed(12, 14),
            DataLink::LINUX_SLL => typed(14, 16),
            DataLink::LINUX_SLL2 => typed(0, 20),
            DataLink::NULL | DataLink::LOOP => SlicedPacket::from_ip(frame.get(4..)?).ok(),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(frame).ok(),
            _ => None,
        }?;
        let (from, to): (IpAddr, IpAddr) = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Ipv6(ip) => {
                (ip.header().source_addr().into(), ip.header().destination_addr().into())
            }
            NetSlice::Arp(_) => return None,
        };
        let whole;
        let udp = match &packet.transport {
            Some(TransportSlice::Udp(udp)) => udp.clone(),
            None if packet.is_ip_payload_fragmented() => {
                let count = self.fragment_count.wrapping_add(1);
                self.fragment_count = count;
                if count.is_multiple_of(FRAGMENT_WINDOW) {
                    self.fragments.retain(|&seen| count.wrapping_sub(seen) < FRAGMENT_WINDOW);
                }
                whole = self.fragments.process_sliced_packet(&packet, count, ()).ok()??;
                UdpSlice::from_slice(&whole.payload)
                    .ok()
                    .filter(|_| whole.ip_number == IpNumber::UDP)?
            }
            _ => return None,
        };
        let (from, to) =
            (SocketAddr::new(from, udp.source_port()), SocketAddr::new(to, udp.destination_port()));
        Some((self.visit)(Datagram { time, from, to, payload: udp.payload() }))
    }
}
