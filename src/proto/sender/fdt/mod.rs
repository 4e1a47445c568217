//! Sending the FDT: a page goes at once when it changes, and is then [repeated](repeats).

mod pages;
mod record;
mod repeats;
mod writer;

use std::collections::VecDeque;
use std::time::Duration;

pub(crate) use pages::OutOfTois;
use pages::{OfferPlacement, PageId, Pages};
pub(super) use repeats::Traffic;
use repeats::{Cycle, EarlyRepeats};
pub(crate) use writer::SignatureRequest;
use writer::Writer;

use super::RecordUpdate;
use super::schedule::LINK_HEADERS;
use super::settings::Settings;
use crate::auth::Signature;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::wire::fdt::{ClockStep, FileEntry, FileInfo, OfferInfo};
use crate::wire::{InstanceId, Toi};

/// The last packets of a session are as likely to be lost as any, so all pages go this many times
/// before it ends. With more than `MANY_PAGES` that would take long, and they go half as often.
const FINAL_CYCLES: u32 = 8;
const MANY_PAGES: usize = 100;
/// With no data to send, one cycle starts at least this long after the last. A one-way stream may be
/// idle for months, and a receiver that joins it needs only the segments that are still to come.
const IDLE_CYCLE_TIME: Duration = Duration::from_millis(200);
const IDLE_STREAM_CYCLE_TIME: Duration = Duration::from_millis(500);
/// An idle sender waits at least this long, so that it never spins.
const MIN_WAIT: Duration = Duration::from_millis(1);

/// One packet of the FDT.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct FdtPacket {
    pub(crate) bytes: Vec<u8>,
    /// A packet of a new instance has to leave before the symbols that follow it. A repeat need not.
    pub(crate) is_repeat: bool,
}

pub(super) struct FdtSender {
    pages: Pages,
    writer: Writer,
    early_repeats: EarlyRepeats,
    cycle: Cycle,
    /// These pages are to be repeated without pause before the session ends.
    final_repeats: Vec<PageId>,
    /// The packets of the page that is being sent.
    queue: VecDeque<FdtPacket>,
    /// When the page with the offer was last queued.
    last_offer: Duration,
    /// What the last heartbeat said.
    last_heartbeat: Option<OfferInfo>,
    /// These pages have just got their signatures.
    signed: VecDeque<PageId>,
    rng: fastrand::Rng,
}

impl FdtSender {
    pub(super) fn new(settings: &Settings) -> Self {
        let writer = Writer::new(settings.clone());
        let policy = &settings.policy;
        let reports = policy.report_spread();
        // Other FLUTE software may not take packets that have no TOI.
        let has_acks = !policy.coding.is_compat();
        let offer = OfferInfo {
            reports,
            has_acks,
            wants_placed: policy.removes_sources(),
            ..OfferInfo::default()
        };
        let is_one_way_stream = policy.is_stream() && !policy.has_feedback();
        let placement =
            if is_one_way_stream { OfferPlacement::EveryPage } else { OfferPlacement::FirstPage };
        Self {
            pages: Pages::new(writer.room_for_entries(), offer, placement),
            writer,
            early_repeats: EarlyRepeats::new(policy.sends_each_file_once()),
            cycle: Cycle::new(if is_one_way_stream {
                IDLE_STREAM_CYCLE_TIME
            } else {
                IDLE_CYCLE_TIME
            }),
            final_repeats: Vec::new(),
            queue: VecDeque::new(),
            last_offer: Duration::ZERO,
            last_heartbeat: None,
            signed: VecDeque::new(),
            rng: fastrand::Rng::with_seed(settings.seed),
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        self.pages.amend_offer(|offer| offer.reports = settings.policy.report_spread());
        if self.writer.follow(settings) {
            self.pages.mark_all_changed();
        }
    }

    pub(super) fn poll_request(&mut self) -> Option<SignatureRequest> {
        self.writer.poll_request()
    }

    pub(super) fn handle_signature(&mut self, instance: InstanceId, signature: Signature) {
        self.signed.extend(self.writer.handle_signature(instance, signature));
    }

    pub(super) fn awaits_signature(&self) -> bool {
        self.writer.awaits_signature()
    }

    pub(super) fn set_paused(&mut self, is_paused: bool) {
        self.pages.amend_offer(|offer| offer.is_paused = is_paused);
        self.writer.invalidate(PageId::FIRST);
    }

    /// In a pause, returns a packet of the page with the offer if that `is_due` or has begun.
    pub(super) fn poll_in_pause(&mut self, now: Now, is_due: bool) -> Option<FdtPacket> {
        if is_due {
            self.enqueue(now, PageId::FIRST, true);
        }
        self.queue.pop_front()
    }

    pub(super) fn add(&mut self, entry: FileEntry) -> Result<Toi, OutOfTois> {
        self.pages.add(entry)
    }

    pub(super) fn reserve_members(&mut self, count: u32) -> Result<Toi, OutOfTois> {
        self.pages.reserve_members(count)
    }

    pub(super) fn amend(&mut self, toi: Toi, change: impl FnOnce(&mut FileInfo)) {
        self.pages.amend(toi, change);
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        if let Some(page) = self.pages.remove(toi) {
            if self.pages.contains(page) {
                self.writer.invalidate(page);
            } else {
                self.writer.forget(page);
            }
            self.writer.invalidate(PageId::FIRST);
        }
    }

    pub(super) fn set_whole(&mut self, is_whole: bool) {
        self.pages.set_whole(is_whole);
    }

    pub(super) fn set_one_file(&mut self, is_one_file: bool) {
        self.pages.amend_offer(|offer| offer.is_one_file = is_one_file);
    }

    pub(super) fn set_omitted(&mut self, files: u64) {
        self.pages.set_omitted(files);
    }

    pub(super) fn update_record(&mut self, update: &RecordUpdate) {
        let mark = self.pages.record.update(update, |page| self.writer.forget(page));
        self.pages.amend_offer(|offer| offer.record = Some(mark));
    }

    /// Whether the object's entry has been sent so often that no receiver of its symbols lacks it.
    pub(super) fn is_safe(&self, toi: Toi) -> bool {
        self.pages.sends(toi) >= repeats::SAFE_SENDS
    }

    pub(super) fn set_report_rate(&mut self, rate: u64) {
        self.pages.amend_offer(|offer| offer.report_rate = Some(rate));
    }

    pub(super) fn set_clock_step(&mut self, step: ClockStep) {
        self.writer.set_clock_step(step);
    }

    pub(super) fn revision(&self) -> u64 {
        self.pages.revision()
    }

    /// The rate to [poll](Self::poll) with for the cycle to take this many bits a second.
    pub(super) fn rate_for_cycle_of(bits_per_second: u64) -> Rate {
        Rate::Bits(bits_per_second * repeats::DATA_PER_CYCLE_BYTE)
    }

    /// Repeats the page with the offer if it has not gone for `interval`. Returns how long it is
    /// until it is next due.
    pub(super) fn repeat_offer_page(&mut self, now: Now, interval: Duration) -> Duration {
        if !self.pages.has_announcements() {
            return Duration::MAX;
        }
        if now.elapsed >= self.last_offer + interval && !self.pages.has_changed(PageId::FIRST) {
            self.enqueue(now, PageId::FIRST, true);
        }
        (self.last_offer + interval).saturating_sub(now.elapsed)
    }

    /// With nothing on offer, says so if nothing has been said for `interval`. Returns how long it is
    /// until that is next due.
    pub(super) fn send_heartbeat(&mut self, now: Now, interval: Duration) -> Duration {
        if self.pages.has_announcements() {
            return Duration::MAX;
        }
        if now.elapsed >= self.last_offer + interval {
            // Until receivers have been told of some file, a change of the offer outdates no instance.
            let offer = self.pages.offer(PageId::FIRST);
            if offer != self.last_heartbeat {
                self.writer.invalidate(PageId::FIRST);
            }
            self.last_heartbeat = offer;
            self.enqueue(now, PageId::FIRST, true);
        }
        (self.last_offer + interval).saturating_sub(now.elapsed)
    }

    pub(super) fn has_only_omissions(&self) -> bool {
        self.pages.has_only_omissions()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.pages.is_whole()
    }

    /// Has every page sent as if it had just changed.
    pub(super) fn send_anew(&mut self) {
        self.pages.mark_all_changed();
    }

    fn has_unsent_signatures(&self) -> bool {
        self.awaits_signature() || !self.signed.is_empty()
    }

    pub(super) fn has_early_repeats(&self) -> bool {
        !self.early_repeats.is_empty()
    }

    /// Whether the FDT says all that it will, and has been sent as often as is owed.
    pub(super) fn is_final(&self) -> bool {
        self.pages.are_final()
            && !self.has_unsent_signatures()
            && self.final_repeats.is_empty()
            && self.queue.is_empty()
    }

    pub(super) fn cycle_time(&self, rate: Rate) -> Duration {
        Cycle::time(self.writer.link_bytes(&self.pages), rate)
    }

    pub(super) fn start_final_repeats(&mut self) {
        let mut pages: Vec<PageId> = self.pages.ids().collect();
        let cycles = if pages.len() > MANY_PAGES { FINAL_CYCLES / 2 } else { FINAL_CYCLES };
        self.final_repeats.clear();
        for _ in 0..cycles {
            // With no data between them, only their order keeps the pages out of step with a loss.
            self.rng.shuffle(&mut pages);
            self.final_repeats.extend(&pages);
        }
    }

    pub(super) fn count_data(&mut self, link_bytes: u64) {
        self.early_repeats.budget.count_data(link_bytes);
        self.cycle.budget.count_data(link_bytes);
    }

    /// Returns the next packet, if one is due.
    pub(super) fn poll(&mut self, now: Now, traffic: Traffic, rate: Rate) -> Option<FdtPacket> {
        while self.queue.is_empty() {
            if let Some(page) = self.pages.take_changed() {
                self.writer.invalidate(page);
                self.early_repeats.start(now.elapsed, page);
                self.enqueue(now, page, false);
            } else if let Some(page) = self.signed.pop_front() {
                self.early_repeats.start(now.elapsed, page);
                self.enqueue(now, page, false);
            } else if let Some(page) = self.early_repeats.take_due(now.elapsed, traffic) {
                let bytes = self.enqueue(now, page, true);
                self.early_repeats.budget.spend(now.elapsed, bytes, rate, &mut self.rng);
            } else if let Some(page) = self.pages.record.take_due(
                now.elapsed,
                rate,
                self.writer.packet_size() as u64 + LINK_HEADERS,
            ) {
                self.enqueue(now, page, true);
            } else if let Some(page) = self.final_repeats.pop() {
                self.enqueue(now, page, true);
            } else {
                let page = self.cycle.take_due(now.elapsed, traffic, &self.pages, &mut self.rng)?;
                let bytes = self.enqueue(now, page, true);
                self.cycle.budget.spend(now.elapsed, bytes, rate, &mut self.rng);
            }
        }
        self.queue.pop_front()
    }

    /// With no data to send, how long it is until a page may be due.
    pub(super) fn idle_wait(&self, now: Duration) -> Duration {
        let next_repeat =
            self.early_repeats.idle_due().unwrap_or(Duration::MAX).min(self.pages.record.due());
        next_repeat.min(self.cycle.idle_due(now, &self.pages)).saturating_sub(now).max(MIN_WAIT)
    }

    /// Queues the page's packets, if it is still there, and returns their bytes on the link.
    fn enqueue(&mut self, now: Now, page: PageId, is_repeat: bool) -> u64 {
        if !self.pages.contains(page) {
            return 0;
        }
        if page == PageId::FIRST {
            self.last_offer = now.elapsed;
        }
        let mut packets = self.writer.packets(now.wall, &self.pages, page);
        if !packets.is_empty() && !self.writer.is_signing(page) {
            self.pages.count_send(page);
        }

        if self.writer.is_compat() {
            packets.extend(self.writer.empty_file_packets(&self.pages, page));
        } else if is_repeat {
            // A queue that overflows drops the last of several packets, so each is last in its turn.
            self.rng.shuffle(&mut packets);
        }
        let link_bytes = packets.iter().map(|packet| packet.len() as u64 + LINK_HEADERS).sum();
        self.queue.extend(packets.into_iter().map(|bytes| FdtPacket { bytes, is_repeat }));
        link_bytes
    }
}
