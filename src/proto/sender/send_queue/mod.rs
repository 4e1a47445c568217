//! The packets of one channel that are made and have yet to leave, or may have to leave again.
//!
//! The queue is apart from the [`Sender`](super::Sender), so that another thread can pace packets out
//! while one reads and encodes. Each link has a [`cursor`] of its own. So one that is down holds up no
//! other, and goes on from where it was when it is back.

mod batch;
mod cursor;
mod pacer;
mod set;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use batch::{Batch, Burst};
use cursor::Cursor;
use pacer::Pacer;
#[cfg(any(test, fuzzing))]
pub(crate) use set::Outgoing;
pub(crate) use set::{Hop, SendQueues};

use super::schedule::Departure;
use super::settings::{RatePolicy, Repair, Settings};
use crate::base::Role;
use crate::base::units::Rate;

/// Packets are made this far ahead of the link, which rides out a slow read or an encode.
const QUEUE_TIME: Duration = Duration::from_millis(72);
const MAX_QUEUED_BYTES: u64 = 8 << 20;
/// When a cut of the rate leaves packets that would wait for longer than this, they are taken back.
const MAX_QUEUE_TIME: Duration = Duration::from_millis(250);
const FEW_PACKETS: u64 = 8;
/// The most that is kept for links that are down, or in case one is: 5 s at the default rate.
const MAX_KEPT_BYTES: usize = 32 << 20;
/// A burst is what the link carries in this time, so that a cheap switch can take it.
const BURST_TIME: Duration = Duration::from_millis(1);
/// How late a driver may notice that the carrier is gone. Many poll the hardware once a second.
const DETECTION_TIME: Duration = Duration::from_millis(1500);
/// How long a command that is meant to end waits for a link, unless it has a duration. It is time
/// enough to move a cable and for the port to come up.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct SendQueue {
    entries: VecDeque<QueuedBatch>,
    /// The memory that the entries hold.
    kept_bytes: usize,
    /// The packets up to this one are no longer kept.
    dropped: u64,
    /// The bytes of all packets so far, without their overhead.
    pushed_bytes: u64,
    cursors: Vec<Cursor>,
    rate: Rate,
    pacer: Pacer,
    /// Each packet has this many bytes of headers below it on the link.
    overhead: usize,
    totals: SentTotals,
    /// The time that the rate has allowed for the packets so far.
    busy_time: Duration,
    /// The sender has yet to take these.
    departures: Vec<Departure>,
    /// Whether the sender has had nothing to send since the last batch.
    is_idle: bool,
    is_closed: bool,
    /// How long a link is waited for. Without a time, it is for as long as the run lasts.
    patience: Option<Duration>,
    /// Whether a packet that a dying link may have swallowed counts as missed. Files are removed on
    /// the strength of that.
    is_strict: bool,
    /// Whether reports make up for all that a link misses. One that comes back then goes on with the
    /// newest packets, since old ones would look to its receivers' controllers like a full queue.
    skips_when_back: bool,
}

struct QueuedBatch {
    batch: Arc<Batch>,
    /// The numbers of its packets. Some at its end may have been taken back.
    numbers: Range<u64>,
    /// The bytes of all packets before it.
    offset: u64,
    /// Whether a link that misses it has missed something that endless repair does not make up for.
    is_essential: bool,
}

/// What a check of a link has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct LinkCheck {
    pub(crate) is_up: bool,
    /// Whether all that its socket has taken since the last check has left.
    pub(crate) has_carried: bool,
}

impl LinkCheck {
    pub(crate) const WORKING: Self = Self { is_up: true, has_carried: true };
}

/// The next burst of one link.
struct LinkBurst {
    link: usize,
    batch: Arc<Batch>,
    packets: Range<usize>,
    last_number: u64,
}

/// What the sockets have taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct SentTotals {
    /// These count each packet once, on however many links it goes and however often.
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// This counts every copy.
    pub(crate) total_bytes: u64,
}

impl SentTotals {
    fn add(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.total_bytes += other.total_bytes;
    }
}

impl LinkBurst {
    fn burst(&self) -> Burst<'_> {
        self.batch.burst(self.packets.clone(), usize::MAX)
    }
}

impl SendQueue {
    fn new(settings: &Settings, links: usize, overhead: usize) -> Self {
        let policy = &settings.policy;
        let margin = if policy.repair == Repair::Endless { Duration::ZERO } else { DETECTION_TIME };
        let waits =
            policy.role == Role::Service || policy.is_endless() || policy.until.duration.is_some();
        Self {
            entries: VecDeque::new(),
            kept_bytes: 0,
            dropped: 0,
            pushed_bytes: 0,
            cursors: (0..links).map(|_| Cursor::new(margin)).collect(),
            rate: settings.rate_policy().initial_rate(),
            pacer: Pacer::default(),
            overhead,
            totals: SentTotals::default(),
            busy_time: Duration::ZERO,
            departures: Vec::new(),
            is_idle: true,
            is_closed: false,
            patience: (!waits).then_some(PATIENCE),
            is_strict: policy.removes_sources() && policy.repair != Repair::Endless,
            skips_when_back: false,
        }
    }

    /// Takes the settings that can change during a session.
    fn follow(&mut self, settings: &Settings) {
        let is_fixed = matches!(settings.rate_policy(), RatePolicy::Fixed(_));
        self.pacer.set_has_headroom(is_fixed && !settings.policy.listens);
        self.skips_when_back =
            settings.policy.has_feedback() && settings.policy.repair == Repair::Endless;
    }

    fn totals(&self) -> SentTotals {
        self.totals
    }

    fn last_number(&self) -> u64 {
        self.entries.back().map_or(self.dropped, |entry| entry.numbers.end - 1)
    }

    /// Finds the batch with the packet after this one.
    fn entry_after(&self, number: u64) -> Option<&QueuedBatch> {
        self.entries.get(self.entries.partition_point(|entry| entry.numbers.end <= number + 1))
    }

    /// The bytes of the packets after this one.
    fn bytes_after(&self, number: u64) -> u64 {
        self.entry_after(number).map_or(0, |entry| {
            let index = (number + 1 - entry.numbers.start) as usize;
            self.pushed_bytes - entry.offset - entry.batch.start_of(index) as u64
        })
    }

    fn working(&self) -> impl Iterator<Item = &Cursor> {
        self.cursors.iter().filter(|cursor| cursor.is_up)
    }

    /// Whether only a check can make room, by finding that old packets are no longer needed.
    fn is_full(&self) -> bool {
        self.kept_bytes >= MAX_KEPT_BYTES
    }

    /// Whether the link that is furthest ahead would soon run out of packets.
    fn is_running_low(&self) -> bool {
        let limit = self.rate.bytes(QUEUE_TIME).min(MAX_QUEUED_BYTES);
        let furthest = self.working().map(|cursor| cursor.sent).max();
        !self.is_closed && furthest.is_some_and(|sent| self.bytes_after(sent) <= limit)
    }

    fn wants_batch(&self) -> bool {
        self.is_running_low() && !self.is_full()
    }

    pub(crate) fn push(&mut self, now: Duration, batch: Batch, is_essential: bool) {
        let first = self.last_number() + 1;
        if std::mem::take(&mut self.is_idle)
            && self.working().all(|cursor| cursor.sent + 1 == first)
        {
            self.pacer.resume(now);
        }
        let numbers = first..first + batch.packet_count() as u64;
        let offset = self.pushed_bytes;
        self.pushed_bytes += batch.byte_count() as u64;
        self.kept_bytes += batch.capacity();
        self.entries.push_back(QueuedBatch {
            batch: Arc::new(batch),
            numbers,
            offset,
            is_essential,
        });
    }

    /// Notes that the sender has nothing to send. Such a time is not made up for later.
    pub(crate) fn note_idle(&mut self) {
        self.is_idle = true;
    }

    /// Notes that no more batches will come.
    pub(crate) fn close(&mut self) {
        self.is_closed = true;
    }

    /// When the next burst is due. Only the links that `may_send` count.
    fn next_burst_time(&self, may_send: impl Fn(usize) -> bool) -> Option<Duration> {
        let last = self.last_number();
        let mut cursors = self.cursors.iter().enumerate();
        cursors
            .any(|(link, cursor)| cursor.sent < last && may_send(link))
            .then(|| self.pacer.ready_at())
    }

    /// Returns the next burst of each link that has one. What becomes of each has to be told.
    fn take_bursts(&mut self, now: Duration, may_send: impl Fn(usize) -> bool) -> Vec<LinkBurst> {
        let mut bursts = Vec::new();
        let mut longest = 0;
        for link in (0..self.cursors.len()).filter(|&link| may_send(link)) {
            let sent = self.cursors[link].sent;
            let Some(entry) = self.entry_after(sent) else { continue };
            let first = (sent + 1 - entry.numbers.start) as usize;
            let end = (entry.numbers.end - entry.numbers.start) as usize;
            let burst = entry.batch.burst(first..end, self.rate.bytes(BURST_TIME) as usize);
            let count = burst.packets().len();
            longest = longest.max(burst.link_bytes(self.overhead));
            let last_number = sent + count as u64;
            bursts.push(LinkBurst {
                link,
                batch: entry.batch.clone(),
                packets: first..first + count,
                last_number,
            });
            self.cursors[link].sent = last_number;
        }
        self.pacer.spend(now, longest, self.rate);
        bursts
    }

    /// The socket has taken the burst at this time.
    fn handle_sent(&mut self, now: Duration, outgoing: &LinkBurst) {
        let burst = outgoing.burst();
        self.totals.total_bytes += burst.link_bytes(self.overhead);
        let new_packets = outgoing.last_number.saturating_sub(self.totals.packets);
        if new_packets > 0 {
            let new = burst.packets().rev().take(new_packets as usize);
            let new_bytes: u64 = new.map(|packet| (packet.len() + self.overhead) as u64).sum();
            self.totals.bytes += new_bytes;
            self.busy_time += self.rate.time(new_bytes);
            self.totals.packets = outgoing.last_number;
            self.departures.push(Departure {
                number: outgoing.last_number,
                time: now,
                bytes: self.totals.bytes,
                busy_time: self.busy_time,
            });
        }
    }

    /// The socket has not taken the burst.
    fn handle_not_sent(&mut self, now: Duration, outgoing: &LinkBurst) {
        let cursor = &mut self.cursors[outgoing.link];
        cursor.sent = outgoing.last_number - outgoing.packets.len() as u64;
        cursor.set_up(now, false);
    }

    /// Takes a check of every link. Returns the links that have just come to miss packets for good.
    fn handle_checks(&mut self, now: Duration, checks: &[LinkCheck]) -> Vec<usize> {
        if self.is_halted() {
            self.pacer.resume(now);
        }
        let had_gap: Vec<bool> = self.cursors.iter().map(Cursor::has_gap).collect();
        let newest = self.working().map(|cursor| cursor.sent).max();
        for (cursor, check) in self.cursors.iter_mut().zip(checks) {
            if self.skips_when_back
                && check.is_up
                && !cursor.is_up
                && let Some(newest) = newest
            {
                cursor.rejoin(newest);
            }
            if check.has_carried {
                cursor.confirm(now);
            } else {
                // At a high rate, what a dying link may have swallowed is no longer all kept.
                if self.is_strict && cursor.past_margin() < self.dropped && cursor.sent > 0 {
                    cursor.mark_gap();
                }
                cursor.rewind(self.dropped);
            }
            cursor.set_up(now, check.is_up);
        }
        self.trim();
        (0..self.cursors.len()).filter(|&link| self.has_gap(link) && !had_gap[link]).collect()
    }

    /// Drops the batches that no link can need again and, for want of room, those that only links
    /// which are down need.
    fn trim(&mut self) {
        loop {
            let needed_after = if self.is_full() {
                self.working().map(Cursor::checked).min()
            } else {
                self.cursors.iter().map(Cursor::past_margin).min()
            };
            let is_needless = |entry: &mut QueuedBatch| Some(entry.numbers.end - 1) <= needed_after;
            let Some(entry) = self.entries.pop_front_if(is_needless) else { return };
            self.kept_bytes -= entry.batch.capacity();
            self.dropped = entry.numbers.end - 1;
            for cursor in &mut self.cursors {
                if cursor.skip(self.dropped) && entry.is_essential {
                    cursor.mark_gap();
                }
            }
        }
    }

    fn has_gap(&self, link: usize) -> bool {
        self.cursors[link].has_gap()
    }

    /// Whether waiting is of no more use. Each link has carried all that it still can, or has been
    /// down for too long.
    fn is_over(&self, now: Duration) -> bool {
        let is_overdue = |cursor: &Cursor| cursor.is_overdue(now, self.patience);
        let is_done = |cursor: &Cursor| {
            cursor.checked() == self.last_number()
                || is_overdue(cursor)
                || !cursor.is_up && cursor.has_gap()
        };
        self.cursors.iter().all(is_overdue) || self.is_closed && self.cursors.iter().all(is_done)
    }

    /// Whether a check is all that stands in the way: of more batches, or of the end.
    fn needs_check(&self) -> bool {
        let last = self.last_number();
        let is_unchecked = |cursor: &Cursor| cursor.checked() < cursor.sent;
        let has_sent_all = self.is_closed && self.working().all(|cursor| cursor.sent == last);
        (has_sent_all || self.is_full() && self.is_running_low())
            && self.working().any(is_unchecked)
    }

    /// Whether no link carries packets.
    fn is_halted(&self) -> bool {
        self.working().next().is_none()
    }

    /// Every link has carried the packets up to this one, as far as can be told yet.
    pub(super) fn carried(&self) -> u64 {
        self.cursors.iter().map(Cursor::carried).min().unwrap_or(0)
    }

    /// Every link has carried the packets up to this one for certain.
    pub(super) fn certain(&self) -> u64 {
        self.cursors.iter().map(Cursor::certain).min().unwrap_or(0)
    }

    /// Returns whether a link is back that has missed packets, and forgets that it has.
    pub(super) fn take_gaps_of_working_links(&mut self) -> bool {
        let has_any = self.working().any(Cursor::has_gap);
        self.cursors.iter_mut().filter(|cursor| cursor.is_up).for_each(Cursor::forget_gap);
        has_any
    }

    pub(super) fn take_departures(&mut self) -> Vec<Departure> {
        std::mem::take(&mut self.departures)
    }

    pub(super) fn set_rate(&mut self, now: Duration, rate: Rate) {
        if rate.nominal() > self.rate.nominal() {
            self.pacer.shorten_pause(now, rate.nominal() as f64 / self.rate.nominal() as f64);
        }
        self.rate = rate;
    }

    /// The last packet that any link has been given.
    fn furthest(&self) -> u64 {
        self.cursors.iter().map(|cursor| cursor.sent).fold(self.totals.packets, u64::max)
    }

    /// Whether what is queued was made for a far higher rate.
    pub(super) fn is_too_long(&self) -> bool {
        let furthest = self.furthest();
        // At a very low rate, even a few packets take long.
        self.last_number() > furthest + FEW_PACKETS
            && self.rate.time(self.bytes_after(furthest)) > MAX_QUEUE_TIME
    }

    /// Drops the packets that no link has been given. Returns the number of the last one that stays.
    pub(super) fn take_back_unsent(&mut self) -> u64 {
        let last = self.furthest();
        self.pushed_bytes -= self.bytes_after(last);
        while let Some(entry) = self.entries.pop_back_if(|entry| entry.numbers.start > last) {
            self.kept_bytes -= entry.batch.capacity();
        }
        if let Some(entry) = self.entries.back_mut() {
            entry.numbers.end = last + 1;
        }
        last
    }

    /// Has all that is queued from now on leave at once, and nothing before it.
    fn hurry(&mut self, now: Duration) {
        let last = self.last_number();
        for cursor in &mut self.cursors {
            cursor.skip(last);
        }
        self.set_rate(now, Rate::Max);
    }
}
