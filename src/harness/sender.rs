//! The real producer, with files that are in memory and a clock that runs at the link's rate.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::base::digest::{Digest, Tag};
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::fec::Oti;
use crate::send::core::{Order, Settings};
use crate::send::producer::{Output, Producer, ReadAt, Resources, SourceObject, Unreadable};
use crate::send::rate::SharedRate;
use crate::wire::fdt::{Dialect, FileInfo, Marks};
use crate::wire::{Esi, Name, Toi, Tsi};

pub(super) const START: Now = Now { elapsed: Duration::ZERO, wall: Wall(1_800_000_000_000_000) };
const DEFAULT_RATE: Rate = Rate::Bits(200_000_000);
const SLOW_RATE: Rate = Rate::Bits(20_000);
/// The Ethernet, IPv4 and UDP headers.
pub(super) const LINK_HEADERS: u64 = 42;

pub(super) fn settings() -> Settings {
    Settings {
        tsi: Tsi(7),
        packet_size: 1472,
        order: Order::Interleaved,
        repair: None,
        first_esi: Esi(0),
        dialect: Dialect::Rfc6726,
        key: None,
        reports: None,
        is_steered: false,
        awaits_confirmations: true,
        is_stream: false,
        is_standing: false,
    }
}

/// A file's content. A read that passes its end yields only zeros.
struct Content(Vec<u8>);

impl ReadAt for Content {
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

/// It yields each packet with the time at which it has left.
pub(super) struct SimulatedSender {
    pub(super) producer: Producer,
    pub(super) rate: SharedRate,
    pub(super) now: Now,
    packets: VecDeque<Bytes>,
}

impl SimulatedSender {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        let rate = SharedRate::new(DEFAULT_RATE);
        // Every encoder is kept, and none is made by another thread, so each run is the same.
        let resources = Resources {
            rate: rate.clone(),
            memory: u64::MAX,
            prefetches: false,
            sealer: None,
            seed,
        };
        let producer = Producer::new(settings, resources).expect("it starts no thread");
        Self { producer, rate, now: START, packets: VecDeque::new() }
    }

    /// This one makes one packet at a time, so a change of the offer shows in the very next packets.
    pub(super) fn slow(settings: Settings, seed: u64) -> Self {
        let sender = Self::new(settings, seed);
        sender.rate.set(SLOW_RATE);
        sender
    }

    /// Puts a file on offer. Without `content`, its bytes are zeros and its digest is wrong.
    pub(super) fn offer(&mut self, name: &str, oti: Oti, content: Option<&[u8]>) -> Toi {
        let content = content.unwrap_or_default();
        let sha256 = Digest::of(content);
        let file = FileInfo {
            size: Some(oti.transfer_length()),
            sha256: Some(sha256),
            marks: Some(Marks {
                tag: Tag::of(&[&sha256.0]),
                offered: self.now.wall,
                is_bundle: false,
            }),
            ..FileInfo::new(Name::new(name.as_bytes()).expect("the name is valid"))
        };
        let bytes = SourceObject { source: Arc::new(Content(content.to_vec())), offset: 0, oti };
        let toi = self.producer.add_object(file, None, bytes, 0).expect("there are TOIs left");
        self.producer.core_mut().set_whole(true);
        toi
    }

    /// Puts the index of the file with this object in the air.
    #[cfg(test)]
    pub(super) fn offer_index(&mut self, toi: Toi, index: Vec<u8>) {
        use crate::wire::fdt::{IndexInfo, IndexOffer};

        let oti = Oti::with_block_length(crate::fec::Scheme::RaptorQ, index.len() as u64, 16, 100)
            .unwrap();
        let info = IndexInfo { oti, sha256: Digest::of(&index) };
        self.producer.core_mut().describe_index(toi, IndexOffer::Ready(info));
        self.producer
            .add_index(toi, SourceObject { source: Arc::new(Content(index)), offset: 0, oti });
    }

    /// Returns the next packet, unless there is none until `end` or the session is over.
    pub(super) fn next_before(&mut self, end: Duration) -> Option<(Now, Bytes)> {
        while self.now.elapsed < end {
            if let Some(packet) = self.packets.pop_front() {
                self.now =
                    at(self.now.elapsed + self.rate.get().time(packet.len() as u64 + LINK_HEADERS));
                return Some((self.now, packet));
            }
            match self.producer.produce(self.now) {
                Output::Packets(batch) => {
                    let packets = batch.bursts().flat_map(|burst| burst.packets());
                    self.packets.extend(packets.map(Bytes::copy_from_slice));
                }
                Output::Wait(time) => self.now = at(end.min(self.now.elapsed + time)),
                Output::Done => break,
            }
        }
        None
    }
}

impl Iterator for SimulatedSender {
    type Item = (Now, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        self.next_before(Duration::MAX)
    }
}

/// The moment so long after the start.
pub(super) fn at(elapsed: Duration) -> Now {
    Now { elapsed, wall: START.wall.plus(elapsed) }
}
