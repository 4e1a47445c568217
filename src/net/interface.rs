//! The host's interfaces, and the choice among them.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::path::Path;

use nix::net::if_::InterfaceFlags as Flags;

use super::{Group, route, sys};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Interface {
    pub(crate) name: String,
    /// It changes when the interface is recreated.
    pub(crate) index: u32,
    pub(crate) addresses: Vec<IpAddr>,
    flags: Flags,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no interface {0}; give --interface one of: {1}")]
    Unknown(String, String),
    #[error("the interface {0} is down; bring it up with `ip link set {0} up`")]
    Down(String),
    #[error(
        "no interface can carry multicast to {0}; bring one up with an address, or name one with --interface"
    )]
    None(Group),
    #[error(
        "there is no route to {0}, and several interfaces could carry it; choose with --interface: {1}"
    )]
    Several(Group, String),
    #[error("there is no route to {0}; add one, or name the interface with --interface")]
    NoRoute(Group),
    #[error("cannot read the interfaces and routes: {0}")]
    Io(#[from] io::Error),
}

/// Every interface, up or not.
pub(crate) fn list() -> io::Result<Vec<Interface>> {
    let mut found = BTreeMap::<String, Interface>::new();
    for entry in nix::ifaddrs::getifaddrs()? {
        // An address can carry a label such as `eth0:1`.
        let name = entry.interface_name.split(':').next().unwrap_or_default();
        let new =
            || Interface { name: name.into(), index: 0, addresses: Vec::new(), flags: entry.flags };
        let interface = found.entry(name.into()).or_insert_with(new);
        if let Some(address) = entry.address {
            interface.addresses.extend(address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip())));
            interface.addresses.extend(address.as_sockaddr_in6().map(|v6| IpAddr::from(v6.ip())));
        }
    }
    let indexed = found.into_values().filter_map(|interface| {
        let index = nix::net::if_::if_nametoindex(interface.name.as_str()).ok()?;
        Some(Interface { index, ..interface })
    });
    Ok(indexed.collect())
}

impl Interface {
    pub(crate) fn is_up(&self) -> bool {
        self.flags.contains(Flags::IFF_UP)
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.flags.contains(Flags::IFF_RUNNING)
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.flags.contains(Flags::IFF_LOOPBACK)
    }

    pub(crate) fn can_multicast(&self) -> bool {
        self.is_up() && self.flags.contains(Flags::IFF_MULTICAST)
    }

    pub(crate) fn is_wireless(&self) -> bool {
        Path::new("/sys/class/net").join(&self.name).join("wireless").exists()
    }

    pub(crate) fn mtu(&self) -> io::Result<usize> {
        sys::mtu(&self.name)
    }

    /// Whether `--interface` with this name or address means this one.
    pub(crate) fn is_named(&self, wanted: &str) -> bool {
        self.name == wanted || wanted.parse().is_ok_and(|address| self.addresses.contains(&address))
    }
}

fn names<'a>(interfaces: impl IntoIterator<Item = &'a Interface>) -> String {
    interfaces.into_iter().map(|interface| &*interface.name).collect::<Vec<_>>().join(", ")
}

/// The interface that a sender uses: the one named; else the one with the route; else, for
/// multicast, the only one that could.
pub(crate) fn for_sending(group: Group, wanted: Option<&str>) -> Result<Interface, Error> {
    let all = list()?;
    if let Some(wanted) = wanted {
        return match all.iter().find(|interface| interface.is_named(wanted)) {
            Some(interface) if interface.is_up() => Ok(interface.clone()),
            Some(interface) => Err(Error::Down(interface.name.clone())),
            None => Err(Error::Unknown(wanted.into(), names(&all))),
        };
    }
    let routed = route::interface_to(group.0.ip())?;
    if let Some(interface) = all.iter().find(|interface| Some(interface.index) == routed) {
        return Ok(interface.clone());
    }
    if !group.is_multicast() {
        return Err(Error::NoRoute(group));
    }
    let has_family = |interface: &Interface| {
        interface.addresses.iter().any(|a| a.is_ipv4() == group.0.is_ipv4())
    };
    let mut candidates: Vec<_> =
        all.into_iter().filter(|one| one.can_multicast() && has_family(one)).collect();
    if candidates.len() > 1 {
        candidates.retain(|interface| !interface.is_loopback());
    }
    match &candidates[..] {
        [] => Err(Error::None(group)),
        [only] => Ok(only.clone()),
        several => Err(Error::Several(group, names(several))),
    }
}

/// The interfaces that a receiver joins on: those named that are up, or else all that can.
pub(crate) fn for_receiving(wanted: &[String]) -> io::Result<Vec<Interface>> {
    let mut all = list()?;
    all.retain(|interface| match wanted {
        [] => interface.can_multicast() || interface.is_loopback() && interface.is_up(),
        _ => interface.is_up() && wanted.iter().any(|name| interface.is_named(name)),
    });
    Ok(all)
}
