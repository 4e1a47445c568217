//! The neighbour table, which ARP and IPv6 neighbour discovery fill.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};

use super::{netlink, route};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resolution {
    /// The kernel has not looked for this neighbour.
    Untried,
    /// It has asked and had no answer. Until one comes it takes packets, and sends none of them.
    Unanswered,
    /// It has a hardware address to send to.
    Resolved,
}

/// What the kernel knows of a neighbour on the interface with this index.
pub(crate) fn resolution(address: IpAddr, interface: u32) -> io::Result<Resolution> {
    let Some(entry) = find(address, interface)? else { return Ok(Resolution::Untried) };
    Ok(match entry.header.state {
        NeighbourState::None => Resolution::Untried,
        NeighbourState::Incomplete | NeighbourState::Failed => Resolution::Unanswered,
        _ => Resolution::Resolved,
    })
}

fn find(address: IpAddr, interface: u32) -> io::Result<Option<NeighbourMessage>> {
    let destination = NeighbourAttribute::Destination(address.into());
    let mut whole_table = NeighbourMessage::default();
    whole_table.header.family = route::family(address);
    let mut one_entry = whole_table.clone();
    one_entry.header.ifindex = interface;
    one_entry.attributes.push(destination.clone());

    let answers = match netlink::get(RouteNetlinkMessage::GetNeighbour(one_entry))? {
        Some(answer) => vec![answer],
        // Before Linux 5.0 the table can only be read as a whole.
        None => netlink::dump(RouteNetlinkMessage::GetNeighbour(whole_table))?,
    };
    let mut entries = answers.into_iter().filter_map(|answer| match answer {
        RouteNetlinkMessage::NewNeighbour(entry) => Some(entry),
        _ => None,
    });
    Ok(entries
        .find(|entry| entry.header.ifindex == interface && entry.attributes.contains(&destination)))
}
