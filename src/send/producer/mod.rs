//! Turning the core's schedule into batches of packets: reading, encoding, interleaving and sealing.

mod prefetcher;
mod repair;
mod repair_cache;
mod source_object;

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use super::core::{
    INTERLEAVED_BLOCKS, Interleaver, Order, OutOfTois, Payload, SenderCore, Settings, Span, Step,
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
use repair_cache::{Lookup, RepairCache};
pub(crate) use source_object::{ReadAt, SourceObject, Unreadable};

/// A burst is what the link carries in this time, so that a cheap switch can take it.
const BURST_TIME: Duration = Duration::from_millis(1);
/// A batch is what the link carries in this time, up to a size that still fits the cache.
const BATCH_TIME: Duration = Duration::from_millis(32);
const MAX_BATCH_BYTES: u64 = 1 << 20;
/// A batch is allocated a quarter larger than its symbols, plus this, for headers and the FDT.
const BATCH_SLACK: usize = 4096;
/// A block's repair is prefetched when this fraction of its source symbols has gone. By then the
/// offer's size is known, and with it each block's share of the memory.
const PREFETCH_DIVISOR: u32 = 8;
/// A block that had to be encoded on the spot sends at least this many symbols before the next, and
/// at most this many beyond its K, which completes it for anyone.
const MIN_SYMBOLS_AFTER_MISS: u64 = 3;
const SPARE_SYMBOLS: u64 = 2;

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
    interleaver: Interleaver,
    sealer: Option<Sealer>,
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
        Ok(Self {
            core: SenderCore::new(settings.clone(), rate.get(), seed),
            repair_cache: RepairCache::new(memory, prefetches, &settings, rate.clone())?,
            settings,
            rate,
            objects: HashMap::new(),
            interleaver: Interleaver::new(seed),
            sealer,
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

    pub(crate) fn withdraw(&mut self, toi: Toi) {
        self.core.withdraw(toi);
        if let Some(object) = self.objects.remove(&toi) {
            self.repair_cache.remove_object(toi, &object.bytes);
            self.core.set_ready_repair(self.repair_cache.share());
        }
    }

    pub(super) fn set_attributes(&mut self, toi: Toi, attributes: Attributes) {
        self.core.set_attributes(toi, attributes);
        // If the file was not yet hashed, nothing vouches for what was encoded of it.
        if let Some(object) = self.objects.get(&toi) {
            self.repair_cache.forget_object(toi, &object.bytes);
        }
    }

    /// Returns the objects that could not be read. Each stays paused until it is resumed or withdrawn.
    pub(super) fn take_unreadable(&mut self) -> Vec<Toi> {
        std::mem::take(&mut self.unreadable)
    }

    /// The bytes that a batch is filled to.
    pub(super) fn batch_bytes(&self) -> usize {
        self.rate.get().bytes(BATCH_TIME).clamp(1, MAX_BATCH_BYTES) as usize
    }

    pub(crate) fn produce(&mut self, now: Now) -> Output {
        let rate = self.rate.get();
        self.core.set_rate(rate);
        let wanted = self.batch_bytes();
        let mut batch =
            Batch::new(wanted + wanted / 4 + BATCH_SLACK, rate.bytes(BURST_TIME) as usize);
        let mut if_empty = Output::Wait(Duration::ZERO);
        while !self.is_full(&batch, wanted) {
            match self.core.poll(now, wanted / INTERLEAVED_BLOCKS) {
                Step::Fdt(packet) if packet.is_repeat => {
                    self.interleaver.add_fdt_packet(packet.bytes)
                }
                Step::Fdt(packet) => {
                    push(&mut batch, &mut self.sealer, |out| out.extend(packet.bytes))
                }
                Step::Close(packet) => push(&mut batch, &mut self.sealer, |out| out.extend(packet)),
                Step::Symbols(span) => self.add_span(now, span, &mut batch),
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
            Err(Unreadable) => {
                self.core.pause(span);
                self.unreadable.push(span.block.toi);
            }
        }
        if self.interleaver.is_full() {
            self.drain_interleaver(batch);
        }
    }

    /// Puts the span's symbols in the interleaver.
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
        let Some(ObjectOnOffer { bytes: object, .. }) = self.objects.get(&span.block.toi) else {
            return;
        };
        let rate = match self.rate.get() {
            Rate::Max => Rate::Bits(8 * self.meter.read(now.elapsed, self.produced_bytes)),
            rate => rate,
        };
        let most = u64::from(object.block(span.block.sbn).symbols) + SPARE_SYMBOLS;
        let symbols = rate.bytes(encode_time) / object.oti.symbol_size() as u64;
        let still_to_send =
            self.core.lengthen_visit(symbols.max(MIN_SYMBOLS_AFTER_MISS).min(most) as u32);
        self.repair_cache.keep_latest(object, span.end().plus(still_to_send as u32));
    }

    fn drain_interleaver(&mut self, batch: &mut Batch) {
        // Most packets are of the same object as the last, which spares a look-up.
        let mut last: Option<(Toi, &Header)> = None;
        self.interleaver.drain(|payload| match payload {
            Payload::Fdt(packet) => push(batch, &mut self.sealer, |out| out.extend(packet)),
            Payload::Symbol { block, esi, bytes } => {
                if last.is_none_or(|(toi, _)| toi != block.toi) {
                    last = self.objects.get(&block.toi).map(|object| (block.toi, &object.header));
                }
                let Some((_, header)) = last else { return };
                push(batch, &mut self.sealer, |out| {
                    header.write(PayloadId { sbn: block.sbn.0, esi: esi.0 }, out);
                    out.extend_from_slice(bytes);
                });
            }
        });
    }
}

/// Adds the packet that `write` appends to the batch, sealed if there is a secret.
fn push(batch: &mut Batch, sealer: &mut Option<Sealer>, write: impl FnOnce(&mut Vec<u8>)) {
    match sealer {
        Some(sealer) => batch.push(|out| sealer.seal(out, write)),
        None => batch.push(write),
    }
}
