//! Writing a pcap file.

use std::fs::File;
use std::io::{self, BufWriter};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::read::read;
use crate::net::Group;
use crate::net::send_socket::{DEFAULT_MULTICAST_TTL, Marking};

/// The addresses that are reserved for documentation (RFC 5737, RFC 3849).
const SOURCE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SOURCE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

/// Hardware addresses of the locally administered kind, which no vendor has.
const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const UNICAST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// What Linux gives a unicast packet.
const DEFAULT_UNICAST_TTL: u8 = 64;

/// The longest frame that the header announces. It is tcpdump's default.
const SNAP_LENGTH: u32 = 262_144;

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
        let header = PcapHeader { snaplen: SNAP_LENGTH, ..PcapHeader::default() };
        let file = PcapWriter::with_header(BufWriter::new(File::create(path)?), header);
        Ok(Self { file: file.map_err(cause)?, marking, frame: Vec::new() })
    }

    pub(crate) fn write(&mut self, time: Duration, group: Group, payload: &[u8]) -> io::Result<()> {
        let port = group.0.port();
        let builder = PacketBuilder::ethernet2(SOURCE_MAC, destination_mac(group))
            .ip(self.ip_headers(group)?)
            .udp(port, port);
        self.frame.clear();
        builder.write(&mut self.frame, payload).map_err(cause)?;
        let packet =
            PcapPacket::new(time, self.frame.len() as u32, &self.frame[..]).map_err(cause)?;
        self.file.write_packet(&packet).map_err(cause)?;
        Ok(())
    }

    fn ip_headers(&self, group: Group) -> io::Result<IpHeaders> {
        let default_ttl =
            if group.is_multicast() { DEFAULT_MULTICAST_TTL } else { DEFAULT_UNICAST_TTL };
        let ttl = self.marking.ttl.unwrap_or(default_ttl);
        match group.0.ip() {
            IpAddr::V4(to) => {
                let mut header =
                    Ipv4Header::new(0, ttl, IpNumber::UDP, SOURCE_V4.octets(), to.octets())
                        .map_err(cause)?;
                header.dscp = self.marking.dscp.try_into().map_err(cause)?;
                Ok(IpHeaders::Ipv4(header, Default::default()))
            }
            IpAddr::V6(to) => {
                let header = Ipv6Header {
                    traffic_class: self.marking.traffic_class(),
                    hop_limit: ttl,
                    source: SOURCE_V6.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                Ok(IpHeaders::Ipv6(header, Default::default()))
            }
        }
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.file.flush().map_err(cause)
    }
}

/// A group's hardware address ends in the last bits of its IP address (RFC 1112 §6.4, RFC 2464 §7).
fn destination_mac(group: Group) -> [u8; 6] {
    if !group.is_multicast() {
        return UNICAST_MAC;
    }
    match group.0.ip() {
        IpAddr::V4(ip) => {
            let [_, b, c, d] = ip.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(ip) => {
            let [.., a, b, c, d] = ip.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

/// The innermost error, which is the one that says "no space".
fn cause(error: impl std::error::Error + 'static) -> io::Error {
    let chain =
        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    io::Error::other(chain.last().map(ToString::to_string).unwrap_or_default())
}
