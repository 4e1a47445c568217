//! Which symbols go next: what receivers have said that they need, and otherwise the carousel.
//!
//! The carousel is what makes delivery independent of reports. It runs whenever nothing is owed, and
//! it gets half of the link if debts have kept it waiting for longer than honest ones could.

use std::collections::HashSet;
use std::time::Duration;

use super::carousel::Carousel;
use super::claims::{Claim, ClaimReader};
use super::debts::Debts;
use super::rounds::Rounds;
use super::sent_counts::SentCounts;
use super::settings::Settings;
use super::span::Span;
use super::span_log::SpanLog;
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::Toi;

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

pub(super) struct Schedule {
    counts: SentCounts,
    carousel: Carousel,
    debts: Debts,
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
            counts: if settings.is_stream {
                SentCounts::for_stream(settings.repair)
            } else {
                SentCounts::new(settings.repair)
            },
            carousel: Carousel::new(Rounds::new(settings.order, rate), seed),
            debts: Debts::default(),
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

    pub(super) fn remove(&mut self, toi: Toi) {
        // What was owed for an object that is gone, such as a stream's segment, has had its use.
        let length = self.counts.oti(toi).map_or(0, |oti| oti.transfer_length());
        self.debt_lead = self.debt_lead.saturating_sub(PATIENCE_FACTOR * length);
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
        self.debts.remove_object(toi);
    }

    pub(super) fn resume(&mut self, toi: Toi) {
        if self.paused.remove(&toi) {
            self.carousel.resume(toi);
        }
    }

    pub(super) fn is_exhausted(&self, toi: Toi) -> bool {
        self.counts.is_exhausted(toi)
    }

    pub(super) fn has_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        self.carousel.has_work()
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
        let runs_by_itself = self.debts.is_empty() && !self.has_paid_within(now, GRACE);
        self.debt_lead = if runs_by_itself {
            0
        } else {
            self.debt_lead.saturating_sub(self.counts.link_bytes(span))
        };
        Some(self.logged(span))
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
