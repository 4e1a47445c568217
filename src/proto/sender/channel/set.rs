//! All the channels of a session.

use std::collections::BTreeMap;

use super::Channel;
use crate::proto::sender::destination::{ChannelId, ChannelKind};
use crate::proto::sender::fdt::Fdt;
use crate::proto::sender::settings::Settings;

pub(crate) struct Channels {
    channels: BTreeMap<ChannelId, Channel>,
    next_id: ChannelId,
    rng: fastrand::Rng,
}

impl Channels {
    pub(crate) fn new(settings: &Settings) -> Self {
        let mut channels = Self {
            channels: BTreeMap::new(),
            next_id: ChannelId::FIRST,
            rng: fastrand::Rng::with_seed(settings.seed),
        };
        for &kind in &settings.channels {
            channels.open(settings, kind);
        }
        channels
    }

    /// Every channel but a group's starts its sequence numbers at random, so that a report of one channel names no packet of another.
    pub(crate) fn open(&mut self, settings: &Settings, kind: ChannelKind) -> ChannelId {
        let id = self.next_id;
        self.next_id = ChannelId(id.0 + 1);
        let sequence_offset = if kind == ChannelKind::Group { 0 } else { self.rng.u32(..) };
        self.channels.insert(id, Channel::new(settings, kind, sequence_offset));
        id
    }

    pub(crate) fn remove(&mut self, id: ChannelId) {
        self.channels.remove(&id);
    }

    pub(crate) fn get(&self, id: ChannelId) -> Option<&Channel> {
        self.channels.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.channels.get_mut(&id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ChannelId, &Channel)> {
        self.channels.iter().map(|(&id, channel)| (id, channel))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (ChannelId, &mut Channel)> {
        self.channels.iter_mut().map(|(&id, channel)| (id, channel))
    }

    pub(crate) fn for_each(&mut self, change: impl FnMut(&mut Channel)) {
        self.channels.values_mut().for_each(change);
    }

    /// The channels to the groups that the user has given, which are those with a carousel.
    pub(crate) fn of_groups(&self) -> impl Iterator<Item = (ChannelId, &Channel)> {
        self.iter().take_while(|(_, channel)| !channel.kind.is_dialled())
    }

    /// Tells every channel of the pages that have changed.
    pub(crate) fn follow_fdt(&mut self, fdt: &mut Fdt) {
        while let Some(page) = fdt.take_changed_page() {
            self.for_each(|channel| channel.fdt.handle_changed_page(fdt, page));
        }
    }
}
