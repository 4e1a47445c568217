//! What the kernel knows of one interface: its carrier, its MTU and its medium.

use std::path::Path;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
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
    let link = describe(index)?;
    let has_carrier = link.header.flags.contains(LinkFlags::Running | LinkFlags::LowerUp);
    let carrier_changes = link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::CarrierChanges(count) => Some(*count),
        _ => None,
    });
    Some(State { has_carrier, carrier_changes })
}

fn describe(index: u32) -> Option<LinkMessage> {
    let mut question = LinkMessage::default();
    question.header.index = index;
    match netlink::get(RouteNetlinkMessage::GetLink(question)) {
        Ok(Some(RouteNetlinkMessage::NewLink(link))) => Some(link),
        _ => None,
    }
}

/// The bits a second that the interface carries, if its driver knows.
pub(crate) fn speed(name: &str, index: u32) -> Option<u64> {
    const UNKNOWN: [u32; 3] = [0, u16::MAX as u32, u32::MAX];
    /// Before Linux 6.2, every tun and tap device claims this many Mbit/s.
    const CLAIMED_BY_TUN: u32 = 10;

    let megabits = super::ffi::megabits_per_second(name).ok()?;
    let is_made_up = megabits == CLAIMED_BY_TUN && is_tun_or_tap(index);
    (!UNKNOWN.contains(&megabits) && !is_made_up).then(|| u64::from(megabits) * 1_000_000)
}

fn is_tun_or_tap(index: u32) -> bool {
    let says_so = |attribute: &LinkAttribute| matches!(attribute, LinkAttribute::LinkInfo(info) if info.contains(&LinkInfo::Kind(InfoKind::Tun)));
    describe(index).is_some_and(|link| link.attributes.iter().any(says_so))
}

pub(crate) fn is_wireless(name: &str) -> bool {
    Path::new("/sys/class/net").join(name).join("wireless").exists()
}
