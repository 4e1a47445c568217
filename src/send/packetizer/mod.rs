//! Turning what a sender wants to transmit into packets: reading, encoding, interleaving and sealing.

mod interleaver;
mod prefetcher;
mod recent_encoders;
mod repair;
mod repair_cache;
mod source_object;

use std::io;
use std::time::Duration;

use interleaver::{Interleaver, Payload};
use recent_encoders::RecentEncoders;
use repair_cache::{Lookup, RepairCache};

use crate::auth::{Sealer, Secret};
use crate::base::time::{Meter, Now};
use crate::base::units::Rate;
use crate::proto::sender::{
    Batch, BlockOrder, ChannelId, FdtPacket, INTERLEAVED_BLOCKS, ObjectChange, Repair,
    SPARE_SYMBOLS, SendQueues, Sender, Settings, SourceObject, Span, Transmit, Unreadable,
};
use crate::wire::Esi;
use crate::wire::packet::{Header, set_sequence};

/// A batch is what the link carries in this time, up to a size that still fits the cache.
const BATCH_TIME: Duration = Duration::from_millis(32);
/// What is queued delays the answer to a report, so a sender with feedback makes shorter batches.
const FEEDBACK_BATCH_TIME: Duration = Duration::from_millis(8);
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
    Packets {
        batch: Batch,
        /// Whether it is more than further repair, of which there is no end.
        is_essential: bool,
    },
    /// There is nothing for this long, unless the sender handles something meanwhile.
    Wait(Duration),
    Done,
}

/// What a packetizer is made with, beside the sender's settings.
pub(crate) struct Resources {
    /// The encoders may take this much memory.
    pub(crate) memory: u64,
    /// Whether a thread may encode blocks ahead of need.
    pub(crate) prefetches: bool,
    pub(crate) sealer: Option<Sealer>,
}

pub(crate) struct Packetizer {
    order: BlockOrder,
    is_repair_endless: bool,
    /// With several channels, this is the memory in which each block is encoded once for all of them.
    shared_memory: Option<u64>,
    repair_cache: RepairCache,
    recent_encoders: RecentEncoders,
    interleaver: Interleaver,
    sealer: Option<Sealer>,
    /// With no limit on the rate, this tells how fast packets really go.
    meter: Meter,
    made_bytes: u64,
}

/// A batch that is being filled.
struct Draft {
    channel: ChannelId,
    /// The batch is to have about this many bytes.
    wanted: usize,
    batch: Batch,
    /// The sequence number of the packet before its first, if packets carry one.
    sequence_before: Option<u32>,
}

impl Output {
    /// Hands itself to its channel's queue. Returns how long it is until there may be another batch.
    pub(crate) fn enqueue(
        self,
        now: Duration,
        channel: ChannelId,
        queues: &mut SendQueues,
    ) -> Duration {
        let Some(queue) = queues.get_mut(channel) else { return Duration::MAX };
        match self {
            Self::Packets { batch, is_essential } => {
                queue.push(now, batch, is_essential);
                Duration::ZERO
            }
            Self::Wait(time) => {
                if !time.is_zero() {
                    queue.note_idle();
                }
                time
            }
            Self::Done => {
                queue.close();
                Duration::MAX
            }
        }
    }
}

impl Packetizer {
    pub(crate) fn new(settings: &Settings, resources: Resources) -> io::Result<Self> {
        let Resources { memory, prefetches, sealer } = resources;
        let has_feedback = settings.policy.has_feedback();
        let recent_bytes = if settings.has_several_channels() {
            memory / 2
        } else if has_feedback {
            (memory / 2).min(MAX_RECENT_BYTES)
        } else {
            0
        };
        Ok(Self {
            order: settings.policy.coding.order,
            is_repair_endless: settings.policy.repair == Repair::Endless,
            shared_memory: settings.has_several_channels().then_some(memory),
            repair_cache: RepairCache::new(memory - recent_bytes, prefetches, settings)?,
            recent_encoders: RecentEncoders::new(recent_bytes),
            interleaver: Interleaver::new(settings.seed),
            sealer,
            meter: Meter::default(),
            made_bytes: 0,
        })
    }

    pub(crate) fn set_secret(&mut self, secret: Option<Secret>) {
        if secret != self.sealer.as_ref().map(Sealer::secret) {
            self.sealer = secret.map(Sealer::new);
        }
    }

    /// Brings the encoders up to date with the sender's object table.
    pub(crate) fn follow_objects(&mut self, sender: &mut Sender) {
        for change in sender.poll_object_changes() {
            match change {
                ObjectChange::Added { oti, .. }
                | ObjectChange::IndexAdded { oti, .. }
                | ObjectChange::MemberAdded { oti } => self.repair_cache.add_object(&oti),
                ObjectChange::Removed { toi, oti } => {
                    self.repair_cache.remove_object(toi, &oti);
                    self.recent_encoders.forget_object(toi);
                }
                ObjectChange::Touched { toi, oti } => {
                    self.repair_cache.forget_object(toi, &oti);
                    self.recent_encoders.forget_object(toi);
                }
                ObjectChange::Resumed(_) => {}
            }
        }
        if let Some(memory) = self.shared_memory {
            let budget = if self.keeps_every_encoder() {
                memory - self.repair_cache.used()
            } else {
                memory / 2
            };
            self.recent_encoders.set_budget(budget);
        }
    }

    /// Several channels are at different places in each block. If all encoders fit, the carousels use the same ones as the requests.
    fn keeps_every_encoder(&self) -> bool {
        self.shared_memory.is_some_and(|memory| self.repair_cache.demand() <= memory)
    }

    pub(crate) fn make_batch(&mut self, sender: &mut Sender, id: ChannelId, now: Now) -> Output {
        self.follow_objects(sender);
        self.repair_cache.set_rate(sender.rate());
        let has_feedback = sender.has_feedback();
        let Some(channel) = sender.channel_mut(id) else { return Output::Wait(Duration::MAX) };
        let real_rate = match channel.rate() {
            Rate::Max => Rate::Bits(8 * self.meter.read(now.elapsed, self.made_bytes)),
            rate => rate,
        };
        let ready_repair = if self.keeps_every_encoder() { 1.0 } else { self.repair_cache.share() };
        channel.set_encoder_state(real_rate, ready_repair);
        let is_essential = !(self.is_repair_endless && channel.has_polled_everything());
        let time = if has_feedback { FEEDBACK_BATCH_TIME } else { BATCH_TIME };
        let wanted = channel.rate().bytes(time).clamp(1, MAX_BATCH_BYTES) as usize;
        let mut draft = Draft {
            channel: id,
            wanted,
            batch: Batch::with_capacity(wanted + wanted / 4 + BATCH_SLACK),
            sequence_before: has_feedback.then(|| channel.last_sequence()),
        };
        let mut if_empty = Output::Wait(Duration::ZERO);
        while !self.is_full(&draft.batch, wanted) {
            match sender.poll_transmit(now, id, wanted / INTERLEAVED_BLOCKS) {
                Transmit::Fdt(packet) if packet.is_repeat => {
                    self.interleaver.add_fdt_packet(packet.bytes)
                }
                Transmit::Fdt(FdtPacket { bytes, .. }) | Transmit::Control(bytes) => {
                    draft.push(&mut self.sealer, |out| out.extend(bytes));
                }
                Transmit::Carousel(span) => {
                    self.add_carousel_span(sender, span, real_rate, &mut draft)
                }
                Transmit::Requested(span) => self.add_requested_span(sender, span, &mut draft),
                Transmit::Wait(time) => {
                    if_empty = Output::Wait(time);
                    break;
                }
                Transmit::Done => {
                    if_empty = Output::Done;
                    break;
                }
            }
        }
        self.drain_interleaver(&mut draft, 0);
        let Draft { mut batch, .. } = draft;
        if batch.packet_count() == 0 {
            return if_empty;
        }
        batch.shrink_if_sparse();
        self.made_bytes += batch.byte_count() as u64;
        Output::Packets { batch, is_essential }
    }

    /// A batch ends early where the interleaver has just been drained, so that the next drain has
    /// as many blocks as possible.
    fn is_full(&self, batch: &Batch, wanted: usize) -> bool {
        let waiting = self.interleaver.len();
        batch.byte_count() + waiting >= wanted
            || !self.interleaver.has_symbols() && batch.byte_count() > wanted / 2
    }

    fn add_carousel_span(
        &mut self,
        sender: &mut Sender,
        span: Span,
        real_rate: Rate,
        draft: &mut Draft,
    ) {
        if !self.interleaver.has_room_for(span) || self.order == BlockOrder::Sequential {
            self.drain_carousel(draft);
        }
        match self.fill_carousel_span(sender, span) {
            Ok(Lookup::Missed(time)) if self.order == BlockOrder::Interleaved => {
                self.make_up_for_miss(sender, draft.channel, span, real_rate.bytes(time));
            }
            Ok(_) => {}
            Err(error) => sender.handle_read_failure(draft.channel, span, error),
        }
        if self.interleaver.is_full() {
            self.drain_carousel(draft);
        }
    }

    /// Such a span leaves as it is, since what a burst of loss takes from it is reported.
    fn add_requested_span(&mut self, sender: &mut Sender, span: Span, draft: &mut Draft) {
        if self.interleaver.has_symbols() {
            self.drain_interleaver(draft, 0);
        }
        if let Err(error) = self.fill_requested_span(sender, span) {
            sender.handle_read_failure(draft.channel, span, error);
        }
        self.drain_interleaver(draft, 0);
    }

    fn fill_requested_span(&mut self, sender: &Sender, span: Span) -> Result<(), Unreadable> {
        let (header, object) = object_of(sender, span)?;
        let is_source = span.first.0 < object.block(span.block.sbn).symbols;
        self.interleaver.add_span(span, header, object.oti.symbol_size(), |out| {
            if is_source {
                return object.read_symbols(span, out);
            }
            self.recent_encoders.write_symbols(span, object, out)?;
            Ok(out.len())
        })
    }

    fn fill_carousel_span(&mut self, sender: &Sender, span: Span) -> Result<Lookup, Unreadable> {
        if self.keeps_every_encoder() {
            return self.fill_requested_span(sender, span).map(|()| Lookup::Cached);
        }
        let (header, object) = object_of(sender, span)?;
        let k = object.block(span.block.sbn).symbols;
        let mut lookup = Lookup::Cached;
        self.interleaver.add_span(span, header, object.oti.symbol_size(), |out| {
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

    /// The link could have carried `idle_bytes` while the span's block was encoded. The block now
    /// keeps the link busy for as long, which is how long the next will take.
    fn make_up_for_miss(
        &mut self,
        sender: &mut Sender,
        channel: ChannelId,
        span: Span,
        idle_bytes: u64,
    ) {
        let Ok(object) = object_of(sender, span).map(|(_, object)| object.clone()) else { return };
        // Most receivers need little repair, so a visit at most doubles what the block has had.
        let k = object.block(span.block.sbn).symbols;
        let had = span.first.0.saturating_sub(k);
        let most = u64::from(had.clamp(k / FIRST_MISS_DIVISOR, k)) + SPARE_SYMBOLS;
        let symbols = idle_bytes / object.oti.symbol_size() as u64;
        let still_to_send = sender.channel_mut(channel).map_or(0, |channel| {
            channel.lengthen_visit(symbols.max(MIN_SYMBOLS_AFTER_MISS).min(most) as u32)
        });
        // Where encoding holds up the link, nothing is made for later until every block has had some.
        let is_holding_up = had == 0 && symbols > most;
        if !is_holding_up {
            self.repair_cache.keep_latest(&object, span.end().plus(still_to_send as u32));
        }
    }

    fn drain_carousel(&mut self, draft: &mut Draft) {
        let filled = draft.batch.byte_count() + self.interleaver.len();
        self.drain_interleaver(draft, draft.wanted.saturating_sub(filled));
    }

    fn drain_interleaver(&mut self, draft: &mut Draft, later_bytes: usize) {
        self.interleaver.drain(later_bytes, |payload| match payload {
            Payload::Fdt(packet) => draft.push(&mut self.sealer, |out| out.extend(packet)),
            Payload::Symbol { header, id, bytes } => draft.push(&mut self.sealer, |out| {
                header.write(id, out);
                out.extend_from_slice(bytes);
            }),
        });
    }
}

fn object_of(sender: &Sender, span: Span) -> Result<(&Header, &SourceObject), Unreadable> {
    let object = sender.object(span.block.toi).ok_or(Unreadable::ForGood)?;
    Ok((&object.header, object.bytes.as_ref().ok_or(Unreadable::ForGood)?))
}

impl Draft {
    /// Adds the packet that `write` appends, with its number and its seal.
    fn push(&mut self, sealer: &mut Option<Sealer>, write: impl FnOnce(&mut Vec<u8>)) {
        let sequence = self
            .sequence_before
            .map(|before| before.wrapping_add(self.batch.packet_count() as u32 + 1));
        let write_numbered = |out: &mut Vec<u8>| {
            let start = out.len();
            write(out);
            if let Some(sequence) = sequence {
                set_sequence(&mut out[start..], sequence);
            }
        };
        match sealer {
            Some(sealer) => self.batch.push(|out| sealer.seal(out, write_numbered)),
            None => self.batch.push(write_numbered),
        }
    }
}
