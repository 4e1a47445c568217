//! Which symbols go next: what receivers are known or have said to need, and otherwise the carousel.
//!
//! The carousel is what makes delivery independent of reports. It runs whenever no repair is pending,
//! and it gets half of the link if requests have kept it waiting for longer than honest ones could.

mod carousel;
mod cohort;
mod idle;
mod planned;
mod repair_queue;
mod request;
mod rounds;
mod sent_counts;
mod sent_packets;
mod span;

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::time::Duration;

use carousel::Carousel;
pub(crate) use cohort::INTERLEAVED_BLOCKS;
pub(crate) use idle::IdlePacer;
use planned::PlannedRepair;
use repair_queue::RepairQueue;
pub(crate) use request::RepairRequest;
use request::RequestReader;
use rounds::Rounds;
use sent_counts::SentCounts;
pub(crate) use sent_counts::{SPARE_SYMBOLS, SymbolLimit};
pub(crate) use sent_packets::{Departure, SentPackets};
pub(crate) use span::{BlockInSession, Span};

use super::BlockOrder;
use super::offer::{ObjectChange, Offer};
use super::settings::{Repair, Settings};
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::wire::{Sbn, Toi};

/// When the last pending repair is sent, the carousel waits this long for reports of what was lost. Starting
/// it means encoding blocks that nobody may need, just when receivers want the last few symbols.
const GRACE: Duration = Duration::from_millis(200);
/// Requests may keep the carousel waiting for this many times the offer's size, and this much more.
const PATIENCE_FACTOR: u64 = 3;
const PATIENCE_BYTES: u64 = 4 << 20;
/// Reading a request costs work for each block and each logged span. Requests get this much in a second,
/// which is a tenth of a core, and those beyond it are dropped.
const WORK_PER_SECOND: f64 = 1e6;
/// Going through this many entries costs as much as one block.
const ENTRIES_PER_WORK: usize = 16;
/// After a request has had to be dropped, the carousel stands in for it for this long.
const STAND_IN_TIME: Duration = Duration::from_secs(1);

/// For latecomers that send no reports, the indexes go again whenever the carousel has sent this many
/// times their bytes.
const CAROUSEL_BYTES_PER_INDEX_BYTE: u64 = 200;
/// With its margin, the shortest index takes about as much of the link as one of this length.
const MIN_INDEX_BYTES: u64 = 16 << 10;

pub(super) struct Schedule {
    counts: SentCounts,
    carousel: Carousel,
    /// With `--resend-for`, this has the objects that get further repair while the link would be idle.
    resent: Carousel,
    repair_queue: RepairQueue,
    planned: PlannedRepair,
    /// The indexes on offer, the sum of their lengths, and what the carousel has sent since they went.
    indexes: BTreeSet<Toi>,
    index_bytes: u64,
    bytes_since_indexes: u64,
    /// With `--repair`, nothing but the delta is sent of a file that has a basis.
    is_repair_limited: bool,
    /// The bytes of all the objects that have been offered as a delta.
    bytes_with_basis: u64,
    /// The objects that are left out for now, because their bytes cannot be read.
    unreadable: HashSet<Toi>,
    /// When the last span that was pending was chosen.
    last_repair: Option<Duration>,
    /// Until this time the carousel may not idle, because some request has been dropped.
    stands_in_until: Duration,
    /// How far the bytes for requests are ahead of the carousel's, since it last ran by itself.
    repair_lead: u64,
    /// The requests so far have used up the allowance for work until this time.
    work_done_until: Duration,
}

impl Schedule {
    pub(super) fn new(settings: &Settings, rate: Rate) -> Self {
        let policy = &settings.policy;
        Self {
            counts: SentCounts::new(settings),
            carousel: Carousel::new(Rounds::new(policy.coding.order, rate), settings.seed),
            resent: Carousel::new(Rounds::new(BlockOrder::Interleaved, rate), settings.seed)
                .without_limit(),
            repair_queue: RepairQueue::default(),
            planned: PlannedRepair::new(policy.repair.limit()),
            indexes: BTreeSet::new(),
            index_bytes: 0,
            bytes_with_basis: 0,
            bytes_since_indexes: 0,
            is_repair_limited: policy.repair != Repair::Endless,
            unreadable: HashSet::new(),
            last_repair: None,
            stands_in_until: Duration::ZERO,
            repair_lead: 0,
            work_done_until: Duration::ZERO,
        }
    }

    pub(super) fn handle_object_change(&mut self, change: &ObjectChange) {
        match *change {
            ObjectChange::Added { toi, oti, cohort, ref missing } => {
                self.add(toi, oti, cohort);
                if let Some(missing) = missing {
                    self.set_missing(toi, missing);
                }
            }
            ObjectChange::IndexAdded { toi, oti } => self.add_index(toi, oti),
            ObjectChange::Removed { toi, .. } => self.remove(toi),
            ObjectChange::Resumed(toi) => self.resume(toi),
            ObjectChange::MemberAdded { .. } | ObjectChange::Touched { .. } => {}
        }
    }

    /// Starts every object of the carousel again from its first symbol.
    pub(super) fn restart(&mut self) {
        for (toi, oti) in self.counts.objects() {
            if toi.indexed_object().is_none() && !self.unreadable.contains(&toi) {
                self.remove(toi);
                self.add(toi, oti, 0);
            }
        }
    }

    fn add(&mut self, toi: Toi, oti: Oti, cohort: u64) {
        if oti.blocks() > 0 {
            self.counts.add(toi, oti);
            self.carousel.add(toi, cohort);
        }
    }

    /// An index is no part of the carousel. It goes as repair, because source symbols that are never
    /// asked for would keep the offer from counting as sent.
    fn add_index(&mut self, toi: Toi, oti: Oti) {
        self.counts.add(toi, oti);
        for sbn in 0..oti.blocks() {
            self.counts.jump_to_repair(BlockInSession { toi, sbn: Sbn(sbn) });
        }
        self.planned.add_index(toi, &self.counts);
        self.indexes.insert(toi);
        self.index_bytes += oti.transfer_length().max(MIN_INDEX_BYTES);
    }

    /// Has these ranges of the object sent first, since receivers are taken to hold the rest.
    fn set_missing(&mut self, toi: Toi, missing: &[Range<u64>]) {
        let Some(oti) = self.counts.oti(toi) else { return };
        self.bytes_with_basis += oti.transfer_length();
        let unneeded = self.planned.add_missing(toi, &oti, missing);
        if self.is_repair_limited {
            self.carousel.remove(toi);
            for block in unneeded {
                self.counts.jump_to_repair(block);
            }
        }
    }

    fn remove(&mut self, toi: Toi) {
        // What was due for an object that is gone, such as a stream's segment, has had its use.
        let length = self.counts.oti(toi).map_or(0, |oti| oti.transfer_length());
        self.repair_lead = self.repair_lead.saturating_sub(PATIENCE_FACTOR * length);
        if self.indexes.remove(&toi) {
            self.index_bytes -= length.max(MIN_INDEX_BYTES);
        }
        // Plans for an object that is gone end at their turn.
        self.planned.resume(toi);
        self.unreadable.remove(&toi);
        self.counts.remove(toi);
        self.carousel.remove(toi);
        self.resent.remove(toi);
        self.repair_queue.remove_object(toi);
    }

    /// Counts a span as not sent after all.
    pub(super) fn take_back(&mut self, span: Span) {
        self.counts.take_back(span);
    }

    /// Leaves the object out until it is resumed.
    pub(super) fn pause(&mut self, toi: Toi) {
        self.unreadable.insert(toi);
        self.carousel.pause(toi);
        self.resent.pause(toi);
        self.planned.pause(toi);
        self.repair_queue.remove_object(toi);
    }

    fn resume(&mut self, toi: Toi) {
        if self.unreadable.remove(&toi) {
            self.carousel.resume(toi);
            self.resent.resume(toi);
            self.planned.resume(toi);
        }
    }

    pub(super) fn start_resending(&mut self, toi: Toi) {
        self.resent.add(toi, 0);
    }

    pub(super) fn stop_resending(&mut self, toi: Toi) {
        self.resent.pause(toi);
        self.resent.remove(toi);
    }

    pub(super) fn is_exhausted(&self, toi: Toi) -> bool {
        self.counts.is_exhausted(toi)
    }

    pub(super) fn has_unreadable(&self) -> bool {
        !self.unreadable.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        self.carousel.has_work() || self.resent.has_work() || !self.planned.is_empty()
    }

    pub(super) fn has_pending_repair(&self) -> bool {
        !self.repair_queue.is_empty()
    }

    /// Whether the last pending repair has just been sent, so that reports of what was lost are awaited.
    pub(super) fn is_awaiting_reports(&self, now: Duration) -> bool {
        self.repair_queue.is_empty()
            && self.has_repaired_within(now, GRACE)
            && !self.is_carousel_overdue()
    }

    pub(super) fn last_repair(&self) -> Option<Duration> {
        self.last_repair
    }

    fn has_repaired_within(&self, now: Duration, time: Duration) -> bool {
        self.last_repair.is_some_and(|last| now < last + time)
    }

    /// Whether the requests are all that receivers have asked for, and leave the carousel its due.
    pub(super) fn allows_idling(&self, now: Duration) -> bool {
        now >= self.stands_in_until && !self.is_carousel_overdue()
    }

    pub(super) fn bytes_with_basis(&self) -> u64 {
        self.bytes_with_basis
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.counts.unsent_bytes()
    }

    pub(super) fn link_bytes(&self, span: Span) -> u64 {
        self.counts.link_bytes(span)
    }

    pub(super) fn set_encoder_state(&mut self, real_rate: Rate, ready_repair: f64) {
        self.carousel.rounds_mut().set_rate(real_rate);
        self.carousel.rounds_mut().set_ready_repair(ready_repair);
    }

    pub(super) fn object_count(&self) -> usize {
        self.counts.object_count()
    }

    /// Drops what is pending for a receiver.
    pub(super) fn cancel_requests(&mut self, receiver: u64) {
        self.repair_queue.cancel(receiver);
    }

    /// Takes what one receiver needs.
    pub(super) fn handle_request(
        &mut self,
        now: Duration,
        request: &RepairRequest,
        offer: &Offer,
        sent_packets: &SentPackets,
        rate: Rate,
    ) {
        let has_time = self.work_done_until <= now + Duration::from_secs(1);
        let Some(in_flight) =
            has_time.then(|| sent_packets.sent_after(request.packet_number)).flatten()
        else {
            self.stands_in_until = now + STAND_IN_TIME;
            return;
        };
        let entries = self.repair_queue.cancel(request.receiver);
        let mut reader = RequestReader {
            now,
            request,
            offer,
            in_flight: in_flight.symbols,
            horizon_bytes: rate.bytes(request.lifetime).max(1),
            counts: &mut self.counts,
            repair_queue: &mut self.repair_queue,
            blocks_read: 0,
        };
        reader.read();
        let work = reader.blocks_read + in_flight.spans + entries / ENTRIES_PER_WORK;
        self.work_done_until =
            self.work_done_until.max(now) + Duration::from_secs_f64(work as f64 / WORK_PER_SECOND);
        for &toi in &self.unreadable {
            self.repair_queue.remove_object(toi);
        }
    }

    /// Returns the next span that is pending, unless none is or the carousel must have its turn.
    pub(super) fn next_requested_span(&mut self, now: Duration, max_bytes: usize) -> Option<Span> {
        if let Some(span) = self.planned.next_span(&mut self.counts, max_bytes) {
            return Some(span);
        }
        if self.is_carousel_overdue() {
            return None;
        }
        let span = self.repair_queue.next_span(now, &mut self.counts, max_bytes)?;
        self.last_repair = Some(now);
        self.repair_lead += self.counts.link_bytes(span);
        Some(span)
    }

    pub(super) fn next_carousel_span(&mut self, now: Duration, max_bytes: usize) -> Option<Span> {
        let span = self
            .carousel
            .next_span(&mut self.counts, max_bytes)
            .or_else(|| self.resent.next_span(&mut self.counts, max_bytes))?;
        self.repeat_indexes_if_due(self.counts.link_bytes(span));
        let runs_by_itself = self.repair_queue.is_empty() && !self.has_repaired_within(now, GRACE);
        self.repair_lead = if runs_by_itself {
            0
        } else {
            self.repair_lead.saturating_sub(self.counts.link_bytes(span))
        };
        Some(span)
    }

    fn repeat_indexes_if_due(&mut self, carousel_bytes: u64) {
        self.bytes_since_indexes += carousel_bytes;
        if self.bytes_since_indexes < CAROUSEL_BYTES_PER_INDEX_BYTE * self.index_bytes {
            return;
        }
        self.bytes_since_indexes = 0;
        for &toi in self.indexes.iter().filter(|toi| !self.unreadable.contains(toi)) {
            self.planned.add_index(toi, &self.counts);
        }
    }

    /// Whether requests have kept the carousel waiting for too long. Those of a forged report, or of a
    /// receiver that hears nothing, never end.
    fn is_carousel_overdue(&self) -> bool {
        self.has_work()
            && self.repair_lead > PATIENCE_FACTOR * self.counts.offered_bytes() + PATIENCE_BYTES
    }

    pub(super) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.carousel.lengthen_visit(&self.counts, symbols).unwrap_or(0)
    }
}
