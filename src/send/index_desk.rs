//! Having a file's index made once, when it is first wanted, and putting it in the air.

use std::collections::HashMap;

use super::catalog::{IndexOutcome, IndexTask, Indexer, ItemId, StoredIndex};
use super::producer::{Producer, SourceObject};
use super::profile::Profile;
use crate::wire::Toi;
use crate::wire::fdt::{IndexInfo, IndexOffer};

pub(super) struct IndexDesk {
    profile: Profile,
    indexer: Option<Indexer>,
    /// These items are offered with an index on request, which has yet to be made.
    offered: HashMap<ItemId, OfferedIndex>,
}

struct OfferedIndex {
    task: IndexTask,
    is_requested: bool,
}

impl IndexDesk {
    pub(super) fn new(profile: Profile, indexer: Option<Indexer>) -> Self {
        Self { profile, indexer, offered: HashMap::new() }
    }

    pub(super) fn offer(&mut self, task: IndexTask) {
        self.offered.insert(task.item, OfferedIndex { task, is_requested: false });
    }

    pub(super) fn forget(&mut self, item: ItemId) {
        self.offered.remove(&item);
    }

    pub(super) fn request(&mut self, item: ItemId) {
        if let (Some(offered), Some(indexer)) = (self.offered.get_mut(&item), &self.indexer)
            && !offered.is_requested
        {
            offered.is_requested = true;
            indexer.request(offered.task.clone());
        }
    }

    /// Takes the indexer's answer for the item that has these objects.
    pub(super) fn take_outcome(
        &mut self,
        item: ItemId,
        tois: &[Toi],
        outcome: IndexOutcome,
        producer: &mut Producer,
    ) {
        let Some(offered) = self.offered.remove(&item) else { return };
        match outcome {
            IndexOutcome::Made(index) => self.publish(tois, index, producer),
            IndexOutcome::NotNow => self.offer(offered.task),
            IndexOutcome::Impossible => describe(tois, IndexOffer::None, producer),
        }
    }

    /// Puts the index of the item that has these objects in the air.
    pub(super) fn publish(&self, tois: &[Toi], index: StoredIndex, producer: &mut Producer) {
        let Some(&first) = tois.first() else { return };
        let StoredIndex { source, length, sha256 } = index;
        let oti = self.profile.index_oti(length);
        describe(tois, IndexOffer::Ready(IndexInfo { oti, sha256 }), producer);
        producer.add_index(first, SourceObject { source, offset: 0, oti });
    }

    /// Takes back the index of the item that has these objects.
    pub(super) fn retract(tois: &[Toi], producer: &mut Producer) {
        describe(tois, IndexOffer::None, producer);
        if let Some(&first) = tois.first() {
            producer.withdraw_index(first);
        }
    }
}

fn describe(tois: &[Toi], index: IndexOffer, producer: &mut Producer) {
    for &toi in tois {
        producer.core_mut().describe_index(toi, index);
    }
}
