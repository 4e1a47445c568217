//! Where packets are sent.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// The lengths of the headers, without options or tags.
const ETHERNET_HEADER: usize = 14;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const UDP_HEADER: usize = 8;

/// A multicast group or a unicast address, with a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Group(pub(crate) SocketAddr);

impl Group {
    const DEFAULT: Self = Self(SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)), 4001));

    /// The groups that were given, once each, or else the default one.
    pub(crate) fn or_default(groups: &[Self]) -> Vec<Self> {
        let mut unique = Vec::new();
        for group in groups {
            if !unique.contains(group) {
                unique.push(*group);
            }
        }
        if unique.is_empty() {
            unique.push(Self::DEFAULT);
        }
        unique
    }

    pub(crate) fn is_multicast(self) -> bool {
        self.0.ip().is_multicast()
    }
}

/// The IP and UDP headers.
pub(crate) const fn ip_overhead(address: IpAddr) -> usize {
    let ip_header = if address.is_ipv4() { IPV4_HEADER } else { IPV6_HEADER };
    ip_header + UDP_HEADER
}

/// The Ethernet, IP and UDP headers.
pub(crate) const fn link_overhead(address: IpAddr) -> usize {
    ETHERNET_HEADER + ip_overhead(address)
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
