//! The send queues of all channels, and the pacer that bounds their sum.

use std::collections::BTreeMap;
use std::time::Duration;

use super::pacer::Pacer;
use super::{Burst, LinkBurst, LinkCheck, SendQueue, SentTotals};
use crate::base::units::Rate;
use crate::proto::sender::destination::{ChannelId, Peer};
use crate::proto::sender::settings::Settings;

pub(crate) struct SendQueues {
    slots: BTreeMap<ChannelId, Slot>,
    /// Each packet has this many bytes of headers below it on the link.
    overhead: usize,
    /// All queues together keep to this, if the sender listens.
    total_rate: Option<Rate>,
    total_pacer: Pacer,
    /// What the queues that are gone have sent.
    earlier_totals: SentTotals,
    listens: bool,
    /// Whether every channel has been told to close the session.
    is_closing: bool,
}

struct Slot {
    queue: SendQueue,
    /// Where each of the queue's links leads.
    hops: Vec<Hop>,
    /// Whether the sender has to be woken as soon as the queue wants a batch.
    awaits_room: bool,
}

/// The socket that a burst leaves through.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hop {
    /// This is the link's index among those of all groups.
    Link(usize),
    Listener(Peer),
}

/// A burst that is due. What becomes of it has to be told.
pub(crate) struct Outgoing {
    pub(crate) hop: Hop,
    channel: ChannelId,
    burst: LinkBurst,
}

impl Outgoing {
    pub(crate) fn burst(&self) -> Burst<'_> {
        self.burst.burst()
    }
}

impl Slot {
    /// Tells by their indexes in the queue which of its links can send. The listening socket always can.
    fn may_send(hops: &[Hop], link_may_send: &impl Fn(usize) -> bool) -> impl Fn(usize) -> bool {
        move |index| match hops[index] {
            Hop::Link(link) => link_may_send(link),
            Hop::Listener(_) => true,
        }
    }

    fn next_burst_time(&self, link_may_send: &impl Fn(usize) -> bool) -> Option<Duration> {
        self.queue.next_burst_time(Self::may_send(&self.hops, link_may_send))
    }

    fn is_dialled(&self) -> bool {
        matches!(self.hops[..], [Hop::Listener(_)])
    }
}

impl SendQueues {
    /// `links` has the channel of each link.
    pub(crate) fn new(settings: &Settings, links: &[ChannelId], overhead: usize) -> Self {
        let mut hops: BTreeMap<ChannelId, Vec<Hop>> = BTreeMap::new();
        for (link, &channel) in links.iter().enumerate() {
            hops.entry(channel).or_default().push(Hop::Link(link));
        }
        let slot = |hops: Vec<Hop>| Slot {
            queue: SendQueue::new(settings, hops.len(), overhead),
            hops,
            awaits_room: true,
        };
        let mut total_pacer = Pacer::default();
        total_pacer.set_has_headroom(false);
        Self {
            slots: hops.into_iter().map(|(channel, hops)| (channel, slot(hops))).collect(),
            overhead,
            total_rate: None,
            total_pacer,
            earlier_totals: SentTotals::default(),
            listens: settings.policy.listens,
            is_closing: false,
        }
    }

    pub(crate) fn get_mut(&mut self, channel: ChannelId) -> Option<&mut SendQueue> {
        self.slots.get_mut(&channel).map(|slot| &mut slot.queue)
    }

    /// Gives a dialled channel its queue, unless it has one.
    pub(in crate::proto::sender) fn add_dialled(
        &mut self,
        now: Duration,
        channel: ChannelId,
        peer: Peer,
        settings: &Settings,
    ) {
        self.slots.entry(channel).or_insert_with(|| {
            let mut queue = SendQueue::new(settings, 1, self.overhead);
            queue.handle_checks(now, &[LinkCheck::WORKING]);
            Slot { queue, hops: vec![Hop::Listener(peer)], awaits_room: false }
        });
    }

    /// Drops the queues of the channels that are closed, and takes the settings that can change during a session.
    pub(in crate::proto::sender) fn follow(
        &mut self,
        settings: &Settings,
        is_closing: bool,
        is_open: impl Fn(ChannelId) -> bool,
    ) {
        for (_, slot) in self.slots.extract_if(.., |&channel, _| !is_open(channel)) {
            self.earlier_totals.add(slot.queue.totals());
        }
        self.slots.values_mut().for_each(|slot| slot.queue.follow(settings));
        self.total_rate = settings.total_rate().map(Rate::Bits);
        self.is_closing = is_closing;
    }

    /// Of the groups, this counts the one that has been sent the most. Dialled channels add to that.
    pub(crate) fn totals(&self) -> SentTotals {
        let mut of_groups = SentTotals::default();
        let mut totals = self.earlier_totals;
        for slot in self.slots.values() {
            let own = slot.queue.totals();
            if slot.is_dialled() {
                totals.add(own);
            } else {
                of_groups.packets = of_groups.packets.max(own.packets);
                of_groups.bytes = of_groups.bytes.max(own.bytes);
                of_groups.total_bytes += own.total_bytes;
            }
        }
        totals.add(of_groups);
        totals
    }

    pub(crate) fn channels(&self) -> Vec<ChannelId> {
        self.slots.keys().copied().collect()
    }

    /// Returns the channels whose queues would soon run out of packets. The others await room from now on.
    pub(crate) fn poll_room(&mut self) -> Vec<ChannelId> {
        let mut with_room = Vec::new();
        for (&channel, slot) in &mut self.slots {
            slot.awaits_room = !slot.queue.wants_batch();
            with_room.extend((!slot.awaits_room).then_some(channel));
        }
        with_room
    }

    /// Returns true once for the queues that awaited room, and have it now.
    pub(crate) fn take_new_room(&mut self) -> bool {
        let mut has_any = false;
        for slot in
            self.slots.values_mut().filter(|slot| slot.awaits_room && slot.queue.wants_batch())
        {
            slot.awaits_room = false;
            has_any = true;
        }
        has_any
    }

    /// When the next burst is due. Only the links that `may_send` count.
    pub(crate) fn next_burst_time(&self, may_send: impl Fn(usize) -> bool) -> Option<Duration> {
        let earliest =
            self.slots.values().filter_map(|slot| slot.next_burst_time(&may_send)).min()?;
        Some(earliest.max(self.total_ready_at()))
    }

    fn total_ready_at(&self) -> Duration {
        self.total_rate.map_or(Duration::ZERO, |_| self.total_pacer.ready_at())
    }

    /// Returns the next burst of each channel that has one `due_by` that time, the earliest first, as far as the total rate allows.
    pub(crate) fn take_bursts(
        &mut self,
        now: Duration,
        due_by: Duration,
        may_send: impl Fn(usize) -> bool,
    ) -> Vec<Outgoing> {
        let mut due: Vec<(Duration, ChannelId)> = self
            .slots
            .iter()
            .filter_map(|(&channel, slot)| Some((slot.next_burst_time(&may_send)?, channel)))
            .filter(|&(time, _)| time <= due_by)
            .collect();
        due.sort_unstable();
        let mut outgoing = Vec::new();
        for (_, channel) in due {
            if self.total_ready_at() > due_by {
                break;
            }
            let Some(Slot { queue, hops, .. }) = self.slots.get_mut(&channel) else { continue };
            let bursts = queue.take_bursts(now, Slot::may_send(hops, &may_send));
            if let Some(rate) = self.total_rate {
                let longest =
                    bursts.iter().map(|burst| burst.burst().link_bytes(self.overhead)).max();
                self.total_pacer.spend(now, longest.unwrap_or(0), rate);
            }
            outgoing.extend(bursts.into_iter().map(|burst| Outgoing {
                hop: hops[burst.link],
                channel,
                burst,
            }));
        }
        outgoing
    }

    /// The socket has taken the burst at this time.
    pub(crate) fn handle_sent(&mut self, now: Duration, outgoing: &Outgoing) {
        if let Some(queue) = self.get_mut(outgoing.channel) {
            queue.handle_sent(now, &outgoing.burst);
        }
    }

    /// The socket has not taken the burst.
    pub(crate) fn handle_not_sent(&mut self, now: Duration, outgoing: &Outgoing) {
        if let Some(queue) = self.get_mut(outgoing.channel) {
            queue.handle_not_sent(now, &outgoing.burst);
        }
    }

    /// Takes a check of every link. Returns the links that have just come to miss packets for good.
    pub(crate) fn handle_checks(&mut self, now: Duration, checks: &[LinkCheck]) -> Vec<usize> {
        let mut with_new_gaps = Vec::new();
        for Slot { queue, hops, .. } in self.slots.values_mut() {
            let check = |hop: &Hop| match *hop {
                Hop::Link(link) => checks[link],
                Hop::Listener(_) => LinkCheck::WORKING,
            };
            for index in queue.handle_checks(now, &hops.iter().map(check).collect::<Vec<_>>()) {
                if let Hop::Link(link) = hops[index] {
                    with_new_gaps.push(link);
                }
            }
        }
        with_new_gaps
    }

    pub(crate) fn has_gap(&self, link: usize) -> bool {
        self.slots.values().any(|slot| {
            let index = slot.hops.iter().position(|&hop| hop == Hop::Link(link));
            index.is_some_and(|index| slot.queue.has_gap(index))
        })
    }

    /// Whether a check is all that stands in the way: of more batches, or of the end.
    pub(crate) fn needs_check(&self) -> bool {
        self.slots.values().any(|slot| slot.queue.needs_check())
    }

    /// Whether waiting is of no more use. One of several channels is not waited for only to close the session.
    pub(crate) fn is_over(&self, now: Duration) -> bool {
        let skips_halted = self.is_closing && (self.listens || self.slots.len() > 1);
        let is_over =
            |slot: &Slot| slot.queue.is_over(now) || skips_halted && slot.queue.is_halted();
        (self.is_closing || !self.listens) && self.slots.values().all(is_over)
    }

    /// Whether no packet can leave.
    pub(in crate::proto::sender) fn is_halted(&self) -> bool {
        !self.listens && self.slots.values().all(|slot| slot.queue.is_halted())
    }

    /// Has all that is queued from now on leave at once, and nothing before it.
    pub(crate) fn hurry(&mut self, now: Duration) {
        self.total_rate = None;
        self.slots.values_mut().for_each(|slot| slot.queue.hurry(now));
    }
}
