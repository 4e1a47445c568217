//! When each page of a hot folder's record goes on one channel.

use std::collections::BTreeSet;
use std::time::Duration;

use super::page_id::PageId;
use super::record::RecordPages;
use crate::base::units::Rate;

/// Most outages are short, so every other turn goes to so many of the newest pages.
const NEWEST_PAGES: usize = 128;

/// A page that has changed goes after each of these times.
const FIRST_SENDS: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(150), Duration::from_millis(600)];

/// Beyond that, the pages take one byte in so many of the link, and all of them take at least this long.
const BYTES_PER_RECORD_BYTE: u64 = 100;
const MIN_CYCLE_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct RecordTurns {
    first_sends: BTreeSet<(Duration, PageId)>,
    turns: usize,
    next_turn: Duration,
}

impl RecordTurns {
    /// Plans the first sends of a page that has changed.
    pub(super) fn start(&mut self, now: Duration, page: PageId) {
        self.first_sends.extend(FIRST_SENDS.map(|delay| (now + delay, page)));
    }

    /// Returns the page that is due, if any is. Each takes `page_bytes` of a link that has this rate.
    pub(super) fn take_due(
        &mut self,
        now: Duration,
        pages: &RecordPages,
        rate: Rate,
        page_bytes: u64,
    ) -> Option<PageId> {
        if self.first_sends.first().is_some_and(|&(due, _)| due <= now) {
            return self.first_sends.pop_first().map(|(_, page)| page);
        }
        let count = pages.len();
        if count == 0 || now < self.next_turn {
            return None;
        }
        let pause =
            rate.time(BYTES_PER_RECORD_BYTE * page_bytes).max(MIN_CYCLE_TIME / count as u32);
        self.next_turn = now + pause;
        self.turns += 1;
        let age = match self.turns {
            turn if count <= 2 * NEWEST_PAGES => turn % count,
            turn if turn.is_multiple_of(2) => turn / 2 % NEWEST_PAGES,
            turn => NEWEST_PAGES + turn / 2 % (count - NEWEST_PAGES),
        };
        Some(pages.page_id(count - 1 - age))
    }

    /// When a page is next due.
    pub(super) fn due(&self, pages: &RecordPages) -> Duration {
        let next_turn = if pages.len() == 0 { Duration::MAX } else { self.next_turn };
        self.first_sends.first().map_or(next_turn, |&(due, _)| due.min(next_turn))
    }
}
