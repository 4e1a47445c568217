//! The object table: the files and bundles on offer, their objects, and the FDT that describes them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::change::{
    Content, IndexOutcome, IndexTask, Item, ItemId, ItemObject, Members, StoredIndex, Unreadable,
};
use super::fdt::{Fdt, OutOfTois};
use super::profile::Profile;
use super::settings::Settings;
use crate::event::{LISTED, SendStatus};
use crate::fec::Oti;
use crate::wire::fdt::{Coding, FileEntry, FileInfo, IndexInfo, IndexOffer, member_oti};
use crate::wire::packet::Header;
use crate::wire::report::Need;
use crate::wire::{Attributes, Name, Toi, Tsi};

pub(super) struct Offer {
    tsi: Tsi,
    profile: Profile,
    fdt: Fdt,
    items: BTreeMap<ItemId, OfferedItem>,
    objects: HashMap<Toi, Object>,
    /// How many items each file or tree at the top has.
    tops: BTreeMap<String, u64>,
    /// These items cannot be read just now.
    unreadable: HashSet<ItemId>,
    /// These items have been withdrawn here, and the source has yet to learn of it.
    lost: HashSet<ItemId>,
    totals: Totals,
    /// How many files the source has had to leave out.
    omitted: u64,
    /// Whether an index or a manifest may show receivers that they hold much already.
    may_be_held: bool,
    members: Option<MemberTable>,
    changes: Vec<ObjectChange>,
}

/// So many members can be in the table at once. Beyond that it starts again, and reports bring back those that are needed.
const MAX_MEMBERS: usize = 32_768;
/// One report adds at most this many.
const MEMBERS_PER_REPORT: usize = 1024;

/// The files of the manifest, each of which becomes an object when a report first asks for it.
struct MemberTable {
    manifest: ItemId,
    first: Toi,
    source: Box<dyn Members>,
    objects: Vec<Toi>,
}

struct OfferedItem {
    name: Name,
    /// The file or the tree that it is shown as a part of. The manifest is not shown.
    top: Option<String>,
    tois: Vec<Toi>,
    totals: Totals,
    /// Whether its index is offered on request, and nobody has asked for it yet.
    offers_index: bool,
    /// What its parts are to be offered with, if they follow one by one.
    template: Option<Box<PartTemplate>>,
}

struct PartTemplate {
    file: FileInfo,
    cohort: u64,
}

pub(crate) struct Object {
    item: ItemId,
    oti: Oti,
    pub(crate) header: Header,
    /// A stream's segment gives these up once all its symbols have been sent.
    pub(crate) bytes: Option<SourceObject>,
}

/// Where an object's bytes are, and how they are coded.
#[derive(Clone)]
pub(crate) struct SourceObject {
    pub(crate) content: Arc<dyn Content>,
    /// The object starts here in its item's content.
    pub(crate) offset: u64,
    pub(crate) oti: Oti,
}

/// A change of the table, which the schedule and the encoders have to follow.
pub(crate) enum ObjectChange {
    /// The objects of one cohort are sent so as to be complete at the same time. With `missing`,
    /// receivers are taken to hold all but those ranges.
    Added {
        toi: Toi,
        oti: Oti,
        cohort: u64,
        missing: Option<Vec<Range<u64>>>,
    },
    IndexAdded {
        toi: Toi,
        oti: Oti,
    },
    /// The object is sent only when a report asks for it.
    MemberAdded {
        oti: Oti,
    },
    Removed {
        toi: Toi,
        oti: Oti,
    },
    Resumed(Toi),
    /// Nothing vouches for what has been encoded of it so far.
    Touched {
        toi: Toi,
        oti: Oti,
    },
}

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    /// This counts files, links and directories.
    pub(super) entries: u64,
    pub(super) bytes: u64,
    /// What those bytes are before compression.
    pub(super) plain_bytes: u64,
    pub(super) symbols: u64,
}

impl Offer {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            tsi: settings.tsi,
            profile: settings.profile(),
            fdt: Fdt::new(settings),
            items: BTreeMap::new(),
            objects: HashMap::new(),
            tops: BTreeMap::new(),
            unreadable: HashSet::new(),
            lost: HashSet::new(),
            totals: Totals::default(),
            omitted: 0,
            may_be_held: false,
            members: None,
            changes: Vec::new(),
        }
    }

    pub(super) fn fdt(&self) -> &Fdt {
        &self.fdt
    }

    pub(super) fn fdt_mut(&mut self) -> &mut Fdt {
        &mut self.fdt
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub(super) fn totals(&self) -> Totals {
        self.totals
    }

    pub(super) fn omitted(&self) -> u64 {
        self.omitted
    }

    pub(super) fn may_be_held(&self) -> bool {
        self.may_be_held
    }

    pub(super) fn object(&self, toi: Toi) -> Option<&Object> {
        self.objects.get(&toi)
    }

    /// An item that has been withdrawn has no objects.
    pub(super) fn tois(&self, id: ItemId) -> &[Toi] {
        self.items.get(&id).map_or(&[], |item| &item.tois)
    }

    pub(super) fn oti(&self, toi: Toi) -> Option<Oti> {
        self.objects.get(&toi).map(|object| object.oti)
    }

    pub(super) fn bytes(&self, id: ItemId) -> u64 {
        self.items.get(&id).map_or(0, |item| item.totals.bytes)
    }

    pub(super) fn unreadable(&self) -> impl Iterator<Item = (ItemId, &dyn Content)> {
        self.unreadable.iter().filter_map(|&id| Some((id, &**self.content(id)?)))
    }

    fn content(&self, id: ItemId) -> Option<&Arc<dyn Content>> {
        Some(&self.objects.get(self.tois(id).first()?)?.bytes.as_ref()?.content)
    }

    pub(super) fn take_changes(&mut self) -> Vec<ObjectChange> {
        std::mem::take(&mut self.changes)
    }

    /// Offers the item's parts, after any that it has on offer already.
    pub(super) fn add(&mut self, item: Item) -> Result<(), OutOfTois> {
        let Item { id, cohort, content, mut file, parts, entries, delta } = item;
        if self.lost.contains(&id) {
            return Ok(());
        }
        file.assumed_bytes = delta.as_ref().map(|delta| delta.assumed_bytes);
        let template =
            parts.is_empty().then(|| Box::new(PartTemplate { file: file.clone(), cohort }));
        let mut added = Totals::default();
        let mut tois = Vec::new();
        for ItemObject { part, oti, md5 } in parts {
            let length = oti.transfer_length();
            let file = FileInfo { md5, ..file.clone() };
            // The FDT assigns the TOI.
            let toi =
                self.fdt.add(FileEntry { toi: Toi::FDT, file, part, coding: Coding::of(&oti) })?;
            let offset = part.map_or(0, |part| part.offset);
            self.insert_object(toi, id, SourceObject { content: content.clone(), offset, oti });
            let missing = delta.as_ref().map(|delta| delta.missing_within(offset..offset + length));
            self.changes.push(ObjectChange::Added { toi, oti, cohort, missing });
            tois.push(toi);
            added.bytes += length;
            added.plain_bytes += part.unwrap_or_default().length(length);
            added.symbols += oti.source_symbols();
        }
        let offered = self.items.entry(id).or_insert_with(|| {
            let top = (!file.is_manifest()).then(|| file.file_name().top());
            if let Some(top) = &top {
                *self.tops.entry(top.clone()).or_default() += 1;
            }
            added.entries = entries;
            let offers_index = delta.is_none() && file.index == IndexOffer::OnRequest;
            self.may_be_held |= offers_index || file.is_of_manifest();
            OfferedItem {
                name: file.name,
                top,
                tois: Vec::new(),
                totals: Totals::default(),
                offers_index,
                template,
            }
        });
        offered.tois.extend(tois);
        for totals in [&mut offered.totals, &mut self.totals] {
            totals.entries += added.entries;
            totals.bytes += added.bytes;
            totals.plain_bytes += added.plain_bytes;
            totals.symbols += added.symbols;
        }
        if let Some(delta) = delta {
            self.add_index(id, delta.index);
        }
        self.fdt.set_whole(false);
        Ok(())
    }

    pub(super) fn add_part(
        &mut self,
        id: ItemId,
        content: Arc<dyn Content>,
        object: ItemObject,
    ) -> Result<(), OutOfTois> {
        let Some(template) = self.items.get(&id).and_then(|item| item.template.as_deref()) else {
            return Ok(());
        };
        let (file, cohort) = (template.file.clone(), template.cohort);
        self.add(Item { id, cohort, content, file, parts: vec![object], entries: 0, delta: None })
    }

    pub(super) fn add_manifest(
        &mut self,
        item: Item,
        source: Box<dyn Members>,
    ) -> Result<(), OutOfTois> {
        let manifest = item.id;
        self.add(item)?;
        let first = self.fdt.reserve_members(source.count())?;
        self.members = Some(MemberTable { manifest, first, source, objects: Vec::new() });
        Ok(())
    }

    /// Makes objects of the manifest's files that these needs name.
    pub(super) fn add_members(&mut self, needs: &[Need]) {
        let Some(mut members) = self.members.take() else { return };
        if members.objects.len() >= MAX_MEMBERS {
            members.objects.drain(..).for_each(|toi| self.remove_object(toi));
        }
        let first = members.first.0;
        let named = needs.iter().flat_map(|need| {
            let tois = need.tois();
            tois.start.max(first)..tois.end
        });
        for toi in named.take(MEMBERS_PER_REPORT).map(Toi) {
            if !self.objects.contains_key(&toi)
                && let Ok(number) = u32::try_from(toi.0 - first)
                && let Some((content, size)) = members.source.open(number)
                && let Some(oti) = member_oti(size, self.profile.symbol_size)
            {
                self.insert_object(toi, members.manifest, SourceObject { content, offset: 0, oti });
                self.changes.push(ObjectChange::MemberAdded { oti });
                members.objects.push(toi);
            }
        }
        self.members = Some(members);
    }

    fn insert_object(&mut self, toi: Toi, item: ItemId, bytes: SourceObject) {
        let oti = bytes.oti;
        let header = Header::new(self.tsi, toi, oti.scheme());
        let header = if self.profile.is_compat { header.with_oti(&oti) } else { header };
        self.objects.insert(toi, Object { item, oti, header, bytes: Some(bytes) });
    }

    fn remove_object(&mut self, toi: Toi) {
        if let Some(Object { oti, .. }) = self.objects.remove(&toi) {
            self.changes.push(ObjectChange::Removed { toi, oti });
        }
    }

    pub(super) fn withdraw(&mut self, id: ItemId) {
        self.lost.remove(&id);
        self.unreadable.remove(&id);
        let Some(item) = self.items.remove(&id) else { return };
        if let Some(top) = &item.top {
            match self.tops.get_mut(top) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(self.tops.remove(top)),
            }
        }
        if let Some(members) = self.members.take_if(|members| members.manifest == id) {
            members.objects.into_iter().for_each(|toi| self.remove_object(toi));
        }
        self.totals.entries -= item.totals.entries;
        self.totals.bytes -= item.totals.bytes;
        self.totals.plain_bytes -= item.totals.plain_bytes;
        self.totals.symbols -= item.totals.symbols;
        for toi in item.tois {
            self.remove_object(toi.of_index());
            self.remove_object(toi);
            self.fdt.remove(toi);
        }
        self.fdt.set_whole(false);
    }

    /// Changes what the FDT says of the item's file, under the same TOIs.
    pub(super) fn amend(&mut self, id: ItemId, change: impl Fn(&mut FileInfo)) {
        if let Some(template) = self.items.get_mut(&id).and_then(|item| item.template.as_mut()) {
            change(&mut template.file);
        }
        for &toi in self.items.get(&id).map_or(&[][..], |item| &item.tois) {
            self.fdt.amend(toi, &change);
        }
    }

    pub(super) fn set_attributes(&mut self, id: ItemId, attributes: Attributes) {
        self.amend(id, |file| file.attributes = attributes);
        for &toi in self.items.get(&id).map_or(&[][..], |item| &item.tois) {
            self.changes.push(ObjectChange::Touched { toi, oti: self.objects[&toi].oti });
        }
    }

    /// The number has to be right before the offer is called whole.
    pub(super) fn set_omitted(&mut self, files: u64) {
        self.omitted = files;
        self.fdt.set_omitted(files);
    }

    /// Says whether the source has nothing more to add for now.
    pub(super) fn set_whole(&mut self, is_whole: bool) {
        self.fdt.set_whole(is_whole && self.lost.is_empty() && self.unreadable.is_empty());
    }

    /// Lets go of the item's bytes, which will not be read again.
    pub(super) fn release_bytes(&mut self, id: ItemId) {
        for toi in self.items.get(&id).map_or(&[][..], |item| &item.tois) {
            self.objects.entry(*toi).and_modify(|object| object.bytes = None);
        }
    }

    /// Withdraws the object's item if it will never be readable again, and else holds it back.
    pub(super) fn handle_unreadable(&mut self, toi: Toi, error: Unreadable) {
        let Some(id) = self.objects.get(&toi).map(|object| object.item) else { return };
        if toi.indexed_object().is_some() {
            self.amend(id, |file| file.index = IndexOffer::None);
            self.remove_object(toi);
        } else if !self.tois(id).contains(&toi) {
            // It is a member, and the scan that follows replaces its manifest.
            self.remove_object(toi);
        } else if error == Unreadable::ForGood {
            self.withdraw(id);
            self.lost.insert(id);
        } else {
            self.unreadable.insert(id);
        }
        self.fdt.set_whole(false);
    }

    pub(super) fn resume(&mut self, id: ItemId) {
        if self.unreadable.remove(&id) {
            let tois = self.items[&id].tois.iter();
            self.changes.extend(tois.map(|&toi| ObjectChange::Resumed(toi)));
        }
    }

    pub(super) fn item_of(&self, toi: Toi) -> Option<ItemId> {
        self.objects.get(&toi).map(|object| object.item)
    }

    /// Returns the task of making the item's index, if that is offered and has not been asked for.
    pub(super) fn take_index_task(&mut self, id: ItemId) -> Option<IndexTask> {
        let content = self.content(id)?.clone();
        let item = self.items.get_mut(&id)?;
        std::mem::take(&mut item.offers_index).then(|| IndexTask {
            item: id,
            name: item.name.clone(),
            content,
            size: item.totals.bytes,
        })
    }

    pub(super) fn handle_index(&mut self, id: ItemId, outcome: IndexOutcome) {
        let Some(item) = self.items.get_mut(&id) else { return };
        match outcome {
            IndexOutcome::Made(index) => self.add_index(id, index),
            IndexOutcome::NotNow => item.offers_index = true,
            IndexOutcome::Impossible => self.amend(id, |file| file.index = IndexOffer::None),
        }
    }

    /// An index is no change of what is offered, so confirmations hold.
    fn add_index(&mut self, id: ItemId, index: StoredIndex) {
        let Some(toi) = self.tois(id).first().map(|first| first.of_index()) else { return };
        let StoredIndex { content, length, sha256 } = index;
        let oti = self.profile.index_oti(length);
        self.amend(id, |file| file.index = IndexOffer::Ready(IndexInfo { oti, sha256 }));
        self.insert_object(toi, id, SourceObject { content, offset: 0, oti });
        self.changes.push(ObjectChange::IndexAdded { toi, oti });
    }

    pub(super) fn write_status(&self, status: &mut SendStatus) {
        let newest = self.items.values().rev().filter(|item| item.top.is_some()).take(LISTED);
        status.transfers = newest.map(|item| item.name.to_lossy_string()).collect();
        status.offering = self.tops.keys().take(LISTED).cloned().collect();
        status.transfer_count = self.tops.values().sum();
    }
}
