//! Repair symbols for every block on offer, within `--memory`.
//!
//! While all blocks fit, each is encoded once and its encoder is kept. Otherwise a block leaves only
//! its next few repair symbols, and is encoded again when those run out. The [`Prefetcher`] does
//! this ahead of need, and what it has not done in time is done on the spot.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::time::{Duration, Instant};

use super::prefetcher::{Interest, Prefetcher};
use super::repair::{Form, KeptRepair};
use super::source_object::{encoder_bytes, total_encoder_bytes};
use crate::base::units::Rate;
use crate::fec::{BlockEncoder, Oti, Scheme};
use crate::proto::sender::{
    BlockInSession, BlockOrder, MAX_BLOCK_BYTES, Settings, SourceObject, Span, SymbolLimit,
    Unreadable,
};
use crate::wire::{Esi, Sbn, Toi};

/// The prefetcher works in this much memory: a block, its encoder, and the encoder's plan.
const PREFETCHER_BYTES: u64 = 2 * MAX_BLOCK_BYTES + (10 << 20);
/// This fraction of the memory is left for what the allocator wastes.
const WASTE_DIVISOR: u64 = 16;
/// Blocks with fewer symbols than this take microseconds to encode, so when more than so many blocks
/// are cached, none of them is added.
const TINY_SYMBOLS: u32 = 64;
const MAX_BLOCKS_WITH_TINY: usize = 256;
/// A hot folder fills up for weeks, and up to this rate it costs little to encode a block again. So
/// it then keeps no encoders.
const CHEAP_RATE: Rate = Rate::Bits(200_000_000);
/// A fifth of K and a few more serves most receivers, and leaves room to make the next symbols too.
const SOURCE_PER_CACHED_SYMBOL: u64 = 5;
const FEW_CACHED_SYMBOLS: u64 = 8;

pub(super) struct RepairCache {
    blocks: HashMap<BlockInSession, CachedBlock>,
    /// The memory that may be used, and that is used or promised to the prefetcher.
    budget: u64,
    used: u64,
    /// The memory that the encoders of all blocks on offer would take.
    demand: u64,
    /// There is none if blocks are resent beyond it.
    limit: Option<SymbolLimit>,
    /// With `--repair-only`, the limit counts from this ESI.
    first_esi: Esi,
    is_hot_folder: bool,
    rate: Rate,
    /// Whether any of the cached blocks may have an encoder.
    has_encoders: bool,
    /// The encoder of the block that was last encoded on the spot and could not be kept.
    latest: Option<(BlockInSession, BlockEncoder)>,
    read_buffer: Vec<u8>,
    prefetcher: Option<Prefetcher>,
}

#[derive(Default)]
struct CachedBlock {
    /// The repair with the earliest symbols is first.
    ready: VecDeque<Charged<KeptRepair>>,
    requested: Option<Charged<Interest>>,
}

/// Something that counts against the budget.
struct Charged<T> {
    value: T,
    bytes: u64,
}

/// Where a span's symbols came from.
pub(super) enum Lookup {
    Cached,
    /// The block was encoded on the spot, which took this long, and will have to be again.
    Missed(Duration),
}

impl RepairCache {
    pub(super) fn new(memory: u64, prefetches: bool, settings: &Settings) -> io::Result<Self> {
        // In sequential order each block's repair follows it at once, so nothing need be kept.
        let is_interleaved = settings.policy.coding.order == BlockOrder::Interleaved;
        let has_prefetcher = prefetches && is_interleaved && memory >= 2 * PREFETCHER_BYTES;
        let available = if has_prefetcher { memory - PREFETCHER_BYTES } else { memory };
        Ok(Self {
            blocks: HashMap::new(),
            budget: if is_interleaved { available - available / WASTE_DIVISOR } else { 0 },
            used: 0,
            demand: 0,
            limit: settings.policy.resend_time.is_zero().then(|| SymbolLimit::new(settings)),
            first_esi: settings.first_esi(),
            is_hot_folder: settings.policy.is_hot_folder(),
            rate: settings.rate_policy().initial_rate(),
            has_encoders: false,
            latest: None,
            read_buffer: Vec::new(),
            prefetcher: has_prefetcher.then(Prefetcher::start).transpose()?,
        })
    }

    pub(super) fn set_rate(&mut self, rate: Rate) {
        self.rate = rate;
    }

    /// The memory that the encoders of all blocks on offer would take.
    pub(super) fn demand(&self) -> u64 {
        self.demand
    }

    pub(super) fn used(&self) -> u64 {
        self.used
    }

    pub(super) fn add_object(&mut self, oti: &Oti) {
        self.demand += total_encoder_bytes(oti);
    }

    pub(super) fn remove_object(&mut self, toi: Toi, oti: &Oti) {
        self.demand -= total_encoder_bytes(oti);
        self.forget_object(toi, oti);
        if self.demand == 0 {
            self.read_buffer = Vec::new();
            self.blocks = HashMap::new();
        }
    }

    /// Drops all that was encoded of the object.
    pub(super) fn forget_object(&mut self, toi: Toi, oti: &Oti) {
        for sbn in 0..oti.blocks() {
            self.forget_block(BlockInSession { toi, sbn: Sbn(sbn) });
        }
        self.latest.take_if(|(block, _)| block.toi == toi);
    }

    fn forget_block(&mut self, block: BlockInSession) {
        if let Some(CachedBlock { ready, requested }) = self.blocks.remove(&block) {
            self.used -= ready.iter().map(|repair| repair.bytes).sum::<u64>();
            self.used -= requested.map_or(0, |interest| interest.bytes);
        }
    }

    /// The share of its K that every block can have ready as repair, or a little less.
    pub(super) fn share(&self) -> f64 {
        self.budget as f64 / self.demand.max(1) as f64
    }

    /// Has the block's repair from `first` on made in the background, unless that has been asked.
    pub(super) fn prefetch(&mut self, block: BlockInSession, object: &SourceObject, first: Esi) {
        let k = object.block(block.sbn).symbols;
        // Beyond its first repair, a block may have one lot in use while the next is made.
        let most_ready = usize::from(first.0 > k);
        let is_served =
            |cached: &CachedBlock| cached.requested.is_some() || cached.ready.len() > most_ready;
        if self.prefetcher.is_none() || self.blocks.get(&block).is_some_and(is_served) {
            return;
        }
        if let Some(Charged { value: form, bytes }) = self.plan(object, k, first)
            && let Some(prefetcher) = &self.prefetcher
        {
            let interest = prefetcher.request(block, object, form);
            self.used += bytes;
            self.blocks.entry(block).or_default().requested =
                Some(Charged { value: interest, bytes });
        }
    }

    /// Fills `out` with a span of repair symbols.
    pub(super) fn write_symbols(
        &mut self,
        span: Span,
        object: &SourceObject,
        out: &mut [u8],
    ) -> Result<Lookup, Unreadable> {
        self.collect_prefetched();
        let mut lookup = Lookup::Cached;
        for (esi, symbol) in (span.first.0..).zip(out.chunks_mut(object.oti.symbol_size())) {
            if !self.write_cached(span.block, Esi(esi), symbol) {
                lookup = self.encode_now(span.block, object)?;
                let is_written = self.write_cached(span.block, Esi(esi), symbol);
                assert!(is_written, "a block that was just encoded has every symbol");
            }
        }
        if self.symbols_left(object.block(span.block.sbn).symbols, span.end()) == 0 {
            self.forget_block(span.block);
        }
        // Once half of the last symbols that were made ahead are used, the next are made.
        let last = self.blocks.get(&span.block).and_then(|cached| cached.ready.back());
        if let Some(Form::Symbols { first, count }) = last.map(|repair| repair.value.form())
            && span.first >= first.plus(count / 2)
        {
            self.prefetch(span.block, object, first.plus(count));
        }
        Ok(lookup)
    }

    /// After a miss, keeps that block's symbols from `first` on if there is room.
    pub(super) fn keep_latest(&mut self, object: &SourceObject, first: Esi) {
        let Some(k) = self.latest.as_ref().map(|(_, encoder)| encoder.source_symbols()) else {
            return;
        };
        if let Some(Charged { value: Form::Symbols { count, .. }, bytes }) =
            self.plan(object, k, first)
            && let Some((block, encoder)) = &self.latest
        {
            let repair = KeptRepair::symbols(encoder, &object.oti, first, count);
            self.keep(*block, Charged { value: repair, bytes });
        }
    }

    fn keep(&mut self, block: BlockInSession, repair: Charged<KeptRepair>) {
        self.used += repair.bytes;
        self.blocks.entry(block).or_default().ready.push_back(repair);
    }

    fn collect_prefetched(&mut self) {
        while let Some(prefetched) = self.prefetcher.as_ref().and_then(Prefetcher::poll) {
            if let Some(cached) = self.blocks.get_mut(&prefetched.block)
                && let Some(interest) = cached.requested.take()
            {
                cached.ready.push_back(Charged { value: prefetched.repair, bytes: interest.bytes });
            }
        }
    }

    /// Writes the symbol if it is at hand. Symbols are asked for in order, so earlier ones go.
    fn write_cached(&mut self, block: BlockInSession, esi: Esi, out: &mut [u8]) -> bool {
        if let Some((latest, encoder)) = &self.latest
            && *latest == block
        {
            return encoder.symbol(esi.0, out).is_ok();
        }
        let Some(cached) = self.blocks.get_mut(&block) else { return false };
        while let Some(repair) = cached.ready.front() {
            if repair.value.write(esi, out) {
                return true;
            }
            self.used -= repair.bytes;
            cached.ready.pop_front();
        }
        false
    }

    fn encode_now(
        &mut self,
        block: BlockInSession,
        object: &SourceObject,
    ) -> Result<Lookup, Unreadable> {
        self.forget_block(block);
        self.latest = None;
        let start = Instant::now();
        let encoder = object.encode(block.sbn, &mut self.read_buffer)?;
        let k = encoder.source_symbols();
        if let Some(Charged { value: Form::Encoder, bytes }) = self.plan(object, k, Esi(k)) {
            self.keep(block, Charged { value: KeptRepair::Encoder(encoder), bytes });
            return Ok(Lookup::Cached);
        }
        self.latest = Some((block, encoder));
        Ok(Lookup::Missed(start.elapsed()))
    }

    /// How many symbols of a block are still to be sent from `first` on.
    fn symbols_left(&self, k: u32, first: Esi) -> u64 {
        let end = self
            .limit
            .map_or(u64::MAX, |limit| limit.of(k).saturating_add(self.first_esi.0.into()));
        end.saturating_sub(first.0.into())
    }

    /// Chooses the form in which to keep a block's repair from `first` on. Returns nothing if there
    /// is no room or no need.
    fn plan(&mut self, object: &SourceObject, k: u32, first: Esi) -> Option<Charged<Form>> {
        let left = self.symbols_left(k, first);
        let is_too_tiny = k < TINY_SYMBOLS && self.blocks.len() > MAX_BLOCKS_WITH_TINY;
        if left == 0 || object.oti.scheme() == Scheme::NoCode || is_too_tiny {
            return None;
        }
        let all_fit = self.demand <= self.budget;
        if !all_fit {
            self.drop_encoders();
        }
        let encoder_bytes = encoder_bytes(&object.oti, k);
        let is_encoding_dear = !self.is_hot_folder || self.rate.nominal() > CHEAP_RATE.nominal();
        let plan = if all_fit && is_encoding_dear && left > u64::from(k) / 2 {
            self.has_encoders = true;
            Charged { value: Form::Encoder, bytes: encoder_bytes }
        } else {
            let symbol_size = object.oti.symbol_size() as u64;
            let affordable = (encoder_bytes as f64 * self.share()) as u64 / symbol_size;
            let useful = u64::from(k) / SOURCE_PER_CACHED_SYMBOL + FEW_CACHED_SYMBOLS;
            let count = affordable.min(useful).min(left);
            Charged {
                value: Form::Symbols { first, count: count as u32 },
                bytes: count * symbol_size,
            }
        };
        (plan.bytes > 0 && self.used + plan.bytes <= self.budget).then_some(plan)
    }

    /// Frees the encoders that were kept while the offer was smaller.
    fn drop_encoders(&mut self) {
        if !std::mem::take(&mut self.has_encoders) {
            return;
        }
        let mut with_encoders = Vec::new();
        for (&block, cached) in &self.blocks {
            if cached.ready.front().is_some_and(|repair| repair.value.form() == Form::Encoder) {
                with_encoders.push(block);
            }
        }
        for block in with_encoders {
            self.forget_block(block);
        }
    }
}
