//! The host's interfaces, and the choice among them.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::Group;
use crate::sys::net::interfaces::{self, Flags};
use crate::sys::net::{device, route};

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
    let with_index = |(name, (flags, addresses)): (String, _)| {
        Some(Interface { index: interfaces::index(&name)?, name, addresses, flags })
    };
    Ok(interfaces::list()?.into_iter().filter_map(with_index).collect())
}

impl Interface {
    pub(crate) fn is_up(&self) -> bool {
        self.flags.is_up
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.flags.has_carrier
    }

    pub(super) fn has_neighbours(&self) -> bool {
        self.flags.has_neighbours
    }

    /// Whether a socket that was opened on this one also serves for the other.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        // IPv6 addresses come and go, and the kernel picks among them for each packet.
        let ipv4 = |one: &Self| one.addresses.iter().copied().find(IpAddr::is_ipv4);
        self.index == other.index && self.name == other.name && ipv4(self) == ipv4(other)
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.flags.is_loopback
    }

    pub(crate) fn can_multicast(&self) -> bool {
        self.is_up() && self.flags.has_multicast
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
pub(crate) struct ChosenInterface {
    pub(crate) interface: Interface,
    /// If it is a guess, the names of the others that might have been meant.
    pub(crate) passed_over: Vec<String>,
}

impl ChosenInterface {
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
) -> Result<ChosenInterface, Error> {
    let all = list()?;
    if let Some(wanted) = wanted {
        return match all.iter().find(|interface| interface.is_named(wanted)) {
            Some(interface) if interface.is_up() => Ok(ChosenInterface::certain(interface)),
            Some(interface) => Err(Error::Down(interface.name.clone())),
            None => Err(Error::Unknown(wanted.into(), names(&all))),
        };
    }
    let routed = routed_interface(group)?;
    match all.iter().find(|interface| Some(interface.index) == routed) {
        Some(interface) => Ok(ChosenInterface::certain(interface)),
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
fn without_route(
    group: Group,
    all: &[Interface],
    current: Option<&str>,
) -> Result<ChosenInterface, Error> {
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
        return Ok(ChosenInterface::certain(interface));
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
    Ok(ChosenInterface { interface: chosen.clone(), passed_over })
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
