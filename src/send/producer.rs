//! Turns the catalog's changes and the core's schedule into batches of packets.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use super::catalog::{Change, Item, ItemId, Nudge};
use super::core::{Loom, Order, Run, STRANDS, SenderCore, Settings, Step, Woven};
use super::profile::Profile;
use super::repair::{Miss, Object, Repairs};
use super::source::Source;
use super::status::LISTED;
use super::{Event, Observer, Sender, Status};
use crate::auth::Sealer;
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::base::{lock, random};
use crate::fec::{Block, Scheme};
use crate::net::Batch;
use crate::wire::fdt::{Coding, FileEntry};
use crate::wire::packet::{DATA_HEADER, Header};
use crate::wire::{Name, Toi};

/// A burst is what the link carries in this time, so that a cheap switch can take it.
pub(super) const BURST: Duration = Duration::from_millis(1);
const BATCH: Duration = Duration::from_millis(32);
const MAX_BATCH: u64 = 1 << 20;

pub(super) enum Output {
    Packets(Batch),
    Wait(Duration),
    Done,
}

/// A file or a bundle that is in the air.
struct Offered {
    name: Name,
    /// The file or the tree that it is shown as a part of.
    top: String,
    /// How many files, links and directories it carries.
    entries: u64,
    source: Arc<Source>,
    tois: Vec<Toi>,
}

pub(super) struct Producer {
    core: SenderCore,
    settings: Settings,
    profile: Profile,
    /// Each packet's bytes on the link beyond its symbol.
    overhead: u64,
    repairs: Repairs,
    sealer: Option<Sealer>,
    objects: HashMap<Toi, (Object, Header, ItemId)>,
    items: BTreeMap<ItemId, Offered>,
    /// How many items each file or tree at the top has.
    tops: BTreeMap<String, u64>,
    /// Items whose sources cannot be read just now. They are tried again after each scan.
    paused: HashSet<ItemId>,
    /// Items that were withdrawn here, and of which the catalog has yet to learn.
    spoiled: HashSet<ItemId>,
    nudges: mpsc::Sender<Nudge>,
    loom: Loom,
    offered_bytes: u64,
    /// Whether the offer has changed since it was last announced, and since it was all sent.
    is_unannounced: bool,
    is_unsent: bool,
    is_endless: bool,
    is_service: bool,
    observer: Observer,
    status: Arc<Mutex<Status>>,
}

impl Producer {
    pub(super) fn new(
        job: &Sender,
        (settings, profile, link_overhead): (Settings, Profile, usize),
        nudges: mpsc::Sender<Nudge>,
        observer: Observer,
        status: Arc<Mutex<Status>>,
    ) -> io::Result<Self> {
        Ok(Self {
            core: SenderCore::new(settings.clone(), u64::from_ne_bytes(random())),
            repairs: Repairs::new(job.options.memory.0, &settings)?,
            settings,
            profile,
            overhead: (link_overhead + DATA_HEADER) as u64,
            sealer: job.secret.clone().map(Sealer::new),
            objects: HashMap::new(),
            items: BTreeMap::new(),
            tops: BTreeMap::new(),
            paused: HashSet::new(),
            spoiled: HashSet::new(),
            nudges,
            loom: Loom::new(u64::from_ne_bytes(random())),
            offered_bytes: 0,
            is_unannounced: false,
            is_unsent: true,
            is_endless: job.options.is_endless(),
            is_service: job.is_service,
            observer,
            status,
        })
    }

    pub(super) fn close(&mut self) {
        self.core.close();
    }

    pub(super) fn has_sent_all(&self) -> bool {
        !self.is_unsent
    }

    pub(super) fn apply(&mut self, change: Change) {
        match change {
            Change::Offer(item) => self.offer(*item),
            Change::Digest { item, size, sha256 } => {
                for &toi in self.items.get(&item).into_iter().flat_map(|item| &item.tois) {
                    self.core.amend(toi, size, sha256);
                }
            }
            Change::Attributes { item, attributes } => {
                for &toi in self.items.get(&item).into_iter().flat_map(|item| &item.tois) {
                    self.core.set_attributes(toi, attributes);
                    // If the file was not yet hashed, nothing vouches for what was encoded of it.
                    if let Some((object, ..)) = self.objects.get(&toi) {
                        self.repairs.remove(toi, object);
                        self.repairs.add(object);
                    }
                }
            }
            Change::Omitted(files) => self.core.set_omitted(files),
            Change::Withdraw(item) => {
                self.withdraw(item);
                self.spoiled.remove(&item);
            }
            Change::Whole(is_whole) => {
                self.resume_readable();
                let is_whole = is_whole && self.spoiled.is_empty() && self.paused.is_empty();
                self.core.set_whole(is_whole);
                if is_whole && std::mem::take(&mut self.is_unannounced) && !self.items.is_empty() {
                    self.announce();
                }
            }
            Change::Abandon => self.core.abandon(),
        }
        self.core.set_ready_repair(self.repairs.share());
        self.publish();
    }

    /// Says what is on offer, and how long a receiver that joins at the worst moment needs for it:
    /// one cycle of the FDT to hear of every object, and then the time of their symbols.
    fn announce(&self) {
        let mut link_bytes = 0;
        for (object, ..) in self.objects.values() {
            let symbol_size = object.oti.symbol_size() as u64;
            let symbols = object.oti.transfer_length().div_ceil(symbol_size);
            link_bytes += symbols * (symbol_size + self.overhead);
        }
        let time = self.settings.rate.time(link_bytes) + self.core.fdt_cycle();
        (self.observer)(&Event::Ready {
            entries: self.items.values().map(|item| item.entries).sum(),
            bytes: self.offered_bytes,
            seconds: time.as_secs_f64(),
        });
    }

    fn resume_readable(&mut self) {
        self.paused.retain(|id| {
            let Some(item) = self.items.get(id) else { return false };
            if !item.source.is_readable() {
                return true;
            }
            for &toi in &item.tois {
                self.core.resume(toi);
            }
            false
        });
    }

    fn offer(&mut self, item: Item) {
        let Item { id, cohort, source, mut file, parts, entries } = item;
        if self.spoiled.contains(&id) {
            return;
        }
        let known = self.items.entry(id).or_insert_with(|| {
            let top = file.title().top();
            *self.tops.entry(top.clone()).or_default() += 1;
            let name = file.name.clone();
            Offered { name, top, entries, source: source.clone(), tois: Vec::new() }
        });
        for piece in parts {
            let oti = self.profile.oti(piece.length);
            file.md5 = piece.md5;
            let entry = FileEntry {
                toi: Toi::FDT,
                file: file.clone(),
                part: piece.part,
                coding: Coding::of(&oti),
            };
            let Some(toi) = self.core.offer(entry, oti, cohort) else { return self.core.close() };
            let header = Header::new(self.settings.tsi, toi, oti.scheme());
            let header = if self.profile.is_compat { header.with_oti(&oti) } else { header };
            let object = Object {
                source: source.clone(),
                offset: piece.part.map_or(0, |part| part.offset),
                oti,
            };
            self.repairs.add(&object);
            self.objects.insert(toi, (object, header, id));
            self.offered_bytes += piece.length;
            known.tois.push(toi);
        }
        (self.is_unannounced, self.is_unsent) = (true, true);
    }

    fn withdraw(&mut self, item: ItemId) {
        self.paused.remove(&item);
        let Some(item) = self.items.remove(&item) else { return };
        match self.tops.get_mut(&item.top) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.tops.remove(&item.top)),
        }
        for toi in item.tois {
            self.core.withdraw(toi);
            if let Some((object, ..)) = self.objects.remove(&toi) {
                self.repairs.remove(toi, &object);
                self.offered_bytes -= object.oti.transfer_length();
            }
        }
    }

    fn publish(&self) {
        let mut status = lock(&self.status);
        let newest = self.items.values().rev().take(LISTED);
        status.transfers = newest.map(|item| item.name.clone()).collect();
        status.offering = self.tops.keys().take(LISTED).cloned().collect();
        status.transfer_count = self.items.len() as u64;
        status.offered_bytes = self.offered_bytes;
        status.unsent_bytes = self.core.unsent_bytes();
        status.whole_revision = self.core.whole_revision();
    }

    /// The bytes that a batch is filled to.
    pub(super) fn batch_bytes(&self) -> usize {
        self.settings.rate.bytes(BATCH).clamp(1, MAX_BATCH) as usize
    }

    pub(super) fn produce(&mut self, now: Now) -> Output {
        let wanted = self.batch_bytes();
        let mut batch =
            Batch::new(wanted + wanted / 4 + 4096, self.settings.rate.bytes(BURST) as usize);
        let idle = loop {
            match self.core.poll(now, wanted / STRANDS) {
                Step::Packet(packet) => {
                    push(&mut batch, &mut self.sealer, |out| out.extend(packet))
                }
                Step::Repeat(packet) => self.loom.add_repeat(packet),
                Step::Symbols(run) => self.add_run(run, &mut batch),
                Step::Wait(time) => break Some(Output::Wait(time)),
                Step::Done => break Some(Output::Done),
            }
            let is_woven = self.loom.len() == 0 && batch.len() >= wanted / 2;
            if is_woven || batch.len() + self.loom.len() >= wanted {
                break None;
            }
        };
        self.weave(&mut batch);
        let output = idle.filter(|_| batch.len() == 0).unwrap_or(Output::Packets(batch));
        lock(&self.status).unsent_bytes = self.core.unsent_bytes();
        if self.is_unsent && self.core.has_sent_all() {
            self.is_unsent = false;
            if self.settings.repair.is_none_or(|repair| repair.of(1) > 0)
                && !self.items.is_empty()
                && !self.settings.is_standing
                && !self.is_service
            {
                (self.observer)(&Event::RepairOnly { endless: self.is_endless });
            }
        }
        output
    }

    fn weave(&mut self, batch: &mut Batch) {
        let mut last = None;
        self.loom.weave(|woven| {
            let (toi, id, symbol) = match woven {
                Woven::Symbol(toi, id, symbol) => (toi, id, symbol),
                Woven::Packet(packet) => {
                    return push(batch, &mut self.sealer, |out| out.extend(packet));
                }
            };
            if last.is_none_or(|(last, _)| last != toi) {
                last = self.objects.get(&toi).map(|(_, header, _)| (toi, header));
            }
            if let Some((_, header)) = last {
                push(batch, &mut self.sealer, |out| {
                    header.write(id, out);
                    out.extend_from_slice(symbol);
                });
            }
        });
    }

    fn add_run(&mut self, run: Run, batch: &mut Batch) {
        if !self.loom.has_room_for(run) || self.settings.order == Order::Sequential {
            self.weave(batch);
        }
        let Some((object, _, item)) = self.objects.get(&run.toi) else { return };
        let (item, size) = (*item, object.oti.symbol_size());
        let fill = |out: &mut [u8]| {
            let block = object.oti.block(run.sbn).ok()?;
            if run.esi < block.symbols {
                // By now the offer's size is known, and with it each block's share of the memory.
                if run.esi + run.count > block.symbols / 8 {
                    self.repairs.prefetch((run.toi, run.sbn), object, block.symbols);
                }
                return read_source(object, block, run.esi, out);
            }
            if let Some(Miss(time)) = self.repairs.symbols(run, object, out)?
                && self.settings.order == Order::Interleaved
            {
                // The run keeps the link busy for as long as the next block takes to encode.
                let rate = match self.settings.rate {
                    Rate::Max => Rate::Bits(lock(&self.status).bits_per_second),
                    rate => rate,
                };
                let symbols = (rate.bytes(time) / size as u64).max(3);
                let rest = self.core.lengthen_run(symbols.min(u64::from(block.symbols) + 2) as u32);
                self.repairs.stash_current(object, run.esi + run.count + rest as u32);
            }
            Some(out.len())
        };
        if self.loom.add(run, size, fill).is_none() {
            if object.source.spoiled().is_some() {
                self.withdraw(item);
                self.spoiled.insert(item);
            } else {
                self.core.pause(run);
                self.paused.insert(item);
            }
            let _ = self.nudges.send(Nudge::Rescan);
            self.publish();
        } else if self.loom.is_full() {
            self.weave(batch);
        }
    }
}

/// Returns the length to send, or nothing if the source cannot be read.
fn read_source(object: &Object, block: Block, esi: u32, out: &mut [u8]) -> Option<usize> {
    let (within, length) = (u64::from(esi) * object.oti.symbol_size() as u64, out.len());
    let (data, padding) = out.split_at_mut((block.length - within).min(length as u64) as usize);
    object.source.read(object.offset + block.offset + within, data).ok()?;
    padding.fill(0);
    // Some receivers need No-Code's last symbol without its padding, and the codes' with it.
    Some(if object.oti.scheme() == Scheme::NoCode { data.len() } else { length })
}

fn push(batch: &mut Batch, sealer: &mut Option<Sealer>, write: impl FnOnce(&mut Vec<u8>)) {
    match sealer {
        Some(sealer) => batch.push(|out| sealer.seal(out, write)),
        None => batch.push(write),
    }
}
