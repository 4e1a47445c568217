//! Which symbols go next: what receivers are known or have said to need, and otherwise the carousel.
//!
//! The carousel is what makes delivery independent of reports. It runs whenever nothing is owed, and
//! it gets half of the link if debts have kept it waiting for longer than honest ones could.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::time::Duration;

use super::carousel::Carousel;
use super::claims::{Claim, ClaimReader};
use super::debts::Debts;
use super::known_needs::KnownNeeds;
use super::rounds::Rounds;
use super::sent_counts::SentCounts;
use super::settings::Settings;
use super::span::{BlockInSession, Span};
use super::span_log::SpanLog;
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::{Sbn, Toi};

/// When the last debt is paid, the carousel waits this long for reports of what was lost. Starting
/// it means encoding blocks that nobody may need, just when receivers want their top-ups.
const GRACE: Duration = Duration::from_millis(200);
/// Debts may keep the carousel waiting for this many times the offer's size, and this much more.
const PATIENCE_FACTOR: u64 = 3;
const PATIENCE_BYTES: u64 = 4 << 20;
/// Reading a claim costs work for each block and each logged span. Claims get this much in a second,
/// which is a tenth of a core, and those beyond it are dropped.
const WORK_PER_SECOND: f64 = 1e6;
/// Going through this many accounts costs as much as one block.
const ACCOUNTS_PER_WORK: usize = 16;
/// After a claim has had to be dropped, the carousel stands in for it for this long.
const STAND_IN_TIME: Duration = Duration::from_secs(1);

/// For latecomers that send no reports, the indexes go again whenever the carousel has sent this many
/// times their bytes.
const CAROUSEL_BYTES_PER_INDEX_BYTE: u64 = 200;
/// With its margin, the shortest index takes about as much of the link as one of this length.
const MIN_INDEX_BYTES: u64 = 16 << 10;

pub(super) struct Schedule {
    counts: SentCounts,
    carousel: Carousel,
    debts: Debts,
    known_needs: KnownNeeds,
    /// The indexes on offer, the sum of their lengths, and what the carousel has sent since they went.
    indexes: BTreeSet<Toi>,
    index_bytes: u64,
    bytes_since_indexes: u64,
    /// With `--repair`, nothing but the difference is sent of a file that has an old version.
    is_bounded: bool,
    /// The bytes of all the objects that have been offered as a difference.
    bytes_with_old_versions: u64,

    /// Only a sender that steers by reports keeps a log.
    log: Option<SpanLog>,
    /// The objects that are left out for now, because their bytes cannot be read.
    paused: HashSet<Toi>,
    /// When the last span that was owed was chosen.
    last_payment: Option<Duration>,
    /// Until this time the carousel may not rest, because some claim has been dropped.
    stands_in_until: Duration,
    /// How far the bytes for debts are ahead of the carousel's, since it last ran by itself.
    debt_lead: u64,
    /// The claims so far have used up the allowance for work until this time.
    work_done_until: Duration,
}

impl Schedule {
    pub(super) fn new(settings: &Settings, rate: Rate, seed: u64) -> Self {
        Self {
            counts: SentCounts::new(settings),
            carousel: Carousel::new(Rounds::new(settings.order, rate), seed),
            debts: Debts::default(),
            known_needs: KnownNeeds::new(settings.repair),
            indexes: BTreeSet::new(),
            index_bytes: 0,
            bytes_with_old_versions: 0,
            bytes_since_indexes: 0,
            is_bounded: settings.repair.is_some(),
            log: settings.is_steered.then(SpanLog::default),
            paused: HashSet::new(),
            last_payment: None,
            stands_in_until: Duration::ZERO,
            debt_lead: 0,
            work_done_until: Duration::ZERO,
        }
    }

    pub(super) fn add(&mut self, toi: Toi, oti: Oti, cohort: u64) {
        if oti.blocks() > 0 {
            self.counts.add(toi, oti);
            self.carousel.add(toi, cohort);
        }
    }

    /// An index is no part of the carousel. It goes as repair, because source symbols that are never
    /// asked for would keep the offer from counting as sent.
    pub(super) fn add_index(&mut self, toi: Toi, oti: Oti) {
        self.counts.add(toi, oti);
        for sbn in 0..oti.blocks() {
            self.counts.jump_to_repair(BlockInSession { toi, sbn: Sbn(sbn) });
        }
        self.known_needs.add_index(toi, &self.counts);
        self.indexes.insert(toi);
        self.index_bytes += oti.transfer_length().max(MIN_INDEX_BYTES);
    }

    /// Has these ranges of the object sent first, since receivers are taken to hold the rest.
    pub(super) fn set_lacking(&mut self, toi: Toi, lacking: &[Range<u64>]) {
        let Some(oti) = self.counts.oti(toi) else { return };
        self.bytes_with_old_versions += oti.transfer_length();
        let unneeded = self.known_needs.add_lacking(toi, &oti, lacking);
        if self.is_bounded {
            self.carousel.remove(toi);
            for block in unneeded {
                self.counts.jump_to_repair(block);
            }
        }
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        // What was owed for an object that is gone, such as a stream's segment, has had its use.
        let length = self.counts.oti(toi).map_or(0, |oti| oti.transfer_length());
        self.debt_lead = self.debt_lead.saturating_sub(PATIENCE_FACTOR * length);
        if self.indexes.remove(&toi) {
            self.index_bytes -= length.max(MIN_INDEX_BYTES);
        }
        // Errands for an object that is gone end at their turn.
        self.known_needs.resume(toi);
        self.paused.remove(&toi);
        self.counts.remove(toi);
        self.carousel.remove(toi);
        self.debts.remove_object(toi);
    }

    /// Takes back the last span, which could not be sent, and leaves its object out for now.
    pub(super) fn pause(&mut self, span: Span) {
        let toi = span.block.toi;
        self.counts.take_back(span);
        if let Some(log) = &mut self.log {
            log.take_back();
        }
        self.paused.insert(toi);
        self.carousel.pause(toi);
        self.known_needs.pause(toi);
        self.debts.remove_object(toi);
    }

    pub(super) fn resume(&mut self, toi: Toi) {
        if self.paused.remove(&toi) {
            self.carousel.resume(toi);
            self.known_needs.resume(toi);
        }
    }

    pub(super) fn offers(&self, toi: Toi) -> bool {
        self.counts.oti(toi).is_some()
    }

    pub(super) fn is_exhausted(&self, toi: Toi) -> bool {
        self.counts.is_exhausted(toi)
    }

    pub(super) fn has_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        self.carousel.has_work() || !self.known_needs.is_empty()
    }

    pub(super) fn has_debts(&self) -> bool {
        !self.debts.is_empty()
    }

    /// Whether the last debt has just been paid, so that reports of what was lost are awaited.
    pub(super) fn is_awaiting_reports(&self, now: Duration) -> bool {
        self.debts.is_empty() && self.has_paid_within(now, GRACE) && !self.is_carousel_overdue()
    }

    pub(super) fn last_payment(&self) -> Option<Duration> {
        self.last_payment
    }

    fn has_paid_within(&self, now: Duration, time: Duration) -> bool {
        self.last_payment.is_some_and(|last| now < last + time)
    }

    /// Whether the debts are all that receivers have asked for, and leave the carousel its due.
    pub(super) fn allows_rest(&self, now: Duration) -> bool {
        now >= self.stands_in_until && !self.is_carousel_overdue()
    }

    pub(super) fn bytes_with_old_versions(&self) -> u64 {
        self.bytes_with_old_versions
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.counts.unsent_bytes()
    }

    pub(super) fn link_bytes(&self, span: Span) -> u64 {
        self.counts.link_bytes(span)
    }

    pub(super) fn set_rate(&mut self, rate: Rate) {
        self.carousel.rounds_mut().set_rate(rate);
    }

    pub(super) fn set_ready_repair(&mut self, share: f64) {
        self.carousel.rounds_mut().set_ready_repair(share);
    }

    /// Counts a packet that carries no symbol of an object, since it has a sequence number too.
    pub(super) fn count_other_packet(&mut self) {
        if let Some(log) = &mut self.log {
            log.add_other_packet();
        }
    }

    /// Takes what one receiver needs.
    pub(super) fn add_claim(&mut self, now: Duration, claim: &Claim, rate: Rate) {
        let has_time = self.work_done_until <= now + Duration::from_secs(1);
        let log = self.log.as_ref().filter(|_| has_time);
        let Some(in_flight) = log.and_then(|log| log.sent_after(claim.sequence)) else {
            self.stands_in_until = now + STAND_IN_TIME;
            return;
        };
        let accounts = self.debts.cancel(claim.receiver);
        let mut reader = ClaimReader {
            now,
            claim,
            in_flight: in_flight.symbols,
            horizon_bytes: rate.bytes(claim.lifetime).max(1),
            counts: &mut self.counts,
            debts: &mut self.debts,
            blocks_read: 0,
        };
        reader.read();
        let work = reader.blocks_read + in_flight.spans + accounts / ACCOUNTS_PER_WORK;
        self.work_done_until =
            self.work_done_until.max(now) + Duration::from_secs_f64(work as f64 / WORK_PER_SECOND);
        for &toi in &self.paused {
            self.debts.remove_object(toi);
        }
    }

    /// Returns the next span that is owed, unless none is or the carousel must have its turn.
    pub(super) fn next_needed_span(&mut self, now: Duration, max_bytes: usize) -> Option<Span> {
        if let Some(span) = self.known_needs.next_span(&mut self.counts, max_bytes) {
            return Some(self.logged(span));
        }
        if self.is_carousel_overdue() {
            return None;
        }
        let span = self.debts.next_span(now, &mut self.counts, max_bytes)?;
        self.last_payment = Some(now);
        self.debt_lead += self.counts.link_bytes(span);
        Some(self.logged(span))
    }

    pub(super) fn next_carousel_span(&mut self, now: Duration, max_bytes: usize) -> Option<Span> {
        let span = self.carousel.next_span(&mut self.counts, max_bytes)?;
        self.repeat_indexes_if_due(self.counts.link_bytes(span));
        let runs_by_itself = self.debts.is_empty() && !self.has_paid_within(now, GRACE);
        self.debt_lead = if runs_by_itself {
            0
        } else {
            self.debt_lead.saturating_sub(self.counts.link_bytes(span))
        };
        Some(self.logged(span))
    }

    fn repeat_indexes_if_due(&mut self, carousel_bytes: u64) {
        self.bytes_since_indexes += carousel_bytes;
        if self.bytes_since_indexes < CAROUSEL_BYTES_PER_INDEX_BYTE * self.index_bytes {
            return;
        }
        self.bytes_since_indexes = 0;
        for &toi in self.indexes.iter().filter(|toi| !self.paused.contains(toi)) {
            self.known_needs.add_index(toi, &self.counts);
        }
    }

    /// Whether debts have gone on for so long that they may never end, as a forged or a deaf
    /// receiver's would not.
    fn is_carousel_overdue(&self) -> bool {
        self.has_work()
            && self.debt_lead > PATIENCE_FACTOR * self.counts.offered_bytes() + PATIENCE_BYTES
    }

    fn logged(&mut self, span: Span) -> Span {
        if let Some(log) = &mut self.log {
            log.add(span);
        }
        span
    }

    pub(super) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.carousel.lengthen_visit(&self.counts, symbols).unwrap_or(0)
    }
}
