//! Writing a pcap file.

use std::fs::File;
use std::io::{self, BufWriter};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::read;
use crate::net::Group;
use crate::net::send_socket::Marking;

/// Writes datagrams as Ethernet frames, from an address reserved for documentation.
pub(crate) struct Writer {
    file: PcapWriter<BufWriter<File>>,
    marking: Marking,
    frame: Vec<u8>,
}

impl Writer {
    pub(crate) fn create(path: &Path, marking: Marking) -> io::Result<Self> {
        let holds_data = path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
        if holds_data && read(path, |_| false).is_err() {
            return Err(io::Error::other("it exists and is not a capture; choose another name"));
        }
        let header = PcapHeader { snaplen: 262_144, ..PcapHeader::default() };
        let file = PcapWriter::with_header(BufWriter::new(File::create(path)?), header);
        Ok(Self { file: file.map_err(cause)?, marking, frame: Vec::new() })
    }

    pub(crate) fn write(&mut self, time: Duration, group: Group, payload: &[u8]) -> io::Result<()> {
        const SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 1];
        let hops = self.marking.ttl.unwrap_or(if group.is_multicast() { 1 } else { 64 });
        let mac = |multicast| if group.is_multicast() { multicast } else { [2, 0, 0, 0, 0, 2] };
        let (destination, headers) = match group.0.ip() {
            IpAddr::V4(ip) => {
                let ([_, b, c, d], source) = (ip.octets(), Ipv4Addr::new(192, 0, 2, 1).octets());
                let mut header =
                    Ipv4Header::new(0, hops, IpNumber::UDP, source, ip.octets()).map_err(cause)?;
                header.dscp = self.marking.dscp.try_into().map_err(cause)?;
                (mac([1, 0, 0x5e, b & 0x7f, c, d]), IpHeaders::Ipv4(header, Default::default()))
            }
            IpAddr::V6(ip) => {
                let [.., a, b, c, d] = ip.octets();
                let header = Ipv6Header {
                    traffic_class: self.marking.dscp << 2,
                    hop_limit: hops,
                    source: Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1).octets(),
                    destination: ip.octets(),
                    ..Default::default()
                };
                (mac([0x33, 0x33, a, b, c, d]), IpHeaders::Ipv6(header, Default::default()))
            }
        };
        self.frame.clear();
        let builder = PacketBuilder::ethernet2(SOURCE, destination).ip(headers);
        builder
            .udp(group.0.port(), group.0.port())
            .write(&mut self.frame, payload)
            .map_err(cause)?;
        let packet =
            PcapPacket::new(time, self.frame.len() as u32, &self.frame[..]).map_err(cause)?;
        self.file.write_packet(&packet).map(drop).map_err(cause)
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.file.flush().map_err(cause)
    }
}

/// The innermost error, which is the one that says "no space".
fn cause(error: impl std::error::Error + 'static) -> io::Error {
    let chain =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    io::Error::other(chain.last().map(ToString::to_string).unwrap_or_default())
}
