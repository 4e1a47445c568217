//! The files and bundles on offer, each with the objects that the producer has for it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::catalog::{IndexOutcome, IndexTask, Indexer, Item, ItemId};
use super::core::OutOfTois;
use super::index_desk::IndexDesk;
use super::producer::{Producer, ReadAt, SourceObject, Unreadable};
use super::profile::Profile;
use super::source::{Source, Spoiled};
use super::status::{LISTED, Status};
use crate::wire::fdt::{FileInfo, IndexOffer};
use crate::wire::{Name, Toi};

pub(super) struct Items {
    profile: Profile,
    items: BTreeMap<ItemId, ItemOnOffer>,
    item_of: HashMap<Toi, ItemId>,
    /// How many items each file or tree at the top has.
    tops: BTreeMap<String, u64>,
    /// These items cannot be read just now. They are tried again after each scan.
    paused: HashSet<ItemId>,
    /// These items have been withdrawn here, and the catalog has yet to learn of it.
    spoiled: HashSet<ItemId>,
    indexes: IndexDesk,
    totals: Totals,
}

struct ItemOnOffer {
    name: Name,
    /// The file or the tree that it is shown as a part of.
    top: String,
    source: Arc<Source>,
    tois: Vec<Toi>,
    totals: Totals,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    /// This counts files, links and directories.
    pub(super) entries: u64,
    pub(super) bytes: u64,
    pub(super) symbols: u64,
}

impl ReadAt for Source {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        self.read(offset, buffer).map_err(|_| Unreadable)
    }

    fn give_up(&self, reason: String) {
        self.spoil(Spoiled::Failed(reason));
    }
}

impl Items {
    pub(super) fn new(profile: Profile, indexer: Option<Indexer>) -> Self {
        Self {
            profile,
            items: BTreeMap::new(),
            item_of: HashMap::new(),
            tops: BTreeMap::new(),
            paused: HashSet::new(),
            spoiled: HashSet::new(),
            indexes: IndexDesk::new(profile, indexer),
            totals: Totals::default(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn totals(&self) -> Totals {
        self.totals
    }

    /// Whether every item that the catalog takes to be in the air really is.
    pub(super) fn are_all_readable(&self) -> bool {
        self.spoiled.is_empty() && self.paused.is_empty()
    }

    pub(super) fn tois(&self, id: ItemId) -> &[Toi] {
        self.items.get(&id).map_or(&[], |item| &item.tois)
    }

    pub(super) fn bytes(&self, id: ItemId) -> u64 {
        self.items.get(&id).map_or(0, |item| item.totals.bytes)
    }

    /// Puts the item's parts in the air, after any that it has there already.
    pub(super) fn add(&mut self, item: Item, producer: &mut Producer) -> Result<(), OutOfTois> {
        let Item { id, cohort, source, mut file, parts, entries, difference } = item;
        file.assumed_bytes = difference.as_ref().map(|difference| difference.assumed_bytes);
        if self.spoiled.contains(&id) {
            return Ok(());
        }
        let known = self.items.entry(id).or_insert_with(|| {
            let top = file.title().top();
            *self.tops.entry(top.clone()).or_default() += 1;
            self.totals.entries += entries;
            let totals = Totals { entries, ..Totals::default() };
            ItemOnOffer {
                name: file.name.clone(),
                top,
                source: source.clone(),
                tois: Vec::new(),
                totals,
            }
        });
        for piece in parts {
            let oti = if file.segment_sha256.is_some() {
                self.profile.segment_oti(piece.length)
            } else {
                self.profile.oti(piece.length)
            };
            let offset = piece.part.map_or(0, |part| part.offset);
            let bytes = SourceObject { source: source.clone(), offset, oti };
            let file = FileInfo { md5: piece.md5, ..file.clone() };
            let toi = producer.add_object(file, piece.part, bytes, cohort)?;
            if let Some(difference) = &difference {
                let lacking = difference.lacking_within(offset..offset + piece.length);
                producer.core_mut().set_lacking(toi, &lacking);
            }
            known.tois.push(toi);
            self.item_of.insert(toi, id);
            for totals in [&mut known.totals, &mut self.totals] {
                totals.bytes += piece.length;
                totals.symbols += oti.source_symbols();
            }
        }
        if let Some(difference) = difference {
            self.indexes.publish(&known.tois, difference.index, producer);
        } else if file.index == IndexOffer::OnRequest {
            let size = known.totals.bytes;
            self.indexes.offer(IndexTask { item: id, name: file.name, source, size });
        }
        Ok(())
    }

    /// Has the item's index made, if it is offered and that has not been asked already.
    pub(super) fn request_index(&mut self, id: ItemId) {
        self.indexes.request(id);
    }

    /// Has the indexes made that reports have asked for.
    pub(super) fn serve_index_requests(&mut self, producer: &mut Producer) {
        for toi in producer.core_mut().take_index_requests() {
            if let Some(&id) = self.item_of.get(&toi) {
                self.indexes.request(id);
            }
        }
    }

    pub(super) fn take_index(
        &mut self,
        id: ItemId,
        outcome: IndexOutcome,
        producer: &mut Producer,
    ) {
        if let Some(item) = self.items.get(&id) {
            self.indexes.take_outcome(id, &item.tois, outcome, producer);
        }
    }

    /// Takes the item out of the air, as the catalog has asked.
    pub(super) fn withdraw(&mut self, id: ItemId, producer: &mut Producer) {
        self.spoiled.remove(&id);
        self.paused.remove(&id);
        self.indexes.forget(id);
        let Some(item) = self.items.remove(&id) else { return };
        match self.tops.get_mut(&item.top) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.tops.remove(&item.top)),
        }
        self.totals.entries -= item.totals.entries;
        self.totals.bytes -= item.totals.bytes;
        self.totals.symbols -= item.totals.symbols;
        for toi in item.tois {
            self.item_of.remove(&toi);
            producer.withdraw(toi);
        }
    }

    /// Withdraws the object's item if it will never be readable again, and else leaves it paused.
    pub(super) fn handle_unreadable(&mut self, toi: Toi, producer: &mut Producer) {
        if let Some(id) = toi.indexed_object().and_then(|first| self.item_of.get(&first)) {
            return IndexDesk::retract(self.tois(*id), producer);
        }
        let Some(&id) = self.item_of.get(&toi) else { return };
        if self.items[&id].source.spoiled().is_some() {
            self.withdraw(id, producer);
            self.spoiled.insert(id);
        } else {
            self.paused.insert(id);
        }
    }

    pub(super) fn resume_readable(&mut self, producer: &mut Producer) {
        for id in self.paused.extract_if(|id| self.items[id].source.is_readable()) {
            for &toi in &self.items[&id].tois {
                producer.core_mut().resume(toi);
            }
        }
    }

    pub(super) fn publish(&self, status: &mut Status) {
        let newest = self.items.values().rev().take(LISTED);
        status.transfers = newest.map(|item| item.name.clone()).collect();
        status.offering = self.tops.keys().take(LISTED).cloned().collect();
        status.transfer_count = self.items.len() as u64;
        status.offered_bytes = self.totals.bytes;
    }
}
