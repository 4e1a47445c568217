//! What the FDT says, cut into *pages* that are each one instance and, where possible, one packet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeInclusive};

use super::page_id::PageId;
use super::record::RecordPages;
use crate::wire::Toi;
use crate::wire::fdt::{self, FIRST_INDEX_TOI, FileEntry, FileInfo, IndexOffer, OfferInfo};

/// An entry keeps this many bytes free for a digest that is to follow.
const DIGEST_ROOM: usize = 90;
/// And it keeps this many for an index that may be made.
const INDEX_ROOM: usize = 80;

/// All the TOIs below those of indexes have been used.
#[derive(Debug)]
pub(crate) struct OutOfTois;

/// Which pages carry the offer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OfferPlacement {
    FirstPage,
    /// Each segment of a stream is added and withdrawn, and this way that costs one page, not three.
    EveryPage,
}

pub(super) struct Pages {
    pages: BTreeMap<PageId, Vec<SizedEntry>>,
    page_of: BTreeMap<u32, PageId>,
    /// The entries of a page take at most this many bytes, unless it has only one.
    room: usize,
    /// Its list of TOIs is filled in only when it is written.
    offer: OfferInfo,
    placement: OfferPlacement,
    awaited_digests: usize,
    /// Whether receivers have been told anything, so that every later change concerns them.
    has_spoken: bool,
    /// The pages that receivers must hear of at once.
    changed: BTreeSet<PageId>,
    pub(super) record: RecordPages,
}

struct SizedEntry {
    entry: FileEntry,
    length: usize,
    /// How often it has been sent as it is now.
    sends: u32,
}

impl Pages {
    pub(super) fn new(room: usize, offer: OfferInfo, placement: OfferPlacement) -> Self {
        Self {
            pages: BTreeMap::from([(PageId::FIRST, Vec::new())]),
            page_of: BTreeMap::new(),
            room,
            offer: OfferInfo { next: 1, ..offer },
            placement,
            awaited_digests: 0,
            has_spoken: false,
            changed: BTreeSet::new(),
            record: RecordPages::new(room),
        }
    }

    /// Gives the entry the next TOI, and returns that.
    pub(super) fn add(&mut self, mut entry: FileEntry) -> Result<Toi, OutOfTois> {
        let number = self.offer.next;
        if number == FIRST_INDEX_TOI {
            return Err(OutOfTois);
        }
        self.offer.next = number + 1;
        entry.toi = Toi(number.into());
        let mut length = fdt::element(&entry).len();
        if entry.file.awaits_digest() {
            self.awaited_digests += 1;
            length += DIGEST_ROOM;
        }
        if entry.file.index == IndexOffer::OnRequest {
            length += INDEX_ROOM;
        }
        let page = self.page_with_room(length).unwrap_or(PageId(number));
        self.pages.entry(page).or_default().push(SizedEntry { entry, length, sends: 0 });
        self.page_of.insert(number, page);
        self.changed.insert(page);
        self.revise_tois();
        Ok(Toi(number.into()))
    }

    /// Sets aside TOIs for the entries of the manifest that has just been added, and returns the first.
    pub(super) fn reserve_members(&mut self, count: u32) -> Result<Toi, OutOfTois> {
        let first = self.offer.next;
        self.offer.next =
            first.checked_add(count).filter(|&next| next <= FIRST_INDEX_TOI).ok_or(OutOfTois)?;
        self.offer.manifest = Some(first - 1..=self.offer.next - 1);
        Ok(Toi(first.into()))
    }

    fn page_with_room(&self, length: usize) -> Option<PageId> {
        if self.pages[&PageId::FIRST].is_empty() {
            return Some(PageId::FIRST);
        }
        let (&last, entries) = self.pages.last_key_value()?;
        let used: usize = entries.iter().map(|entry| entry.length).sum();
        (used + length <= self.room).then_some(last)
    }

    pub(super) fn amend(&mut self, toi: Toi, change: impl FnOnce(&mut FileInfo)) {
        let Some(&page) = self.page_of.get(&(toi.0 as u32)) else { return };
        let mut entries = self.pages.get_mut(&page).into_iter().flatten();
        let Some(SizedEntry { entry, sends, .. }) = entries.find(|sized| sized.entry.toi == toi)
        else {
            return;
        };
        self.awaited_digests -= usize::from(entry.file.awaits_digest());
        change(&mut entry.file);
        *sends = 0;
        self.awaited_digests += usize::from(entry.file.awaits_digest());
        self.changed.insert(page);
    }

    /// Returns the page that had the entry. The offer tells receivers that it is withdrawn, so that
    /// page need not be sent at once.
    pub(super) fn remove(&mut self, toi: Toi) -> Option<PageId> {
        let page = self.page_of.remove(&(toi.0 as u32))?;
        self.offer.manifest.take_if(|manifest| u128::from(*manifest.start()) == toi.0);
        let entries = self.pages.get_mut(&page)?;
        for removed in entries.extract_if(.., |sized| sized.entry.toi == toi) {
            self.awaited_digests -= usize::from(removed.entry.file.awaits_digest());
        }
        if entries.is_empty() && page != PageId::FIRST {
            self.pages.remove(&page);
        }
        self.revise_tois();
        Some(page)
    }

    pub(super) fn set_whole(&mut self, is_whole: bool) {
        if self.offer.whole != is_whole {
            self.offer.whole = is_whole;
            self.revise();
        }
    }

    pub(super) fn set_omitted(&mut self, files: u64) {
        if self.offer.omitted != files {
            self.offer.omitted = files;
            self.revise();
        }
    }

    /// Makes a change that is none of what is offered, so the revision stays and confirmations hold.
    pub(super) fn amend_offer(&mut self, change: impl FnOnce(&mut OfferInfo)) {
        let before = self.offer.clone();
        change(&mut self.offer);
        if self.offer != before && self.has_spoken {
            self.changed.insert(PageId::FIRST);
        }
    }

    pub(super) fn revision(&self) -> u64 {
        self.offer.revision
    }

    fn revise_tois(&mut self) {
        match self.placement {
            OfferPlacement::FirstPage => self.revise(),
            OfferPlacement::EveryPage => {
                self.offer.revision += 1;
                self.has_spoken = true;
            }
        }
    }

    fn revise(&mut self) {
        self.offer.revision += 1;
        self.has_spoken |= self.has_announcements();
        if self.has_spoken {
            self.changed.insert(PageId::FIRST);
        }
    }

    /// Whether there is anything that a receiver who joins now should hear.
    pub(super) fn has_announcements(&self) -> bool {
        !self.page_of.is_empty() || self.offer.whole && self.offer.omitted > 0
    }

    /// Whether files were left out, and nothing is on offer.
    pub(super) fn has_only_omissions(&self) -> bool {
        self.page_of.is_empty() && self.offer.omitted > 0
    }

    pub(super) fn is_whole(&self) -> bool {
        self.offer.whole
    }

    pub(super) fn mark_all_changed(&mut self) {
        self.changed.extend(self.pages.keys());
    }

    /// Whether the pages say all that they will, and every change has been taken to be sent.
    pub(super) fn are_final(&self) -> bool {
        self.offer.whole && self.awaited_digests == 0 && self.changed.is_empty()
    }

    pub(super) fn take_changed(&mut self) -> Option<PageId> {
        self.changed.pop_first()
    }

    pub(super) fn ids(&self) -> impl ExactSizeIterator<Item = PageId> {
        self.pages.keys().copied()
    }

    pub(super) fn after(&self, page: PageId) -> Option<PageId> {
        self.pages.range((Bound::Excluded(page), Bound::Unbounded)).next().map(|(&id, _)| id)
    }

    /// How many pages there are, with those of the record.
    pub(super) fn len(&self) -> usize {
        self.pages.len() + self.record.len()
    }

    pub(super) fn contains(&self, page: PageId) -> bool {
        self.pages.contains_key(&page) || self.record.contains(page)
    }

    pub(super) fn entries(&self, page: PageId) -> impl Iterator<Item = &FileEntry> {
        self.pages.get(&page).into_iter().flatten().map(|sized| &sized.entry)
    }

    pub(super) fn count_send(&mut self, page: PageId) {
        for sized in self.pages.get_mut(&page).into_iter().flatten() {
            sized.sends = sized.sends.saturating_add(1);
        }
    }

    pub(super) fn sends(&self, toi: Toi) -> u32 {
        let mut entries = self
            .page_of
            .get(&(toi.0 as u32))
            .and_then(|page| self.pages.get(page))
            .into_iter()
            .flatten();
        entries.find(|sized| sized.entry.toi == toi).map_or(0, |sized| sized.sends)
    }

    /// The bytes of all the entries.
    pub(super) fn entry_bytes(&self) -> usize {
        self.pages.values().flatten().map(|sized| sized.length).sum()
    }

    /// Returns the offer, if this page carries it.
    pub(super) fn offer(&self, page: PageId) -> Option<OfferInfo> {
        if page != PageId::FIRST && self.placement == OfferPlacement::FirstPage {
            return None;
        }
        let mut tois: Vec<RangeInclusive<u32>> = Vec::new();
        // Receivers of version 0.1 would wait for the manifest if it were among these.
        let manifest = self.offer.manifest.as_ref().map(RangeInclusive::start);
        for &toi in self.page_of.keys().filter(|&toi| Some(toi) != manifest) {
            match tois.last_mut() {
                Some(range) if range.end() + 1 == toi => *range = *range.start()..=toi,
                _ => tois.push(toi..=toi),
            }
        }
        Some(OfferInfo { tois, ..self.offer.clone() })
    }
}
