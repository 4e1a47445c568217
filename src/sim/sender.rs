//! The real sender, packetizer and send queue, with files in memory and a virtual clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::auth::{Sealer, Secret};
use crate::base::Role;
use crate::base::digest::{Digest, Tag};
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::fec::{Oti, Scheme};
use crate::proto::sender::{
    BlockOrder, Change, ChannelId, ChannelKind, CodingChoice, Content, Hop, Item, ItemId,
    ItemObject, LINK_HEADERS, LinkCheck, Outgoing, Policy, RateChoice, Repair, RunKind, SendQueues,
    Sender, Settings, Unreadable, Until,
};
use crate::send::{Output, Packetizer, Resources};
use crate::wire::fdt::{Dialect, FileInfo, Origin};
use crate::wire::{Name, Tsi};

pub(crate) const START: Now = Now { elapsed: Duration::ZERO, wall: Wall(1_800_000_000_000_000) };
const DEFAULT_RATE: Rate = Rate::Bits(200_000_000);
const SLOW_RATE: Rate = Rate::Bits(20_000);
/// The links are checked this often, as the transmitter does.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Each step looks at every channel, so the timers of a sender that listens are this coarse.
const TIMER_RESOLUTION: Duration = Duration::from_micros(250);

pub(crate) fn settings() -> Settings {
    let coding = CodingChoice {
        scheme: Scheme::RaptorQ,
        order: BlockOrder::Interleaved,
        dialect: Dialect::Rfc6726,
        part_size: None,
        is_repair_only: false,
        compression_level: None,
    };
    let policy = Policy {
        resend_time: Duration::ZERO,
        kind: RunKind::Files { is_update: false },
        repair: Repair::Endless,
        rate: RateChoice::Fixed(DEFAULT_RATE),
        idle_rate: None,
        until: Until::default(),
        coding,
        role: Role::Command,
        is_on_demand: false,
        listens: false,
        had_feedback: false,
    };
    Settings {
        policy,
        hosts: None,
        channels: vec![ChannelKind::Group],
        cookie_key: [7; 32],
        tsi: Tsi(7),
        packet_size: 1472,
        packet_overhead: LINK_HEADERS as usize,
        link_speed: None,
        key: None,
        seed: 1,
    }
}

/// The usual settings, with this change of their policy.
pub(crate) fn settings_with(change: impl FnOnce(&mut Policy)) -> Settings {
    let mut settings = settings();
    change(&mut settings.policy);
    settings
}

/// A file's content. A read that passes its end yields only zeros.
struct InMemory(Vec<u8>);

impl Content for InMemory {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        match self.0.get(offset as usize..offset as usize + buffer.len()) {
            Some(bytes) => buffer.copy_from_slice(bytes),
            None => buffer.fill(0),
        }
        Ok(())
    }

    fn give_up(&self, reason: String) {
        panic!("a block cannot be encoded: {reason}");
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(test), expect(dead_code, reason = "only the tests have links that fail"))]
pub(crate) enum LinkState {
    Up,
    /// It swallows packets, and its driver has yet to notice.
    Dying,
    Down,
}

/// A packet that has left.
pub(crate) struct Emitted {
    pub(crate) hop: Hop,
    pub(crate) time: Now,
    pub(crate) bytes: Bytes,
}

/// It yields each packet of its first link, with the time at which that has left.
pub(crate) struct SimulatedSender {
    pub(crate) sender: Sender,
    pub(crate) queues: SendQueues,
    packetizer: Packetizer,
    pub(crate) links: Vec<LinkState>,
    pub(crate) now: Now,
    /// The sequence number of each batch's last packet.
    pub(crate) batch_ends: Vec<u64>,
    emitted: VecDeque<Emitted>,
    resolution: Duration,
    next_check: Duration,
    next_item: u64,
}

impl SimulatedSender {
    pub(crate) fn new(settings: Settings) -> Self {
        Self::with_links(settings, 1)
    }

    pub(crate) fn with_links(settings: Settings, links: usize) -> Self {
        Self::with_secret(settings, links, None)
    }

    pub(crate) fn with_secret(settings: Settings, links: usize, secret: Option<Secret>) -> Self {
        // With several channels, each has one link.
        let channels: Vec<_> = (0..links as u64)
            .map(|link| ChannelId(if settings.channels.len() > 1 { link } else { 0 }))
            .collect();
        // Every encoder is kept, and none is made by another thread, so each run is the same.
        let resources =
            Resources { memory: u64::MAX, prefetches: false, sealer: secret.map(Sealer::new) };
        Self {
            packetizer: Packetizer::new(&settings, resources).expect("it starts no thread"),
            queues: SendQueues::new(&settings, &channels, LINK_HEADERS as usize),
            resolution: if settings.policy.listens { TIMER_RESOLUTION } else { Duration::ZERO },
            sender: Sender::new(settings, START),
            links: vec![LinkState::Up; links],
            now: START,
            batch_ends: Vec::new(),
            emitted: VecDeque::new(),
            next_check: Duration::ZERO,
            next_item: 0,
        }
    }

    /// This one makes one packet at a time, so a change of the offer shows in the very next packets.
    pub(crate) fn slow(mut settings: Settings) -> Self {
        settings.policy.rate = RateChoice::Fixed(SLOW_RATE);
        Self::new(settings)
    }

    /// Makes an item of one object. Without `content`, its bytes are zeros and its digest is wrong.
    pub(crate) fn item(&mut self, name: &str, oti: Oti, content: Option<&[u8]>) -> Item {
        let content = content.unwrap_or_default();
        let sha256 = Digest::of(content);
        let file = FileInfo {
            size: Some(oti.transfer_length()),
            sha256: Some(sha256),
            origin: Some(Origin { tag: Tag::of(&[&sha256.0]), offered: self.now.wall }),
            ..FileInfo::new(Name::new(name.as_bytes()).expect("the name is valid"))
        };
        self.next_item += 1;
        let parts = vec![ItemObject { part: None, oti, md5: None }];
        Item {
            id: ItemId(self.next_item),
            cohort: 0,
            content: in_memory(content),
            file,
            parts,
            entries: 1,
            delta: None,
        }
    }

    /// Puts a file on offer, and calls the offer whole.
    pub(crate) fn offer(&mut self, name: &str, oti: Oti, content: Option<&[u8]>) -> ItemId {
        let item = self.item(name, oti, content);
        self.offer_item(item)
    }

    pub(crate) fn offer_item(&mut self, item: Item) -> ItemId {
        let id = item.id;
        self.sender.handle_change(Change::Offer(Box::new(item)));
        self.sender.handle_change(Change::Whole(true));
        id
    }

    /// Returns the next packet of any link, unless there is none until `end` or the run is over.
    pub(crate) fn next_before(&mut self, end: Duration) -> Option<Emitted> {
        while self.emitted.is_empty()
            && self.now.elapsed < end
            && !self.queues.is_over(self.now.elapsed)
        {
            let wait = self.step();
            let wait = if wait.is_zero() { wait } else { wait.max(self.resolution) };
            self.now = at(self.now.elapsed.saturating_add(wait).min(end));
        }
        self.emitted.pop_front()
    }

    /// Does what the session's thread and the transmitter would. Returns how long nothing is due.
    fn step(&mut self) -> Duration {
        let now = self.now.elapsed;
        if now >= self.next_check || self.queues.needs_check() {
            self.next_check = now + CHECK_INTERVAL;
            let check = |&state| LinkCheck {
                is_up: state != LinkState::Down,
                has_carried: state != LinkState::Down,
            };
            self.queues.handle_checks(now, &self.links.iter().map(check).collect::<Vec<_>>());
        }
        self.sender.handle_timeout(self.now);
        self.sender.handle_queues(self.now, &mut self.queues);
        let mut wait = self.sender.poll_timeout(self.now).min(self.next_check - now);
        for channel in self.queues.poll_room() {
            let output = self.packetizer.make_batch(&mut self.sender, channel, self.now);
            if matches!(output, Output::Packets { .. }) {
                self.batch_ends.extend(
                    self.sender
                        .channel_mut(channel)
                        .map(|channel| u64::from(channel.last_sequence())),
                );
            }
            wait = wait.min(output.enqueue(now, channel, &mut self.queues));
        }
        let may_send = |link: usize| self.links[link] != LinkState::Down;
        match self.queues.next_burst_time(may_send) {
            Some(time) if time <= now => {
                for outgoing in self.queues.take_bursts(now, now, may_send) {
                    self.emit(&outgoing);
                }
                Duration::ZERO
            }
            Some(time) => wait.min(time - now),
            None => wait,
        }
    }

    fn emit(&mut self, outgoing: &Outgoing) {
        self.queues.handle_sent(self.now.elapsed, outgoing);
        if !matches!(outgoing.hop, Hop::Link(link) if self.links[link] != LinkState::Up) {
            let emitted = |packet| Emitted {
                hop: outgoing.hop,
                time: self.now,
                bytes: Bytes::copy_from_slice(packet),
            };
            self.emitted.extend(outgoing.burst().packets().map(emitted));
        }
    }
}

impl Iterator for SimulatedSender {
    type Item = (Now, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        let packet = std::iter::from_fn(|| self.next_before(Duration::MAX))
            .find(|packet| packet.hop == Hop::Link(0))?;
        Some((packet.time, packet.bytes))
    }
}

pub(crate) fn in_memory(content: &[u8]) -> Arc<dyn Content> {
    Arc::new(InMemory(content.to_vec()))
}

/// The moment so long after the start.
pub(crate) fn at(elapsed: Duration) -> Now {
    Now { elapsed, wall: START.wall.plus(elapsed) }
}
