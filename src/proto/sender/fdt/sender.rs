//! Sending the FDT on one channel: a page goes at once when it changes, and is then [repeated](super::repeats).

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::Fdt;
use super::page_id::PageId;
use super::record_turns::RecordTurns;
use super::repeats::{Cycle, DATA_PER_CYCLE_BYTE, EarlyRepeats, Traffic};
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::proto::sender::profile::LINK_HEADERS;
use crate::proto::sender::settings::Policy;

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

pub(crate) struct FdtSender {
    /// These pages have changed since this channel last sent them.
    changed: BTreeSet<PageId>,
    early_repeats: EarlyRepeats,
    cycle: Cycle,
    record_turns: RecordTurns,
    /// These pages are to be repeated without pause before the session ends.
    final_repeats: Vec<PageId>,
    /// The packets of the page that is being sent.
    queue: VecDeque<FdtPacket>,
    /// When the page with the offer was last queued.
    last_offer: Option<Duration>,
    rng: fastrand::Rng,
}

impl FdtSender {
    pub(crate) fn new(policy: &Policy, seed: u64) -> Self {
        let idle_time =
            if policy.is_one_way_stream() { IDLE_STREAM_CYCLE_TIME } else { IDLE_CYCLE_TIME };
        Self {
            changed: BTreeSet::new(),
            early_repeats: EarlyRepeats::new(policy.sends_each_file_once()),
            cycle: Cycle::new(idle_time),
            record_turns: RecordTurns::default(),
            final_repeats: Vec::new(),
            queue: VecDeque::new(),
            last_offer: Some(Duration::ZERO),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// The rate to [poll](Self::poll) with for the cycle to take this many bits a second.
    pub(crate) fn rate_for_cycle_of(bits_per_second: u64) -> Rate {
        Rate::Bits(bits_per_second.saturating_mul(DATA_PER_CYCLE_BYTE))
    }

    pub(crate) fn handle_changed_page(&mut self, fdt: &Fdt, page: PageId) {
        self.changed.insert(page);
        // A channel whose links are down takes no pages, while those of a hot folder come and go.
        if self.changed.len() > 2 * fdt.pages.len() {
            self.changed.retain(|&page| fdt.pages.contains(page));
        }
    }

    /// Has the page with the offer go at the next chance.
    pub(crate) fn hasten_offer(&mut self) {
        self.last_offer = None;
    }

    /// Queues the page with the offer if it has not gone for `interval`. Returns how long it is until it is next due.
    pub(crate) fn repeat_offer(&mut self, now: Now, fdt: &mut Fdt, interval: Duration) -> Duration {
        let due = |last_offer: Option<Duration>| {
            last_offer.map_or(Duration::ZERO, |last| last.saturating_add(interval))
        };
        if now.elapsed >= due(self.last_offer) && !self.changed.contains(&PageId::FIRST) {
            if !fdt.has_announcements() {
                fdt.refresh_heartbeat();
            }
            self.enqueue(now, fdt, PageId::FIRST, true);
        }
        due(self.last_offer).saturating_sub(now.elapsed)
    }

    /// Queues the page with the offer, whatever else is waiting.
    pub(crate) fn queue_offer(&mut self, now: Now, fdt: &mut Fdt) {
        self.enqueue(now, fdt, PageId::FIRST, true);
    }

    /// Returns a packet that is queued already, and starts no other page.
    pub(crate) fn poll_queued(&mut self) -> Option<FdtPacket> {
        self.queue.pop_front()
    }

    /// Leaves the pages that have changed to the cycle.
    pub(crate) fn forget_changes(&mut self) {
        self.changed.clear();
    }

    pub(crate) fn has_early_repeats(&self) -> bool {
        !self.early_repeats.is_empty()
    }

    /// Whether the FDT says all that it will, and has been sent as often as is owed.
    pub(crate) fn is_final(&self, fdt: &Fdt) -> bool {
        fdt.is_final()
            && self.changed.is_empty()
            && self.final_repeats.is_empty()
            && self.queue.is_empty()
    }

    pub(crate) fn start_final_repeats(&mut self, fdt: &Fdt) {
        let mut pages: Vec<PageId> = fdt.pages.ids().collect();
        let cycles = if pages.len() > MANY_PAGES { FINAL_CYCLES / 2 } else { FINAL_CYCLES };
        self.final_repeats.clear();
        for _ in 0..cycles {
            // With no data between them, only their order keeps the pages out of step with a loss.
            self.rng.shuffle(&mut pages);
            self.final_repeats.extend(&pages);
        }
    }

    pub(crate) fn count_data(&mut self, link_bytes: u64) {
        self.early_repeats.budget.count_data(link_bytes);
        self.cycle.budget.count_data(link_bytes);
    }

    /// Returns the next packet, if one is due.
    pub(crate) fn poll(
        &mut self,
        now: Now,
        fdt: &mut Fdt,
        traffic: Traffic,
        rate: Rate,
    ) -> Option<FdtPacket> {
        let page_bytes = fdt.writer.packet_size() as u64 + LINK_HEADERS;
        while self.queue.is_empty() {
            if let Some(page) = self.changed.pop_first() {
                self.start_changed(now, fdt, page);
            } else if let Some(page) = self.early_repeats.take_due(now.elapsed, traffic) {
                let bytes = self.enqueue(now, fdt, page, true);
                self.early_repeats.budget.spend(now.elapsed, bytes, rate, &mut self.rng);
            } else if let Some(page) =
                self.record_turns.take_due(now.elapsed, &fdt.pages.record, rate, page_bytes)
            {
                self.enqueue(now, fdt, page, true);
            } else if let Some(page) = self.final_repeats.pop() {
                self.enqueue(now, fdt, page, true);
            } else {
                let page = self.cycle.take_due(now.elapsed, traffic, &fdt.pages, &mut self.rng)?;
                let bytes = self.enqueue(now, fdt, page, true);
                self.cycle.budget.spend(now.elapsed, bytes, rate, &mut self.rng);
            }
        }
        self.queue.pop_front()
    }

    fn start_changed(&mut self, now: Now, fdt: &mut Fdt, page: PageId) {
        if fdt.pages.record.contains(page) {
            self.record_turns.start(now.elapsed, page);
        } else {
            self.early_repeats.start(now.elapsed, page);
            self.enqueue(now, fdt, page, false);
        }
    }

    /// With no data to send, how long it is until a page may be due.
    pub(crate) fn idle_wait(&self, now: Duration, fdt: &Fdt) -> Duration {
        let next_repeat = self.early_repeats.idle_due().unwrap_or(Duration::MAX);
        let next_of_record = self.record_turns.due(&fdt.pages.record);
        let next_of_cycle = self.cycle.idle_due(now, &fdt.pages);
        next_repeat.min(next_of_record).min(next_of_cycle).saturating_sub(now).max(MIN_WAIT)
    }

    /// Queues the page's packets, if it is still there, and returns their bytes on the link.
    fn enqueue(&mut self, now: Now, fdt: &mut Fdt, page: PageId, is_repeat: bool) -> u64 {
        let Fdt { pages, writer, .. } = fdt;
        if !pages.contains(page) {
            return 0;
        }
        if page == PageId::FIRST {
            self.last_offer = Some(now.elapsed);
        }
        let mut packets = writer.packets(now.wall, pages, page);
        if !packets.is_empty() && !writer.is_signing(page) {
            pages.count_send(page);
        }
        if writer.is_compat() {
            packets.extend(writer.empty_file_packets(pages, page));
        } else if is_repeat {
            // A queue that overflows drops the last of several packets, so each is last in its turn.
            self.rng.shuffle(&mut packets);
        }
        let link_bytes = packets.iter().map(|packet| packet.len() as u64 + LINK_HEADERS).sum();
        self.queue.extend(packets.into_iter().map(|bytes| FdtPacket { bytes, is_repeat }));
        link_bytes
    }
}
