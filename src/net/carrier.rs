//! Whether an interface has a carrier, cheaply enough to ask many times a second.

use std::io;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};

use super::{interface, netlink};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Carrier {
    pub(crate) is_present: bool,
    /// How often it has come or gone, which shows an outage that fell between two readings.
    pub(super) changes: Option<u32>,
}

impl Carrier {
    /// Reads that of the interface with this index. An interface that is gone has none.
    pub(crate) fn of(index: u32) -> io::Result<Self> {
        let mut question = LinkMessage::default();
        question.header.index = index;
        match netlink::get(RouteNetlinkMessage::GetLink(question)) {
            Ok(Some(RouteNetlinkMessage::NewLink(link))) => Ok(Self::from_message(&link)),
            // A driver may describe itself in a way that the parser does not know.
            _ => Self::from_list(index),
        }
    }

    fn from_message(link: &LinkMessage) -> Self {
        let is_present = link.header.flags.contains(LinkFlags::Running | LinkFlags::LowerUp);
        let changes = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::CarrierChanges(count) => Some(*count),
            _ => None,
        });
        Self { is_present, changes }
    }

    fn from_list(index: u32) -> io::Result<Self> {
        let all = interface::list()?;
        let is_present = all.iter().any(|one| one.index == index && one.has_carrier());
        Ok(Self { is_present, changes: None })
    }
}
