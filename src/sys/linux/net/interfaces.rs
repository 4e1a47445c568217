//! Listing the host's interfaces.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

use nix::net::if_::{InterfaceFlags, if_nametoindex};

use super::device::CARRIER_FLAGS;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flags {
    pub(crate) is_up: bool,
    pub(crate) has_carrier: bool,
    pub(crate) is_loopback: bool,
    pub(crate) has_multicast: bool,
    /// Whether a unicast packet needs a neighbour's hardware address before it can leave.
    pub(crate) has_neighbours: bool,
}

impl From<InterfaceFlags> for Flags {
    fn from(flags: InterfaceFlags) -> Self {
        let without_neighbours = InterfaceFlags::IFF_LOOPBACK
            | InterfaceFlags::IFF_NOARP
            | InterfaceFlags::IFF_POINTOPOINT;
        Self {
            is_up: flags.contains(InterfaceFlags::IFF_UP),
            has_carrier: flags.contains(CARRIER_FLAGS),
            is_loopback: flags.contains(InterfaceFlags::IFF_LOOPBACK),
            has_multicast: flags.contains(InterfaceFlags::IFF_MULTICAST),
            has_neighbours: !flags.intersects(without_neighbours),
        }
    }
}

/// Returns the flags and the addresses of every interface, up or not, by its name.
pub(crate) fn list() -> io::Result<BTreeMap<String, (Flags, Vec<IpAddr>)>> {
    let mut found = BTreeMap::new();
    for entry in nix::ifaddrs::getifaddrs()? {
        // An address can carry a label such as `eth0:1`.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let (_, addresses) = found.entry(name.into()).or_insert((entry.flags.into(), Vec::new()));
        if let Some(address) = entry.address {
            addresses.extend(address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip())));
            addresses.extend(address.as_sockaddr_in6().map(|v6| IpAddr::from(v6.ip())));
        }
    }
    Ok(found)
}

/// An interface that has vanished has no index.
pub(crate) fn index(name: &str) -> Option<u32> {
    if_nametoindex(name).ok()
}
