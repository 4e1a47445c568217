//! What a sender's links have been found to carry, and which channel each belongs to.

use crate::net::Group;
use crate::proto::sender::{ChannelId, ChannelKind, Policy};

pub(super) struct Route {
    /// The group of each link.
    pub(super) groups: Vec<Group>,
    /// The links that are open, each with the name of its interface if it has one.
    pub(super) open_links: Vec<(Group, Option<String>)>,
    pub(super) mtu: usize,
    /// The bits a second of the slowest interface, if that is known.
    pub(super) speed: Option<u64>,
}

/// The channels that a sender starts with.
#[derive(Clone)]
pub(super) struct GroupChannels {
    /// These addresses have a channel each, in this order. Those of all other groups come before them, in one.
    apart: Vec<Group>,
    has_shared: bool,
}

impl GroupChannels {
    /// A group may come more than once.
    pub(super) fn new(policy: &Policy, groups: &[Group]) -> Self {
        let is_split =
            policy.serves_addresses_apart() && groups.iter().any(|group| *group != groups[0]);
        let mut apart: Vec<Group> =
            groups.iter().copied().filter(|group| is_split && !group.is_multicast()).collect();
        apart.dedup();
        Self { has_shared: groups.iter().any(|group| !apart.contains(group)), apart }
    }

    pub(super) fn kinds(&self) -> Vec<ChannelKind> {
        let apart = self.apart.iter().map(|group| ChannelKind::Address(group.0.ip()));
        self.has_shared.then_some(ChannelKind::Group).into_iter().chain(apart).collect()
    }

    pub(super) fn channel_of(&self, group: Group) -> ChannelId {
        let index = self.apart.iter().position(|&other| other == group);
        index.map_or(ChannelId::FIRST, |index| ChannelId(index as u64 + u64::from(self.has_shared)))
    }
}
