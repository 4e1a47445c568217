//! The items on offer. Whatever is added or withdrawn here, the producer is told of.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::messages::{Change, Difference, Item, ItemId, ItemObject};
use super::outbox::Outbox;
use crate::send::Event;
use crate::send::source::{Source, Spoiled};
use crate::wire::fdt::FileInfo;
use crate::wire::{Attributes, Name};

/// What the catalog keeps of an item on offer.
pub(super) struct OfferedItem {
    pub(super) source: Arc<Source>,
    /// The paths that it carries. A file that travels alone is its item's only member.
    pub(super) members: Vec<Name>,
    pub(super) is_bundle: bool,
    /// Its bytes as they travel.
    pub(super) size: u64,
    /// The most bytes that its members take in a tar archive.
    pub(super) weight: u64,
    pub(super) since: Instant,
}

/// An item that is about to be offered.
pub(super) struct NewItem {
    pub(super) item: OfferedItem,
    pub(super) file: FileInfo,
    pub(super) parts: Vec<ItemObject>,
    /// Whether it is one more bundle of a tree that the log has named already.
    pub(super) is_sequel: bool,
    pub(super) difference: Option<Difference>,
}

pub(super) struct Offer {
    items: HashMap<ItemId, OfferedItem>,
    items_ever: u64,
    outbox: Outbox,
}

impl Offer {
    pub(super) fn new(outbox: Outbox) -> Self {
        Self { items: HashMap::new(), items_ever: 0, outbox }
    }

    pub(super) fn get(&self, id: ItemId) -> Option<&OfferedItem> {
        self.items.get(&id)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = (ItemId, &OfferedItem)> {
        self.items.iter().map(|(&id, item)| (id, item))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Returns how many items have been offered, including those that were withdrawn.
    pub(super) fn items_ever(&self) -> u64 {
        self.items_ever
    }

    /// Whether another program's lease keeps the item from being read.
    pub(super) fn is_leased(&self, id: ItemId) -> bool {
        self.get(id).is_some_and(|item| item.source.is_leased())
    }

    /// Whether the item is a file that is still being hashed.
    pub(super) fn lacks_digest(&self, id: ItemId) -> bool {
        self.get(id).is_some_and(|item| !item.is_bundle && item.source.digest().is_none())
    }

    pub(super) fn add(&mut self, new: NewItem, cohort: u64) -> ItemId {
        let NewItem { item, file, parts, is_sequel, difference } = new;
        let id = ItemId(self.items_ever);
        let title = file.title();
        let sha256 = file.sha256;
        let entries = item.members.len() as u64;
        let source = item.source.clone();
        self.items_ever += 1;
        self.items.insert(id, item);

        let size = file.size;
        self.outbox.emit(Event::Offered { title: title.clone(), size, entries, is_sequel });
        let item = Item { id, cohort, source, file, parts, entries, difference };
        self.outbox.send(Change::Offer(Box::new(item)));
        if let Some(sha256) = sha256 {
            self.outbox.emit(Event::Hashed { title, sha256 });
        }
        id
    }

    /// Gives receivers the new mode and time of a file that travels alone.
    pub(super) fn set_attributes(&self, id: ItemId, attributes: Attributes) {
        self.outbox.send(Change::Attributes { item: id, attributes });
    }

    /// Takes an item out of the air, and returns it if it was there.
    pub(super) fn withdraw(&mut self, id: ItemId) -> Option<OfferedItem> {
        let item = self.items.remove(&id)?;
        // This stops the threads that are reading it at once.
        item.source.spoil(Spoiled::Changed);
        self.outbox.send(Change::Withdraw(id));
        Some(item)
    }
}
