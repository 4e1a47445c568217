//! Turns the catalog's changes and the core's schedule into batches of packets.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use super::catalog::{Change, Item, ItemId, Nudge};
use super::core::{Order, Run, Sender, Settings, Step};
use super::profile::Profile;
use super::repair::{Miss, Object, Repairs};
use super::{Event, Job, Observer, Status};
use crate::auth::Sealer;
use crate::base::time::Now;
use crate::base::{lock, random};
use crate::fec::{PayloadId, Scheme};
use crate::net::Batch;
use crate::wire::fdt::{Coding, Entry};
use crate::wire::packet::{DATA_HEADER, Header};
use crate::wire::{Name, Toi};

/// A burst is what the link carries in this time, so that a cheap switch can take it.
pub(super) const BURST: Duration = Duration::from_millis(1);
pub(super) const BATCH: Duration = Duration::from_millis(8);
const MAX_BATCH: u64 = 256 << 10;

pub(super) enum Output {
    Packets(Batch),
    Wait(Duration),
    Done,
}

pub(super) struct Producer {
    core: Sender,
    settings: Settings,
    profile: Profile,
    /// Each packet's bytes on the link beyond its symbol.
    overhead: u64,
    repairs: Repairs,
    sealer: Option<Sealer>,
    objects: HashMap<Toi, (Object, Header, ItemId)>,
    items: BTreeMap<ItemId, (Name, u64, Vec<Toi>)>,
    /// Items that were withdrawn here, and of which the catalog has yet to learn.
    spoiled: HashSet<ItemId>,
    nudges: mpsc::Sender<Nudge>,
    symbols: Vec<u8>,
    offered_bytes: u64,
    /// Whether the offer has changed since it was last announced, and since it was all sent.
    is_unannounced: bool,
    is_unsent: bool,
    observer: Observer,
    status: Arc<Mutex<Status>>,
}

impl Producer {
    pub(super) fn new(
        job: &Job,
        (settings, profile, link_overhead): (Settings, Profile, usize),
        nudges: mpsc::Sender<Nudge>,
        observer: Observer,
        status: Arc<Mutex<Status>>,
    ) -> io::Result<Self> {
        let options = &job.options;
        Ok(Self {
            core: Sender::new(settings.clone(), u64::from_ne_bytes(random())),
            repairs: Repairs::new(
                options.memory.0,
                options.repair,
                settings.order == Order::Interleaved,
            )?,
            settings,
            profile,
            overhead: (link_overhead + DATA_HEADER) as u64,
            sealer: job.secret.clone().map(Sealer::new),
            objects: HashMap::new(),
            items: BTreeMap::new(),
            spoiled: HashSet::new(),
            nudges,
            symbols: Vec::new(),
            offered_bytes: 0,
            is_unannounced: false,
            is_unsent: false,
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
                for &toi in self.items.get(&item).into_iter().flat_map(|item| &item.2) {
                    self.core.amend(toi, size, sha256);
                }
            }
            Change::Withdraw(item) => {
                self.withdraw(item);
                self.spoiled.remove(&item);
            }
            Change::Whole(is_whole) => {
                let is_whole = is_whole && self.spoiled.is_empty();
                self.core.set_whole(is_whole);
                if is_whole && std::mem::take(&mut self.is_unannounced) && !self.items.is_empty() {
                    let (bytes, size) = (self.offered_bytes, u64::from(self.profile.symbol_size));
                    let seconds = self
                        .settings
                        .rate
                        .time(bytes + bytes.div_ceil(size) * self.overhead)
                        .as_secs_f64();
                    let entries = self.items.values().map(|item| item.1).sum();
                    (self.observer)(&Event::Ready { entries, bytes, seconds });
                }
            }
            Change::Abandon => self.core.close(),
        }
        self.publish();
    }

    fn offer(&mut self, item: Item) {
        let Item { id, cohort, source, mut file, parts, entries } = item;
        if self.spoiled.contains(&id) {
            return;
        }
        let known =
            self.items.entry(id).or_insert_with(|| (file.name.clone(), entries, Vec::new()));
        for piece in parts {
            let oti = self.profile.oti(piece.length);
            file.md5 = piece.md5;
            let entry = Entry {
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
            known.2.push(toi);
        }
        (self.is_unannounced, self.is_unsent) = (true, true);
    }

    fn withdraw(&mut self, item: ItemId) {
        for toi in self.items.remove(&item).into_iter().flat_map(|item| item.2) {
            self.core.withdraw(toi);
            if let Some((object, ..)) = self.objects.remove(&toi) {
                self.repairs.remove(toi, &object);
                self.offered_bytes -= object.oti.transfer_length();
            }
        }
    }

    fn publish(&self) {
        let mut status = lock(&self.status);
        status.transfers = self.items.values().rev().take(20).map(|item| item.0.clone()).collect();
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
            Batch::new(wanted + wanted / 2 + 4096, self.settings.rate.bytes(BURST) as usize);
        let output = loop {
            match self.core.poll(now, wanted / 3) {
                Step::Packet(packet) => {
                    push(&mut batch, &mut self.sealer, |out| out.extend(packet))
                }
                Step::Symbols(run) => self.write_run(run, &mut batch),
                Step::Wait(time) if batch.len() == 0 => break Output::Wait(time),
                Step::Done if batch.len() == 0 => break Output::Done,
                Step::Wait(_) | Step::Done => break Output::Packets(batch),
            }
            if batch.len() >= wanted {
                break Output::Packets(batch);
            }
        };
        lock(&self.status).unsent_bytes = self.core.unsent_bytes();
        if self.is_unsent && self.core.has_sent_all() {
            self.is_unsent = false;
            if self.settings.repair.is_none_or(|repair| repair.of(1) > 0)
                && !self.items.is_empty()
                && !self.settings.is_standing
            {
                (self.observer)(&Event::RepairOnly { endless: self.settings.repair.is_none() });
            }
        }
        output
    }

    fn write_run(&mut self, run: Run, batch: &mut Batch) {
        let Some(length) = self.fetch(run) else {
            if let Some(&(_, _, item)) = self.objects.get(&run.toi) {
                self.withdraw(item);
                self.spoiled.insert(item);
                let _ = self.nudges.send(Nudge::Rescan);
                self.publish();
            }
            return;
        };
        let (object, header, _) = &self.objects[&run.toi];
        for (esi, symbol) in
            (run.esi..).zip(self.symbols[..length].chunks(object.oti.symbol_size()))
        {
            push(batch, &mut self.sealer, |out| {
                header.write(PayloadId { sbn: run.sbn, esi }, out);
                out.extend_from_slice(symbol);
            });
        }
    }

    /// Puts the run's symbols in the buffer, and returns their length. Nothing if the source is
    /// spoiled.
    fn fetch(&mut self, run: Run) -> Option<usize> {
        let object = &self.objects.get(&run.toi)?.0;
        let (block, size) = (object.oti.block(run.sbn).ok()?, object.oti.symbol_size());
        let length = run.count as usize * size;
        if self.symbols.len() < length {
            self.symbols.resize(length, 0);
        }
        let out = &mut self.symbols[..length];
        if run.esi < block.symbols {
            let within = u64::from(run.esi) * size as u64;
            let (data, padding) =
                out.split_at_mut((block.length - within).min(length as u64) as usize);
            object.source.read(object.offset + block.offset + within, data)?;
            padding.fill(0);
            // By now the offer's size is known, and with it each block's share of the memory.
            if run.esi + run.count > block.symbols / 8 {
                self.repairs.prefetch((run.toi, run.sbn), object, block.symbols);
            }
            return Some(if object.oti.scheme() == Scheme::NoCode { data.len() } else { length });
        }
        if let Some(Miss(time)) = self.repairs.symbols(run, object, out)?
            && self.settings.order == Order::Interleaved
        {
            // The run must keep the link busy for longer than the next block takes to encode.
            let symbols = self.settings.rate.bytes(time.mul_f64(1.5)) / size as u64;
            self.core.lengthen_run(symbols.min(block.symbols.into()) as u32);
            self.repairs
                .stash_current(object, run.esi + run.count + self.core.rest_of_run() as u32);
        }
        Some(length)
    }
}

fn push(batch: &mut Batch, sealer: &mut Option<Sealer>, write: impl FnOnce(&mut Vec<u8>)) {
    match sealer {
        Some(sealer) => batch.push(|out| sealer.seal(out, write)),
        None => batch.push(write),
    }
}
