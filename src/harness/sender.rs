//! A sender whose files are in memory, and whose clock runs at the link's rate.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use crate::base::digest::{Digest, Tag};
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::fec::{ObjectEncoder, Oti, PayloadId};
use crate::send::core::{LINK_HEADERS, Loom, Order, SenderCore, Settings, Step, Woven};
use crate::wire::fdt::{Coding, Dialect, FileEntry, FileInfo, Marks};
use crate::wire::packet::Header;
use crate::wire::{Name, Toi, Tsi};

pub(super) const START: Now = Now { elapsed: Duration::ZERO, wall: Wall(1_800_000_000_000_000) };

pub(super) fn settings() -> Settings {
    Settings {
        tsi: Tsi(7),
        rate: Rate::Bits(200_000_000),
        packet_size: 1472,
        order: Order::Interleaved,
        repair: None,
        dialect: Dialect::Rfc6726,
        key: None,
        reports: None,
        is_standing: false,
    }
}

pub(super) struct SimulatedSender {
    pub(super) core: SenderCore,
    pub(super) now: Now,
    settings: Settings,
    objects: HashMap<Toi, (Oti, Option<ObjectEncoder>)>,
    loom: Loom,
    packets: VecDeque<Vec<u8>>,
}

impl SimulatedSender {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        let core = SenderCore::new(settings.clone(), seed);
        Self {
            core,
            now: START,
            settings,
            objects: HashMap::new(),
            loom: Loom::new(seed),
            packets: VecDeque::new(),
        }
    }

    /// Without `content`, the symbols are zeros.
    pub(super) fn offer(&mut self, name: &str, oti: Oti, content: Option<&[u8]>) -> Toi {
        let sha256 = Digest::of(content.unwrap_or_default());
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
        let entry = FileEntry { toi: Toi::FDT, file, part: None, coding: Coding::of(&oti) };
        let toi = self.core.offer(entry, oti, 0).expect("there are TOIs left");
        self.core.set_whole(true);
        let encoder = content
            .map(|content| ObjectEncoder::new(oti, content).expect("the OTI is the content's"));
        self.objects.insert(toi, (oti, encoder));
        toi
    }

    fn advance(&mut self, time: Duration) {
        let elapsed = self.now.elapsed + time;
        self.now = Now { elapsed, wall: START.wall.plus(elapsed) };
    }
}

impl Iterator for SimulatedSender {
    type Item = (Now, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(packet) = self.packets.pop_front() {
                self.advance(self.settings.rate.time(packet.len() as u64 + LINK_HEADERS));
                return Some((self.now, packet.into()));
            }
            let step = self.core.poll(self.now, 50_000);
            let fits_loom = match step {
                Step::Symbols(run) => self.loom.has_room_for(run),
                Step::Repeat(_) => true,
                _ => false,
            };
            if !fits_loom {
                self.loom.weave(|woven| match woven {
                    Woven::Packet(packet) => self.packets.push_back(packet),
                    Woven::Symbol(toi, id, symbol) => {
                        let mut packet = Vec::new();
                        Header::new(self.settings.tsi, toi, self.objects[&toi].0.scheme())
                            .write(id, &mut packet);
                        self.packets.push_back([&packet, symbol].concat());
                    }
                });
            }
            match step {
                Step::Repeat(packet) => self.loom.add_repeat(packet),
                Step::Packet(packet) => self.packets.push_back(packet),
                Step::Symbols(run) => {
                    let (oti, encoder) = &self.objects[&run.toi];
                    self.loom.add(run, oti.symbol_size(), |out| {
                        let id = PayloadId { sbn: run.sbn, esi: run.esi };
                        encoder
                            .as_ref()
                            .map_or(Some(()), |encoder| encoder.symbol(id, out).ok())?;
                        Some(out.len())
                    });
                }
                Step::Wait(time) if self.packets.is_empty() => self.advance(time),
                Step::Wait(_) => {}
                Step::Done if self.packets.is_empty() => return None,
                Step::Done => {}
            }
        }
    }
}
