//! When the FDT's pages are repeated.
//!
//! A page that has changed has a few *early repeats* soon after, in case it was lost. Beside that, all
//! pages go in a *cycle* for as long as the session lasts, for receivers that join later. Every
//! pause is partly random, so that no periodic loss can stay in step with the repeats.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::page_id::PageId;
use super::pages::Pages;
use crate::base::units::Rate;

/// A changed page is repeated after each of these pauses.
const EARLY_REPEAT_PAUSES: [Duration; SAFE_SENDS as usize - 1] = [
    Duration::from_millis(5),
    Duration::from_millis(20),
    Duration::from_millis(80),
    Duration::from_millis(250),
    Duration::from_millis(60),
    Duration::from_millis(60),
    Duration::from_millis(60),
];

/// Where a page will go on being sent, so many of those are enough.
const USUAL_EARLY_REPEATS: usize = 4;

/// An entry that has been sent this often is as safe as its symbols. At 15% loss, one in four million is lost.
pub(crate) const SAFE_SENDS: u32 = 8;

/// This many bytes of data must pass for each byte of an early repeat, and for each byte of the cycle.
const DATA_PER_EARLY_REPEAT_BYTE: u64 = 10;
pub(super) const DATA_PER_CYCLE_BYTE: u64 = 50;
/// One cycle starts at least this long after the last while there is data to send.
const CYCLE_TIME: Duration = Duration::from_millis(50);
/// With nothing to say, the sender looks again after this long.
const SILENT_PAUSE: Duration = Duration::from_secs(1);

/// Whether the sender has symbols to send, which decides how the FDT's share is measured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Traffic {
    Data,
    Idle,
}

/// Keeps one kind of repeat to its share of the link. Each has its own, so none starves another.
pub(super) struct Budget {
    data_per_byte: u64,
    /// The next repeat waits until this much more data has passed, or without data until this time.
    data_owed: u64,
    idle_until: Duration,
}

impl Budget {
    fn new(data_per_byte: u64) -> Self {
        Self { data_per_byte, data_owed: 0, idle_until: Duration::ZERO }
    }

    fn allows(&self, now: Duration, traffic: Traffic) -> bool {
        match traffic {
            Traffic::Data => self.data_owed == 0,
            Traffic::Idle => now >= self.idle_until,
        }
    }

    pub(super) fn spend(&mut self, now: Duration, bytes: u64, rate: Rate, rng: &mut fastrand::Rng) {
        let mean = bytes * self.data_per_byte;
        self.data_owed = rng.u64(mean - mean / 4..=mean + mean / 4);
        self.idle_until = now + rate.time(self.data_owed);
    }

    pub(super) fn count_data(&mut self, bytes: u64) {
        self.data_owed = self.data_owed.saturating_sub(bytes);
    }
}

pub(super) struct EarlyRepeats {
    /// Each page has at most one early repeat planned, which is in both of these.
    by_time: BTreeSet<EarlyRepeat>,
    by_page: BTreeMap<PageId, EarlyRepeat>,
    pauses: &'static [Duration],
    pub(super) budget: Budget,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct EarlyRepeat {
    due: Duration,
    page: PageId,
    /// This indexes `EARLY_REPEAT_PAUSES`.
    number: usize,
}

impl EarlyRepeats {
    pub(super) fn new(sends_each_file_once: bool) -> Self {
        Self {
            pauses: if sends_each_file_once {
                &EARLY_REPEAT_PAUSES
            } else {
                &EARLY_REPEAT_PAUSES[..USUAL_EARLY_REPEATS]
            },
            by_time: BTreeSet::new(),
            by_page: BTreeMap::new(),
            budget: Budget::new(DATA_PER_EARLY_REPEAT_BYTE),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_time.is_empty()
    }

    /// Plans the first early repeat of a page that has just been sent anew.
    pub(super) fn start(&mut self, now: Duration, page: PageId) {
        self.plan(now, page, 0);
    }

    fn plan(&mut self, now: Duration, page: PageId, number: usize) {
        if let Some(earlier) = self.by_page.remove(&page) {
            self.by_time.remove(&earlier);
        }
        if let Some(&pause) = self.pauses.get(number) {
            let repeat = EarlyRepeat { due: now + pause, page, number };
            self.by_time.insert(repeat);
            self.by_page.insert(page, repeat);
        }
    }

    /// Returns the page whose early repeat is due, if any is.
    pub(super) fn take_due(&mut self, now: Duration, traffic: Traffic) -> Option<PageId> {
        let repeat = *self.by_time.first()?;
        if now < repeat.due || !self.budget.allows(now, traffic) {
            return None;
        }
        self.plan(now, repeat.page, repeat.number + 1);
        Some(repeat.page)
    }

    /// When the next early repeat is due if no data is sent.
    pub(super) fn idle_due(&self) -> Option<Duration> {
        self.by_time.first().map(|repeat| repeat.due.max(self.budget.idle_until))
    }
}

pub(super) struct Cycle {
    /// With no data to send, one cycle starts at least this long after the last.
    idle_time: Duration,
    last_page: Option<PageId>,
    started: Duration,
    /// The time until the next cycle is lengthened by this factor.
    stretch: f64,
    pub(super) budget: Budget,
}

impl Cycle {
    pub(super) fn new(idle_time: Duration) -> Self {
        Self {
            idle_time,
            last_page: None,
            started: Duration::ZERO,
            stretch: 1.0,
            budget: Budget::new(DATA_PER_CYCLE_BYTE),
        }
    }

    /// About how long a cycle takes whose pages have so many bytes on the link.
    pub(super) fn time(link_bytes: u64, rate: Rate) -> Duration {
        rate.time(link_bytes * (DATA_PER_CYCLE_BYTE + 1)).max(CYCLE_TIME)
    }

    /// Returns the page whose turn it is, if one is due.
    pub(super) fn take_due(
        &mut self,
        now: Duration,
        traffic: Traffic,
        pages: &Pages,
        rng: &mut fastrand::Rng,
    ) -> Option<PageId> {
        if !self.budget.allows(now, traffic) || !pages.has_announcements() {
            return None;
        }
        let page = match self.next_page(pages) {
            Some(page) => page,
            None if now < self.next_start(traffic) => return None,
            None => {
                self.started = now;
                self.stretch = 1.0 + rng.f64() / 2.0;
                PageId::FIRST
            }
        };
        self.last_page = Some(page);
        Some(page)
    }

    /// When the next page is due if no data is sent.
    pub(super) fn idle_due(&self, now: Duration, pages: &Pages) -> Duration {
        if !pages.has_announcements() {
            now + SILENT_PAUSE
        } else if self.next_page(pages).is_some() {
            self.budget.idle_until
        } else {
            self.budget.idle_until.max(self.next_start(Traffic::Idle))
        }
    }

    /// Returns nothing between two cycles.
    fn next_page(&self, pages: &Pages) -> Option<PageId> {
        pages.after(self.last_page?)
    }

    fn next_start(&self, traffic: Traffic) -> Duration {
        let time = if traffic == Traffic::Data { CYCLE_TIME } else { self.idle_time };
        self.started + time.mul_f64(self.stretch)
    }
}
