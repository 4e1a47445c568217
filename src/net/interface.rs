//! The host's interfaces, and the choice among them.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::net::if_::InterfaceFlags as Flags;

use super::Group;
use super::linux::{device, route};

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
    #[error("the interface {0} has multicast switched off; run `ip link set {0} multicast on`")]
    MulticastOff(String),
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
    let mut interfaces = Vec::new();
    for interface in found.into_values() {
        // One that has vanished since it was listed has no index.
        if let Ok(index) = nix::net::if_::if_nametoindex(interface.name.as_str()) {
            interfaces.push(Interface { index, ..interface });
        }
    }
    Ok(interfaces)
}

impl Interface {
    pub(crate) fn is_up(&self) -> bool {
        self.flags.contains(Flags::IFF_UP)
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.flags.contains(device::CARRIER_FLAGS)
    }

    /// Whether a unicast packet needs a neighbour's hardware address before it can leave.
    pub(super) fn has_neighbours(&self) -> bool {
        !self.flags.intersects(Flags::IFF_LOOPBACK | Flags::IFF_NOARP | Flags::IFF_POINTOPOINT)
    }

    /// Whether a socket that was opened on this one also serves for the other.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        // IPv6 addresses come and go, and the kernel picks among them for each packet.
        let ipv4 = |one: &Self| one.addresses.iter().copied().find(IpAddr::is_ipv4);
        self.index == other.index && self.name == other.name && ipv4(self) == ipv4(other)
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.flags.contains(Flags::IFF_LOOPBACK)
    }

    pub(crate) fn can_multicast(&self) -> bool {
        self.is_up() && self.flags.contains(Flags::IFF_MULTICAST)
    }

    pub(crate) fn is_wireless(&self) -> bool {
        device::is_wireless(&self.name)
    }

    /// The bits a second that it carries, if its driver knows.
    pub(crate) fn speed(&self) -> Option<u64> {
        device::speed(&self.name, self.index)
    }

    pub(crate) fn mtu(&self) -> io::Result<usize> {
        device::mtu(&self.name)
    }

    /// Whether `--interface` with this name or address means this one.
    pub(crate) fn is_named(&self, wanted: &str) -> bool {
        self.name == wanted || wanted.parse().is_ok_and(|address| self.addresses.contains(&address))
    }
}

fn names<'a>(interfaces: impl IntoIterator<Item = &'a Interface>) -> String {
    interfaces.into_iter().map(|interface| &*interface.name).collect::<Vec<_>>().join(", ")
}

/// The interface that a sender uses.
pub(crate) struct Choice {
    pub(crate) interface: Interface,
    /// If it is a guess, the names of the others that might have been meant.
    pub(crate) passed_over: Vec<String>,
}

impl Choice {
    fn certain(interface: &Interface) -> Self {
        Self { interface: interface.clone(), passed_over: Vec::new() }
    }
}

/// Chooses the interface that is named; else the one with the route; else, for multicast, one that
/// could carry it. `current` names the one that the sender has used so far.
pub(crate) fn for_sending(
    group: Group,
    wanted: Option<&str>,
    current: Option<&str>,
) -> Result<Choice, Error> {
    let all = list()?;
    if let Some(wanted) = wanted {
        return match all.iter().find(|interface| interface.is_named(wanted)) {
            Some(interface) if interface.is_up() => Ok(Choice::certain(interface)),
            Some(interface) => Err(Error::Down(interface.name.clone())),
            None => Err(Error::Unknown(wanted.into(), names(&all))),
        };
    }
    let routed = routed_interface(group)?;
    match all.iter().find(|interface| Some(interface.index) == routed) {
        Some(interface) => Ok(Choice::certain(interface)),
        None if group.is_multicast() => without_route(group, &all, current),
        None => Err(Error::NoRoute(group)),
    }
}

/// The index of the interface that the address's scope or a route points to.
fn routed_interface(group: Group) -> io::Result<Option<u32>> {
    match group.0 {
        SocketAddr::V6(address) if address.scope_id() != 0 => Ok(Some(address.scope_id())),
        SocketAddr::V6(address) if group.is_multicast() => {
            route::configured_for_ipv6_group(*address.ip())
        }
        address => Ok(route::lookup(address.ip(), None)?.map(|route| route.interface)),
    }
}

/// Chooses for a multicast group that has no route.
fn without_route(group: Group, all: &[Interface], current: Option<&str>) -> Result<Choice, Error> {
    let has_family = |interface: &Interface| {
        interface.addresses.iter().any(|address| address.is_ipv4() == group.0.is_ipv4())
    };
    let mut candidates: Vec<&Interface> =
        all.iter().filter(|one| one.can_multicast() && has_family(one)).collect();
    if candidates.len() > 1 {
        candidates.retain(|interface| !interface.is_loopback());
    }
    // A pulled cable is no reason to send the files into some other network.
    if let Some(interface) = candidates.iter().find(|one| Some(&*one.name) == current) {
        return Ok(Choice::certain(interface));
    }
    let working: Vec<&Interface> =
        candidates.iter().copied().filter(|one| one.has_carrier()).collect();
    let chosen = match (&candidates[..], &working[..]) {
        ([], _) => return Err(with_multicast_off().map_or(Error::None(group), Error::MulticastOff)),
        ([only], _) | (_, [only]) => *only,
        // For IPv6 the kernel always has a pick, if an arbitrary one.
        (_, [first, ..]) if group.0.is_ipv6() => {
            let pick = route::lookup(group.0.ip(), None)?.map(|route| route.interface);
            working.iter().find(|one| Some(one.index) == pick).unwrap_or(first)
        }
        _ => return Err(Error::Several(group, names(candidates))),
    };
    let others = candidates.iter().filter(|one| one.index != chosen.index);
    let passed_over = others.map(|one| one.name.clone()).collect();
    Ok(Choice { interface: chosen.clone(), passed_over })
}

/// Names an interface that lacks only its multicast flag, if there is one.
pub(crate) fn with_multicast_off() -> Option<String> {
    let lacks_only_flag = |one: &Interface| {
        one.is_up() && !one.can_multicast() && !one.is_loopback() && !one.addresses.is_empty()
    };
    list().ok()?.into_iter().find(lacks_only_flag).map(|interface| interface.name)
}

/// The interfaces that a receiver joins on: those named that are up, or else all that can.
pub(crate) fn for_receiving(wanted: &[String]) -> io::Result<Vec<Interface>> {
    let mut all = list()?;
    all.retain(|interface| match wanted {
        [] => interface.can_multicast() || (interface.is_loopback() && interface.is_up()),
        _ => interface.is_up() && wanted.iter().any(|name| interface.is_named(name)),
    });
    Ok(all)
}
