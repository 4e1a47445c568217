//! Turning the core's schedule into batches of packets: reading, encoding, interleaving and sealing.

mod framer;
mod prefetcher;
mod recent_encoders;
mod repair;
mod repair_cache;
mod source_object;

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use super::core::{
    INTERLEAVED_BLOCKS, Interleaver, Order, OutOfTois, Payload, SPARE_SYMBOLS, SenderCore,
    Settings, Span, Step,
};
use super::rate::SharedRate;
use crate::auth::Sealer;
use crate::base::time::{Meter, Now};
use crate::base::units::Rate;
use crate::fec::PayloadId;
use crate::net::Batch;
use crate::wire::fdt::{Coding, Dialect, FileEntry, FileInfo, Part};
use crate::wire::packet::Header;
use crate::wire::{Attributes, Esi, Toi};
use framer::Framer;
use recent_encoders::RecentEncoders;
use repair_cache::{Lookup, RepairCache};
pub(crate) use source_object::{ReadAt, SourceObject, Unreadable};

/// A burst is what the link carries in this time, so that a cheap switch can take it.
const BURST_TIME: Duration = Duration::from_millis(1);
/// A batch is what the link carries in this time, up to a size that still fits the cache.
const BATCH_TIME: Duration = Duration::from_millis(32);
/// What is queued delays the answer to a report, so a steered sender makes shorter batches.
const STEERED_BATCH_TIME: Duration = Duration::from_millis(8);
/// The encoders for reported needs take at most this much of the memory: two of the largest blocks.
const MAX_RECENT_BYTES: u64 = 48 << 20;
const MAX_BATCH_BYTES: u64 = 1 << 20;
/// A batch is allocated a quarter larger than its symbols, plus this, for headers and the FDT.
const BATCH_SLACK: usize = 4096;
/// A block's repair is prefetched when this fraction of its source symbols has gone. By then the
/// offer's size is known, and with it each block's share of the memory.
const PREFETCH_DIVISOR: u32 = 8;
/// A block that had to be encoded on the spot sends at least this many symbols before the next, and
/// at most what completes it for anyone.
const MIN_SYMBOLS_AFTER_MISS: u64 = 3;
/// The first time, it sends at most this fraction of its K, which is enough for most receivers.
const FIRST_MISS_DIVISOR: u32 = 10;

pub(crate) enum Output {
    Packets(Batch),
    /// There is nothing for this long, unless the offer changes.
    Wait(Duration),
    Done,
}

/// What a producer is made with, beside the core's settings.
pub(crate) struct Resources {
    pub(crate) rate: SharedRate,
    /// The repair cache may take this much memory.
    pub(crate) memory: u64,
    /// Whether a thread may encode blocks ahead of need.
    pub(crate) prefetches: bool,
    pub(crate) sealer: Option<Sealer>,
    pub(crate) seed: u64,
}

pub(crate) struct Producer {
    core: SenderCore,
    settings: Settings,
    rate: SharedRate,
    objects: HashMap<Toi, ObjectOnOffer>,
    repair_cache: RepairCache,
    recent_encoders: RecentEncoders,
    interleaver: Interleaver,
    framer: Framer,
    /// The objects that have been paused since they were last asked for.
    unreadable: Vec<Toi>,
    /// With no limit on the rate, this tells how fast packets really go.
    meter: Meter,
    produced_bytes: u64,
}

struct ObjectOnOffer {
    bytes: SourceObject,
    header: Header,
}

impl Producer {
    pub(crate) fn new(settings: Settings, resources: Resources) -> io::Result<Self> {
        let Resources { rate, memory, prefetches, sealer, seed } = resources;
        let recent_bytes = if settings.is_steered { (memory / 2).min(MAX_RECENT_BYTES) } else { 0 };
        Ok(Self {
            framer: Framer::new(settings.is_steered.then_some(0), sealer),
            recent_encoders: RecentEncoders::new(recent_bytes),
            core: SenderCore::new(settings.clone(), rate.get(), seed),
            repair_cache: RepairCache::new(
                memory - recent_bytes,
                prefetches,
                &settings,
                rate.clone(),
            )?,
            settings,
            rate,
            objects: HashMap::new(),
            interleaver: Interleaver::new(seed),
            unreadable: Vec::new(),
            meter: Meter::default(),
            produced_bytes: 0,
        })
    }

    pub(crate) fn core(&self) -> &SenderCore {
        &self.core
    }

    /// Objects must be added and withdrawn through the producer, which holds their bytes.
    pub(crate) fn core_mut(&mut self) -> &mut SenderCore {
        &mut self.core
    }

    /// Puts an object in the air, which is the file or this part of it.
    pub(crate) fn add_object(
        &mut self,
        file: FileInfo,
        part: Option<Part>,
        bytes: SourceObject,
        cohort: u64,
    ) -> Result<Toi, OutOfTois> {
        let oti = bytes.oti;
        // The core assigns the TOI.
        let entry = FileEntry { toi: Toi::FDT, file, part, coding: Coding::of(&oti) };
        let toi = self.core.add_object(entry, oti, cohort)?;
        let mut header = Header::new(self.settings.tsi, toi, oti.scheme());
        if self.settings.dialect == Dialect::Of2005 {
            header = header.with_oti(&oti);
        }
        self.repair_cache.add_object(&bytes);
        self.core.set_ready_repair(self.repair_cache.share());
        self.objects.insert(toi, ObjectOnOffer { bytes, header });
        Ok(toi)
    }

    /// Puts the index of the file that starts with the object `first` in the air.
    pub(crate) fn add_index(&mut self, first: Toi, bytes: SourceObject) {
        let toi = first.of_index();
        self.core.add_index(first, bytes.oti);
        let header = Header::new(self.settings.tsi, toi, bytes.oti.scheme());
        self.objects.insert(toi, ObjectOnOffer { bytes, header });
    }

    pub(super) fn withdraw_index(&mut self, first: Toi) {
        if self.objects.remove(&first.of_index()).is_some() {
            self.core.withdraw_index(first);
            self.recent_encoders.forget_object(first.of_index());
        }
    }

    /// Takes the object out of the air, and its file's index if it has that.
    pub(crate) fn withdraw(&mut self, toi: Toi) {
        self.withdraw_index(toi);
        self.core.withdraw(toi);
        if let Some(object) = self.objects.remove(&toi) {
            self.repair_cache.remove_object(toi, &object.bytes);
            self.recent_encoders.forget_object(toi);
            self.core.set_ready_repair(self.repair_cache.share());
        }
    }

    pub(super) fn set_attributes(&mut self, toi: Toi, attributes: Attributes) {
        self.core.set_attributes(toi, attributes);
        // If the file was not yet hashed, nothing vouches for what was encoded of it.
        if let Some(object) = self.objects.get(&toi) {
            self.repair_cache.forget_object(toi, &object.bytes);
            self.recent_encoders.forget_object(toi);
        }
    }

    /// Returns the objects that could not be read. Each stays paused until it is resumed or withdrawn.
    pub(super) fn take_unreadable(&mut self) -> Vec<Toi> {
        std::mem::take(&mut self.unreadable)
    }

    /// The bytes that a batch is filled to.
    pub(super) fn batch_bytes(&self) -> usize {
        let time = if self.settings.is_steered { STEERED_BATCH_TIME } else { BATCH_TIME };
        self.rate.get().bytes(time).clamp(1, MAX_BATCH_BYTES) as usize
    }

    pub(crate) fn produce(&mut self, now: Now) -> Output {
        let rate = self.rate.get();
        self.core.set_rate(rate);
        let real_rate = self.real_rate(now);
        self.core.set_real_rate(real_rate);
        let wanted = self.batch_bytes();
        let mut batch =
            Batch::new(wanted + wanted / 4 + BATCH_SLACK, rate.bytes(BURST_TIME) as usize);
        let mut if_empty = Output::Wait(Duration::ZERO);
        while !self.is_full(&batch, wanted) {
            match self.core.poll(now, wanted / INTERLEAVED_BLOCKS) {
                Step::Fdt(packet) if packet.is_repeat => {
                    self.interleaver.add_fdt_packet(packet.bytes)
                }
                Step::Fdt(packet) => self.framer.push(&mut batch, |out| out.extend(packet.bytes)),
                Step::Close(packet) => self.framer.push(&mut batch, |out| out.extend(packet)),
                Step::Symbols(span) => self.add_span(now, span, &mut batch),
                Step::Needed(span) => self.add_needed_span(span, &mut batch),
                Step::Wait(time) => {
                    if_empty = Output::Wait(time);
                    break;
                }
                Step::Done => {
                    if_empty = Output::Done;
                    break;
                }
            }
        }
        self.drain_interleaver(&mut batch);
        self.produced_bytes += batch.len() as u64;
        if batch.len() == 0 { if_empty } else { Output::Packets(batch) }
    }

    /// The rate at which packets go. Where that has no limit, it is measured.
    fn real_rate(&mut self, now: Now) -> Rate {
        match self.rate.get() {
            Rate::Max => Rate::Bits(8 * self.meter.read(now.elapsed, self.produced_bytes)),
            rate => rate,
        }
    }

    /// A batch ends early where the interleaver has just been drained, so that the next drain has
    /// as many blocks as possible.
    fn is_full(&self, batch: &Batch, wanted: usize) -> bool {
        let waiting = self.interleaver.len();
        batch.len() + waiting >= wanted || waiting == 0 && batch.len() > wanted / 2
    }

    fn add_span(&mut self, now: Now, span: Span, batch: &mut Batch) {
        if !self.interleaver.has_room_for(span) || self.settings.order == Order::Sequential {
            self.drain_interleaver(batch);
        }
        match self.fill_span(span) {
            Ok(Lookup::Missed(time)) if self.settings.order == Order::Interleaved => {
                self.make_up_for_miss(now, span, time);
            }
            Ok(_) => {}
            Err(Unreadable) => self.pause(span),
        }
        if self.interleaver.is_full() {
            self.drain_interleaver(batch);
        }
    }

    /// Such a span leaves as it is, since what a burst of loss takes from it is reported.
    fn add_needed_span(&mut self, span: Span, batch: &mut Batch) {
        if self.interleaver.has_symbols() {
            self.drain_interleaver(batch);
        }
        if self.fill_needed_span(span).is_err() {
            self.pause(span);
        }
        self.drain_interleaver(batch);
    }

    fn fill_needed_span(&mut self, span: Span) -> Result<(), Unreadable> {
        let object = &self.objects.get(&span.block.toi).ok_or(Unreadable)?.bytes;
        let is_source = span.first.0 < object.block(span.block.sbn).symbols;
        self.interleaver.add_span(span, object.oti.symbol_size(), |out| {
            if is_source {
                return object.read_symbols(span, out);
            }
            self.recent_encoders.write_symbols(span, object, out)?;
            Ok(out.len())
        })
    }

    fn pause(&mut self, span: Span) {
        self.core.pause(span);
        self.unreadable.push(span.block.toi);
    }

    /// Puts a span of the carousel in the interleaver.
    fn fill_span(&mut self, span: Span) -> Result<Lookup, Unreadable> {
        let object = &self.objects.get(&span.block.toi).ok_or(Unreadable)?.bytes;
        let k = object.block(span.block.sbn).symbols;
        let mut lookup = Lookup::Cached;
        self.interleaver.add_span(span, object.oti.symbol_size(), |out| {
            if span.first.0 >= k {
                lookup = self.repair_cache.write_symbols(span, object, out)?;
                return Ok(out.len());
            }
            if span.end().0 > k / PREFETCH_DIVISOR {
                self.repair_cache.prefetch(span.block, object, Esi(k));
            }
            object.read_symbols(span, out)
        })?;
        Ok(lookup)
    }

    /// Has a block that took `encode_time` to encode keep the link busy for as long, which is how
    /// long the next will take.
    fn make_up_for_miss(&mut self, now: Now, span: Span, encode_time: Duration) {
        let rate = self.real_rate(now);
        let Some(ObjectOnOffer { bytes: object, .. }) = self.objects.get(&span.block.toi) else {
            return;
        };
        // Most receivers need little repair, so a visit at most doubles what the block has had.
        let k = object.block(span.block.sbn).symbols;
        let had = span.first.0.saturating_sub(k);
        let most = u64::from(had.clamp(k / FIRST_MISS_DIVISOR, k)) + SPARE_SYMBOLS;
        let symbols = rate.bytes(encode_time) / object.oti.symbol_size() as u64;
        let still_to_send =
            self.core.lengthen_visit(symbols.max(MIN_SYMBOLS_AFTER_MISS).min(most) as u32);
        // Where encoding holds up the link, nothing is made for later until every block has had some.
        let is_holding_up = had == 0 && symbols > most;
        if !is_holding_up {
            self.repair_cache.keep_latest(object, span.end().plus(still_to_send as u32));
        }
    }

    fn drain_interleaver(&mut self, batch: &mut Batch) {
        // Most packets are of the same object as the last, which spares a look-up.
        let mut last: Option<(Toi, &Header)> = None;
        self.interleaver.drain(|payload| match payload {
            Payload::Fdt(packet) => self.framer.push(batch, |out| out.extend(packet)),
            Payload::Symbol { block, esi, bytes } => {
                if last.is_none_or(|(toi, _)| toi != block.toi) {
                    last = self.objects.get(&block.toi).map(|object| (block.toi, &object.header));
                }
                let Some((_, header)) = last else { return };
                self.framer.push(batch, |out| {
                    header.write(PayloadId { sbn: block.sbn.0, esi: esi.0 }, out);
                    out.extend_from_slice(bytes);
                });
            }
        });
    }
}
