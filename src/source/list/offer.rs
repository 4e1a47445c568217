//! The items on offer. Whatever is added or withdrawn here, the sender is told of.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use crate::base::digest::Tag;
use crate::event::SendEvent;
use crate::proto::sender::{Change, Delta, Item, ItemId, ItemObject, Members};
use crate::source::content::{Invalid, ItemContent};
use crate::source::outbox::Outbox;
use crate::wire::fdt::FileInfo;
use crate::wire::{Attributes, Name};

/// Scans are numbered from 1, so no other item has this cohort.
const MANIFEST_COHORT: u64 = 0;

/// What the source keeps of an item on offer.
pub(crate) struct OfferedItem {
    pub(crate) content: Arc<ItemContent>,
    /// The paths that it carries. A file that travels alone is its item's only member.
    pub(crate) members: Vec<Name>,
    pub(crate) is_bundle: bool,
    /// The key by which the manifest names it, if that lists its members.
    pub(crate) listed_as: Option<Tag>,
    /// Its bytes as they travel.
    pub(crate) size: u64,
    /// The most bytes that its members take in a tar archive.
    pub(crate) weight: u64,
    pub(crate) since: Instant,
}

/// An item that is about to be offered.
pub(crate) struct NewItem {
    pub(crate) item: OfferedItem,
    pub(crate) file: FileInfo,
    pub(crate) parts: Vec<ItemObject>,
    /// Whether it is one more bundle of a tree that the log has named already.
    pub(crate) is_sequel: bool,
    pub(crate) delta: Option<Delta>,
}

pub(crate) struct OfferedItems {
    items: HashMap<ItemId, OfferedItem>,
    items_ever: u64,
    outbox: Outbox,
}

impl OfferedItems {
    pub(super) fn new(outbox: Outbox) -> Self {
        Self { items: HashMap::new(), items_ever: 0, outbox }
    }

    pub(crate) fn get(&self, id: ItemId) -> Option<&OfferedItem> {
        self.items.get(&id)
    }

    pub(crate) fn items(&self) -> impl Iterator<Item = (ItemId, &OfferedItem)> {
        self.items.iter().map(|(&id, item)| (id, item))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Returns how many items have been offered, including those that were withdrawn.
    pub(crate) fn items_ever(&self) -> u64 {
        self.items_ever
    }

    /// Whether another program's lease keeps the item from being read.
    pub(super) fn is_leased(&self, id: ItemId) -> bool {
        self.get(id).is_some_and(|item| item.content.is_leased())
    }

    /// Whether the item is a file that is still being hashed.
    pub(crate) fn lacks_digest(&self, id: ItemId) -> bool {
        self.get(id).is_some_and(|item| !item.is_bundle && item.content.digest().is_none())
    }

    pub(super) fn add(&mut self, new: NewItem, cohort: u64) -> ItemId {
        let NewItem { item, file, parts, is_sequel, delta } = new;
        let id = ItemId(self.items_ever);
        let file_name = file.file_name();
        let sha256 = file.sha256;
        let entries = item.members.len() as u64;
        let content = item.content.clone();
        self.items_ever += 1;
        self.items.insert(id, item);

        let size = file.size;
        self.outbox.emit(SendEvent::Offered { file: file_name.clone(), size, entries, is_sequel });
        let item = Item { id, cohort, content, file, parts, entries, delta };
        self.outbox.send(Change::Offer(Box::new(item)));
        if let Some(sha256) = sha256 {
            self.outbox.emit(SendEvent::Hashed { file: file_name, sha256: sha256.0 });
        }
        id
    }

    /// Offers a manifest, which is none of the items here. Its cohort is its own, so that it need
    /// not wait for them.
    pub(crate) fn add_manifest(
        &mut self,
        file: FileInfo,
        object: ItemObject,
        content: Arc<ItemContent>,
        members: Box<dyn Members>,
    ) -> ItemId {
        let id = ItemId(self.items_ever);
        self.items_ever += 1;
        let item = Item {
            id,
            cohort: MANIFEST_COHORT,
            content,
            file,
            parts: vec![object],
            entries: 0,
            delta: None,
        };
        self.outbox.send(Change::Manifest(Box::new(item), members));
        id
    }

    pub(crate) fn withdraw_manifest(&self, id: ItemId) {
        self.outbox.send(Change::Withdraw(id));
    }

    /// Gives receivers the new mode and time of a file that travels alone.
    pub(crate) fn set_attributes(&self, id: ItemId, attributes: Attributes) {
        self.outbox.send(Change::Attributes { item: id, attributes });
    }

    /// Takes an item out of the air, and returns it if it was there.
    pub(super) fn withdraw(&mut self, id: ItemId) -> Option<OfferedItem> {
        let item = self.items.remove(&id)?;
        // This stops the threads that are reading it at once.
        item.content.invalidate(Invalid::Changed);
        self.outbox.send(Change::Withdraw(id));
        Some(item)
    }
}
