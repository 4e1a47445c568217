//! The recent part of a hot folder's record, in pages of the FDT.
//!
//! Each page is one packet that can be used by itself, so whatever a receiver hears of the record is of use to it.

use std::collections::{BTreeSet, VecDeque};

use super::page_id::PageId;
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::proto::sender::RecordUpdate;
use crate::wire::fdt;
use crate::wire::record::{Entry, Mark};

/// So many pages are repeated. With short names, they hold some 20,000 files.
const MAX_PAGES: usize = 2048;

/// The element takes this many bytes around its entries.
const ELEMENT_BYTES: usize = 64;

pub(super) struct RecordPages {
    id: Tag,
    /// The oldest is first, and has the serial number `first_serial`.
    pages: VecDeque<RecordPage>,
    first_serial: u32,
    /// The entries of a page take at most this many bytes, unless it has only one.
    room: usize,
    forgotten_time: Wall,
    /// These pages have changed, and the channels have yet to be told.
    changed: BTreeSet<PageId>,
}

struct RecordPage {
    entries: Vec<u8>,
    lowest_number: u64,
    last_ended: Wall,
}

impl RecordPages {
    /// A page has `room` for so much text.
    pub(super) fn new(room: usize) -> Self {
        Self {
            id: Tag([0; 16]),
            pages: VecDeque::new(),
            first_serial: 0,
            // Base64 makes four characters of three bytes.
            room: room.saturating_sub(ELEMENT_BYTES) / 4 * 3,
            forgotten_time: Wall(0),
            changed: BTreeSet::new(),
        }
    }

    /// Returns the mark for the offer. `on_outdated` is told of each page that has changed or is gone.
    pub(super) fn update(
        &mut self,
        update: &RecordUpdate,
        mut on_outdated: impl FnMut(PageId),
    ) -> Mark {
        let is_new = std::mem::replace(&mut self.id, update.id) != update.id;
        while is_new && !self.pages.is_empty() {
            on_outdated(self.forget_oldest());
        }
        for entry in &update.entries {
            let page = self.add(entry);
            on_outdated(page);
            // What an earlier run has sent needs no more than its turns.
            self.changed.extend((!is_new).then_some(page));
            if self.pages.len() > MAX_PAGES {
                on_outdated(self.forget_oldest());
            }
        }
        let forgotten =
            self.pages.iter().map(|page| page.lowest_number - 1).fold(update.ended, u64::min);
        // A record that was read from the disk may have had entries before those that were given.
        let oldest_known = self.pages.front().map_or(Wall(0), |page| page.last_ended);
        let forgotten_time =
            if forgotten == 0 { Wall(0) } else { self.forgotten_time.max(oldest_known) };
        Mark { id: update.id, last: update.last, ended: update.ended, forgotten, forgotten_time }
    }

    fn add(&mut self, entry: &Entry) -> PageId {
        let mut bytes = Vec::new();
        entry.write(&mut bytes);
        match self.pages.back_mut().filter(|page| page.entries.len() + bytes.len() <= self.room) {
            Some(page) => {
                page.entries.extend(bytes);
                page.lowest_number = page.lowest_number.min(entry.number);
                page.last_ended = page.last_ended.max(entry.ended);
            }
            None => self.pages.push_back(RecordPage {
                entries: bytes,
                lowest_number: entry.number,
                last_ended: entry.ended,
            }),
        }
        self.page_id(self.pages.len() - 1)
    }

    fn forget_oldest(&mut self) -> PageId {
        let id = self.page_id(0);
        if let Some(page) = self.pages.pop_front() {
            self.forgotten_time = self.forgotten_time.max(page.last_ended);
            self.first_serial = self.first_serial.wrapping_add(1);
        }
        id
    }

    pub(super) fn page_id(&self, index: usize) -> PageId {
        PageId::of_record(self.first_serial.wrapping_add(index as u32))
    }

    fn get(&self, page: PageId) -> Option<&RecordPage> {
        self.pages.get(page.record_pages_after(self.first_serial)?)
    }

    pub(super) fn contains(&self, page: PageId) -> bool {
        self.get(page).is_some()
    }

    pub(super) fn element(&self, page: PageId) -> Option<String> {
        Some(fdt::record_element(self.id, &self.get(page)?.entries))
    }

    pub(super) fn take_changed(&mut self) -> Option<PageId> {
        self.changed.pop_first()
    }

    pub(super) fn len(&self) -> usize {
        self.pages.len()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::base::units::Rate;
    use crate::proto::sender::fdt::record_turns::RecordTurns;
    use crate::wire::Name;

    fn update(numbers: std::ops::RangeInclusive<u64>) -> RecordUpdate {
        let entry = |number| Entry {
            number,
            name: Name::new(b"file").unwrap(),
            size: 1,
            sha256: None,
            offered: Wall(number),
            ended: Wall(number),
            is_replaced: false,
        };
        RecordUpdate {
            id: Tag([1; 16]),
            last: *numbers.end(),
            ended: *numbers.end(),
            entries: numbers.map(entry).collect(),
        }
    }

    #[test]
    fn what_no_longer_fits_is_named_by_its_numbers_and_the_rest_takes_one_percent() {
        let mut pages = RecordPages::new(0);
        let mark = pages.update(&update(1..=MAX_PAGES as u64 + 5), |_| {});
        assert_eq!(mark.forgotten, 5);
        assert!(mark.forgotten_time >= Wall(5));
        let rate = Rate::Bits(8_000_000);
        let mut turns = RecordTurns::default();
        let sent: Vec<PageId> = (0..1_000_000)
            .filter_map(|millisecond| {
                turns.take_due(Duration::from_millis(millisecond), &pages, rate, 1000)
            })
            .collect();
        assert_eq!(sent.len(), 10_000);
        assert_eq!(BTreeSet::from_iter(sent).len(), MAX_PAGES);
    }
}
