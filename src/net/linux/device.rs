//! What the kernel knows of one interface: its carrier, its MTU and its medium.

use std::path::Path;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use nix::net::if_::InterfaceFlags;

pub(crate) use super::ffi::mtu;
use super::netlink;

/// An interface with a carrier has both of these. The first follows the second by up to a second.
pub(crate) const CARRIER_FLAGS: InterfaceFlags =
    InterfaceFlags::IFF_RUNNING.union(InterfaceFlags::IFF_LOWER_UP);

pub(crate) struct State {
    pub(crate) has_carrier: bool,
    /// How often the carrier has come or gone.
    pub(crate) carrier_changes: Option<u32>,
}

/// The state of the interface with this index. There is none if the interface is gone, or if its
/// driver describes it in a way that the parser does not know.
pub(crate) fn state(index: u32) -> Option<State> {
    let mut question = LinkMessage::default();
    question.header.index = index;
    let answer = netlink::get(RouteNetlinkMessage::GetLink(question));
    let Ok(Some(RouteNetlinkMessage::NewLink(link))) = answer else { return None };
    let has_carrier = link.header.flags.contains(LinkFlags::Running | LinkFlags::LowerUp);
    let carrier_changes = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::CarrierChanges(count) => Some(*count),
        _ => None,
    });
    Some(State { has_carrier, carrier_changes })
}

/// The bits a second that the interface carries, if its driver knows.
pub(crate) fn speed(name: &str) -> Option<u64> {
    const UNKNOWN: [u32; 3] = [0, u16::MAX as u32, u32::MAX];
    let megabits = super::ffi::megabits_per_second(name).ok()?;
    (!UNKNOWN.contains(&megabits)).then(|| u64::from(megabits) * 1_000_000)
}

pub(crate) fn is_wireless(name: &str) -> bool {
    Path::new("/sys/class/net").join(name).join("wireless").exists()
}
