//! Where packets are sent.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

const DEFAULT_PORT: u16 = 4001;

/// The lengths of the headers, without options or tags.
const ETHERNET_HEADER: usize = 14;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const UDP_HEADER: usize = 8;

/// A multicast group or a unicast address, with a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Group(pub(crate) SocketAddr);

impl Group {
    /// The default, as `--group` spells it.
    pub(crate) const DEFAULT: &str = "239.1.1.1:4001";

    /// The groups that were given, once each, or else the default one.
    pub(crate) fn or_default(groups: &[Self]) -> Vec<Self> {
        let mut unique = Vec::new();
        for group in groups {
            if !unique.contains(group) {
                unique.push(*group);
            }
        }
        if unique.is_empty() {
            unique.extend(Self::DEFAULT.parse::<Self>());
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

impl FromStr for Group {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let address =
            text.parse().or_else(|_| bare.parse().map(|ip| SocketAddr::new(ip, DEFAULT_PORT)));
        match address {
            Ok(address) if address.port() == 0 => Err("the port must be from 1 to 65535"),
            Ok(address) => Ok(Self(address)),
            Err(_) => Err("give an address such as 239.1.1.1, 239.1.1.1:4001 or [ff15::1]:4001"),
        }
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::base::flags::deserialize_from_str!(Group);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_is_optional() {
        for (text, shown) in [
            ("239.1.1.1", Group::DEFAULT),
            ("10.0.0.2:9", "10.0.0.2:9"),
            ("ff15::1", "[ff15::1]:4001"),
            ("[ff15::1]", "[ff15::1]:4001"),
            ("[ff15::1]:9", "[ff15::1]:9"),
        ] {
            assert_eq!(text.parse::<Group>().unwrap().to_string(), shown);
        }
        assert!(
            ["239.1.1", "239.1.1.1:0", "239.1.1.1:70000", ""]
                .iter()
                .all(|t| t.parse::<Group>().is_err())
        );
    }
}
