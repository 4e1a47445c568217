//! The routing table: which interface leads to an address, and through which neighbour.

use std::cmp::Reverse;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::libc::{RT_TABLE_LOCAL, RT_TABLE_MAIN};

use super::netlink;

/// The kernel gives every interface a route to `ff00::/8` in the local table, with this metric.
const AUTOMATIC_METRIC: u32 = 256;
const AUTOMATIC_PREFIX_LENGTH: u8 = 8;

pub(crate) struct Route {
    /// The index of the interface that packets leave through.
    pub(crate) interface: u32,
    /// The host or router that they are handed to. There is none for multicast, for broadcast, and
    /// for this host's own addresses.
    pub(crate) next_hop: Option<IpAddr>,
}

/// The route that a packet would take, as `ip route get` finds it. `through` restricts the search
/// to the interface with that index.
pub(crate) fn lookup(destination: IpAddr, through: Option<u32>) -> io::Result<Option<Route>> {
    let mut question = RouteMessage::default();
    question.header.address_family = family(destination);
    question.header.destination_prefix_length = if destination.is_ipv4() { 32 } else { 128 };
    question.attributes.push(RouteAttribute::Destination(destination.into()));
    question.attributes.extend(through.map(RouteAttribute::Oif));

    let answer = netlink::get(RouteNetlinkMessage::GetRoute(question))?;
    let Some(RouteNetlinkMessage::NewRoute(route)) = answer else { return Ok(None) };
    let Some(interface) = output_interface(&route) else { return Ok(None) };
    let is_unicast = route.header.kind == RouteType::Unicast && !destination.is_multicast();
    let next_hop = is_unicast.then(|| gateway(&route).unwrap_or(destination));
    Ok(Some(Route { interface, next_hop }))
}

/// The interface of the best route that someone has configured for an IPv6 group.
///
/// [`lookup`] cannot tell. The automatic routes to `ff00::/8` are in the local table, which the
/// kernel searches first, so it takes any one of those and never sees the main table.
pub(crate) fn configured_for_ipv6_group(group: Ipv6Addr) -> io::Result<Option<u32>> {
    let mut question = RouteMessage::default();
    question.header.address_family = AddressFamily::Inet6;
    let answers = netlink::dump(RouteNetlinkMessage::GetRoute(question))?;
    let routes = answers.iter().filter_map(|answer| match answer {
        RouteNetlinkMessage::NewRoute(route) => Some(route),
        _ => None,
    });
    let best = routes
        .filter(|route| is_configured(route) && covers(route, group))
        .max_by_key(|route| (route.header.destination_prefix_length, Reverse(metric(route))));
    Ok(best.and_then(output_interface))
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn is_configured(route: &RouteMessage) -> bool {
    let header = &route.header;
    let looks_automatic = header.destination_prefix_length == AUTOMATIC_PREFIX_LENGTH
        && metric(route) == AUTOMATIC_METRIC;
    let forwards = matches!(header.kind, RouteType::Unicast | RouteType::Multicast);
    match header.table {
        RT_TABLE_MAIN => forwards,
        RT_TABLE_LOCAL => forwards && !looks_automatic,
        _ => false,
    }
}

fn covers(route: &RouteMessage, address: Ipv6Addr) -> bool {
    let prefix = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(RouteAddress::Inet6(prefix)) => Some(*prefix),
        _ => None,
    });
    let difference = prefix.unwrap_or(Ipv6Addr::UNSPECIFIED).to_bits() ^ address.to_bits();
    difference.leading_zeros() >= route.header.destination_prefix_length.into()
}

fn metric(route: &RouteMessage) -> u32 {
    let metric = route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Priority(metric) => Some(*metric),
        _ => None,
    });
    metric.unwrap_or(0)
}

fn output_interface(route: &RouteMessage) -> Option<u32> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Oif(index) => Some(*index),
        _ => None,
    })
}

fn gateway(route: &RouteMessage) -> Option<IpAddr> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(RouteAddress::Inet(address)) => Some(IpAddr::V4(*address)),
        RouteAttribute::Gateway(RouteAddress::Inet6(address))
        | RouteAttribute::Via(RouteVia::Inet6(address)) => Some(IpAddr::V6(*address)),
        _ => None,
    })
}
