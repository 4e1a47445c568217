//! Where packets are sent.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::Endpoint;
use crate::base::error::Error;

/// The lengths of the headers, without options or tags.
const ETHERNET_HEADER: usize = 14;
const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const UDP_HEADER: usize = 8;

/// A multicast group or a unicast address, with a port.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Group(pub(crate) SocketAddr);

impl Group {
    pub(crate) const DEFAULT: Self =
        Self(SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)), 4001));

    /// Reads what `--group` says. Nothing is looked up.
    pub(crate) fn parse_endpoint(text: &str) -> Result<Endpoint, &'static str> {
        let cure = "give an address or a name, with a port if need be, such as 239.1.1.1 for a group, \
                    or lab.example:5000 or [2001:db8::1]:5000 for a host";
        Endpoint::parse(text, Self::DEFAULT.0.port(), cure)
    }

    /// Does as [`Self::resolve_all`], and returns the default group if none is given.
    pub(crate) async fn resolve_or_default(endpoints: &[Endpoint]) -> Result<Vec<Self>, Error> {
        if endpoints.is_empty() {
            Ok(vec![Self::DEFAULT])
        } else {
            Self::resolve_all(endpoints).await
        }
    }

    /// Looks up the names, and returns each group once.
    pub(crate) async fn resolve_all(endpoints: &[Endpoint]) -> Result<Vec<Self>, Error> {
        let mut groups = Vec::new();
        for endpoint in endpoints {
            let addresses = endpoint.resolve().await.map_err(|error| {
                Error::in_setting("group", format!("cannot look up --group {endpoint}: {error}; check the name, or give an address"))
            })?;
            let group = Self(addresses[0]);
            if !groups.contains(&group) {
                groups.push(group);
            }
        }
        Ok(groups)
    }

    /// Whether this is a unicast address that has the port of one of these multicast groups.
    pub(crate) fn shares_port_with(self, groups: &[Self]) -> bool {
        !self.is_multicast()
            && groups.iter().any(|other| other.is_multicast() && other.0.port() == self.0.port())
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
