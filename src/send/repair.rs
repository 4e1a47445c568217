//! Repair symbols for every block on offer, within `--memory`.
//!
//! While all blocks fit, each is encoded once and kept. Otherwise a block leaves only a *stash* of
//! its next repair symbols, and is encoded again when that runs out. A thread in the background
//! does this ahead of need; what it has not done in time is done on the spot.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use super::core::{Order, Run, Settings};
use super::profile::MAX_BLOCK_BYTES;
use super::source::{Source, Spoiled};
use crate::base::units::Percent;
use crate::fec::{BlockEncoder, Oti, Scheme};
use crate::wire::Toi;

/// The background thread's working memory: a block, and its encoder.
const PREFETCH_BYTES: u64 = 2 * MAX_BLOCK_BYTES + (10 << 20);

/// Blocks this small take microseconds to encode, so when there are many none is kept.
const TINY_SYMBOLS: u32 = 64;
const MAX_TINY_SHELVES: usize = 256;

/// One object's bytes.
#[derive(Clone)]
pub(super) struct Object {
    pub(super) source: Arc<Source>,
    /// Where it starts in the source.
    pub(super) offset: u64,
    pub(super) oti: Oti,
}

impl Object {
    fn encode(&self, sbn: u32, buffer: &mut Vec<u8>) -> Option<BlockEncoder> {
        let block = self.oti.block(sbn).ok()?;
        let length = block.length as usize;
        if buffer.len() < length {
            *buffer = Vec::new(); // Before the new one is made.
            *buffer = vec![0; length];
        }
        self.source.read(self.offset + block.offset, &mut buffer[..length]).ok()?;
        let encoder =
            BlockEncoder::new(self.oti.scheme(), &buffer[..length], self.oti.symbol_size());
        encoder.map_err(|error| self.source.spoil(Spoiled::Failed(error.to_string()))).ok()
    }

    /// The memory that a block's encoder takes.
    fn encoder_bytes(&self, k: u32) -> u64 {
        (u64::from(k + k / 12) + 32) * self.oti.symbol_size().next_multiple_of(64) as u64
    }

    fn total_encoder_bytes(&self) -> u64 {
        self.oti
            .block(0)
            .map_or(0, |block| self.encoder_bytes(block.symbols) * u64::from(self.oti.blocks()))
    }
}

type Key = (Toi, u32);

enum Stock {
    Encoder(BlockEncoder),
    Stash { first: u32, symbols: Vec<u8> },
}

impl Stock {
    fn stash(encoder: &BlockEncoder, oti: &Oti, first: u32, count: u32) -> Self {
        let count = count
            .min(oti.scheme().encoding_symbols(encoder.source_symbols()).saturating_sub(first));
        let mut symbols = vec![0; count as usize * oti.symbol_size()];
        for (esi, symbol) in (first..).zip(symbols.chunks_mut(oti.symbol_size())) {
            encoder.symbol(esi, symbol).expect("the ESIs are the scheme's");
        }
        Self::Stash { first, symbols }
    }
}

/// What one block has ready, oldest first, with the memory of each.
#[derive(Default)]
struct Shelf {
    stocks: VecDeque<(Stock, u64)>,
    /// Held while a request is with the background thread, which skips it if this is dropped.
    pending: Option<(Arc<()>, u64)>,
}

struct Request {
    key: Key,
    object: Object,
    /// The first ESI and the count of a stash; nothing for the encoder itself.
    stash: Option<(u32, u32)>,
    wanted: Weak<()>,
}

/// The way to the background thread, and the way back.
type Background = (mpsc::Sender<Request>, mpsc::Receiver<(Request, Stock)>);

pub(super) struct Repairs {
    budget: u64,
    /// What is kept or asked for, and what all encoders together would take.
    used: u64,
    demand: u64,
    limit: Option<Percent>,
    keeps_encoders: bool,
    has_encoders: bool,
    shelves: HashMap<Key, Shelf>,
    /// The block that was last encoded on the spot and not kept.
    current: Option<(Key, BlockEncoder)>,
    buffer: Vec<u8>,
    background: Option<Background>,
}

/// A block had to be encoded on the spot, and will have to be again.
pub(super) struct Miss(pub(super) Duration);

impl Repairs {
    pub(super) fn new(memory: u64, settings: &Settings) -> io::Result<Self> {
        let (limit, ahead) = (settings.repair, settings.order == Order::Interleaved);
        // A hot folder fills up for weeks, and at a modest rate encoding again costs little.
        let keeps_encoders = !settings.is_standing || settings.rate.nominal() > 200_000_000;
        let background =
            (ahead && memory >= 2 * PREFETCH_BYTES).then(start_background).transpose()?;
        let budget = memory - if background.is_some() { PREFETCH_BYTES } else { 0 };
        let budget = if ahead { budget - budget / 16 } else { 0 };
        Ok(Self {
            budget,
            used: 0,
            demand: 0,
            limit,
            keeps_encoders,
            has_encoders: false,
            shelves: HashMap::new(),
            current: None,
            buffer: Vec::new(),
            background,
        })
    }

    pub(super) fn add(&mut self, object: &Object) {
        self.demand += object.total_encoder_bytes();
    }

    /// The share of K that a stash can have, or a little less.
    pub(super) fn share(&self) -> f64 {
        self.budget as f64 / self.demand.max(1) as f64
    }

    pub(super) fn remove(&mut self, toi: Toi, object: &Object) {
        self.demand -= object.total_encoder_bytes();
        (0..object.oti.blocks()).for_each(|sbn| self.clear((toi, sbn)));
        self.current.take_if(|current| current.0.0 == toi);
        if self.demand == 0 {
            (self.buffer, self.shelves) = Default::default();
        }
    }

    fn clear(&mut self, key: Key) {
        if let Some(shelf) = self.shelves.remove(&key) {
            self.used -= shelf
                .stocks
                .iter()
                .map(|stock| stock.1)
                .chain(shelf.pending.map(|pending| pending.1))
                .sum::<u64>();
        }
    }

    /// The ESI at which a block's sending ends.
    fn end(&self, k: u32) -> u64 {
        self.limit.map_or(u64::MAX, |limit| u64::from(k) + limit.of(k))
    }

    /// How to stock a block from `first` on: a stash of so many, or else its encoder; and the
    /// memory that this takes. Nothing if there is no room or no need.
    fn plan(&mut self, object: &Object, k: u32, first: u32) -> Option<(Option<u32>, u64)> {
        let left = self
            .end(k)
            .checked_sub(first.into())
            .filter(|&left| left > 0 && object.oti.scheme() != Scheme::NoCode)?;
        if k < TINY_SYMBOLS && self.shelves.len() > MAX_TINY_SHELVES {
            return None;
        }
        let (whole, size) = (object.encoder_bytes(k), object.oti.symbol_size() as u64);
        let plan = if self.keeps_encoders && self.demand <= self.budget && left > u64::from(k) / 2 {
            (None, whole)
        } else {
            // A fifth of K serves most receivers, and leaves room for a second stash if any does.
            let share =
                u128::from(whole) * u128::from(self.budget) / u128::from(self.demand.max(1));
            let count =
                (share.min(u64::MAX.into()) as u64 / size).min(u64::from(k) / 5 + 8).min(left);
            (Some(count as u32), count * size)
        };
        if self.demand > self.budget && std::mem::take(&mut self.has_encoders) {
            // Encoders that were kept while the offer was smaller.
            let is_whole =
                |shelf: &Shelf| matches!(shelf.stocks.front(), Some((Stock::Encoder(_), _)));
            let whole: Vec<Key> = self
                .shelves
                .iter()
                .filter(|(_, shelf)| is_whole(shelf))
                .map(|(key, _)| *key)
                .collect();
            whole.into_iter().for_each(|key| self.clear(key));
        }
        self.has_encoders |= plan.0.is_none();
        (plan.1 > 0 && self.used + plan.1 <= self.budget).then_some(plan)
    }

    /// Asks the background thread for a block's repair symbols from `first` on, unless it has been.
    pub(super) fn prefetch(&mut self, key: Key, object: &Object, first: u32) -> Option<()> {
        let k = object.oti.block(key.1).ok()?.symbols;
        let is_served =
            |shelf: &Shelf| shelf.pending.is_some() || shelf.stocks.len() > usize::from(first > k);
        if self.background.is_none() || self.shelves.get(&key).is_some_and(is_served) {
            return None;
        }
        let ((count, bytes), token) = (self.plan(object, k, first)?, Arc::new(()));
        let stash = count.map(|count| (first, count));
        let request =
            Request { key, object: object.clone(), stash, wanted: Arc::downgrade(&token) };
        self.background.as_ref()?.0.send(request).ok()?;
        self.used += bytes;
        self.shelves.entry(key).or_default().pending = Some((token, bytes));
        Some(())
    }

    fn collect(&mut self) {
        while let Some((request, stock)) =
            self.background.as_ref().and_then(|(_, done)| done.try_recv().ok())
        {
            if let Some(shelf) =
                self.shelves.get_mut(&request.key).filter(|_| request.wanted.strong_count() > 0)
                && let Some((_, bytes)) = shelf.pending.take()
            {
                shelf.stocks.push_back((stock, bytes));
            }
        }
    }

    /// Fills `out` with the run's symbols. Nothing if the source is spoiled.
    pub(super) fn symbols(
        &mut self,
        run: Run,
        object: &Object,
        out: &mut [u8],
    ) -> Option<Option<Miss>> {
        self.collect();
        let (key, mut miss) = ((run.toi, run.sbn), None);
        for (esi, symbol) in (run.esi..).zip(out.chunks_mut(object.oti.symbol_size())) {
            if !self.copy(key, esi, symbol) {
                miss = self.restock(key, object)?;
                assert!(
                    self.copy(key, esi, symbol),
                    "a block that was just encoded has every symbol"
                );
            }
        }
        let k = object.oti.block(run.sbn).ok()?.symbols;
        if u64::from(run.esi + run.count) >= self.end(k) {
            self.clear(key);
        }
        // Once a stash is half used, the next one is made if there is room.
        if let Some((Stock::Stash { first, symbols }, _)) =
            self.shelves.get(&key).and_then(|shelf| shelf.stocks.back())
        {
            let count = (symbols.len() / object.oti.symbol_size()) as u32;
            if run.esi >= first + count / 2 {
                self.prefetch(key, object, first + count);
            }
        }
        Some(miss)
    }

    fn copy(&mut self, key: Key, esi: u32, out: &mut [u8]) -> bool {
        if let Some((_, encoder)) = self.current.as_ref().filter(|current| current.0 == key) {
            return encoder.symbol(esi, out).is_ok();
        }
        let Some(shelf) = self.shelves.get_mut(&key) else { return false };
        while let Some((stock, bytes)) = shelf.stocks.front() {
            match stock {
                Stock::Encoder(encoder) => return encoder.symbol(esi, out).is_ok(),
                Stock::Stash { first, symbols } => {
                    let symbol = esi
                        .checked_sub(*first)
                        .and_then(|index| symbols.chunks(out.len()).nth(index as usize));
                    if let Some(symbol) = symbol {
                        out.copy_from_slice(symbol);
                        return true;
                    }
                }
            }
            self.used -= bytes;
            shelf.stocks.pop_front();
        }
        false
    }

    fn restock(&mut self, key: Key, object: &Object) -> Option<Option<Miss>> {
        self.clear(key);
        self.current = None;
        let start = Instant::now();
        let encoder = object.encode(key.1, &mut self.buffer)?;
        let k = encoder.source_symbols();
        if let Some((None, bytes)) = self.plan(object, k, k) {
            self.used += bytes;
            self.shelves.entry(key).or_default().stocks.push_back((Stock::Encoder(encoder), bytes));
            return Some(None);
        }
        self.current = Some((key, encoder));
        Some(Some(Miss(start.elapsed())))
    }

    /// After a miss: keeps that block's symbols from `first` on, if there is room.
    pub(super) fn stash_current(&mut self, object: &Object, first: u32) -> Option<()> {
        let (key, k) =
            self.current.as_ref().map(|(key, encoder)| (*key, encoder.source_symbols()))?;
        let (count, bytes) = self.plan(object, k, first)?;
        let stock = Stock::stash(&self.current.as_ref()?.1, &object.oti, first, count?);
        self.used += bytes;
        self.shelves.entry(key).or_default().stocks.push_back((stock, bytes));
        Some(())
    }
}

fn start_background() -> io::Result<Background> {
    let ((requests, queue), (results, done)) = (mpsc::channel::<Request>(), mpsc::channel());
    crate::base::spawn("encode", move || {
        crate::base::linux::process::run_when_idle();
        while let Ok(first) = queue.recv() {
            let mut buffer = Vec::new(); // Freed whenever there is nothing to do.
            for request in std::iter::once(first)
                .chain(queue.try_iter())
                .filter(|one| one.wanted.strong_count() > 0)
            {
                let Some(encoder) = request.object.encode(request.key.1, &mut buffer) else {
                    continue;
                };
                let stock = match request.stash {
                    Some((first, count)) => {
                        Stock::stash(&encoder, &request.object.oti, first, count)
                    }
                    None => Stock::Encoder(encoder),
                };
                let _ = results.send((request, stock));
            }
        }
    })?;
    Ok((requests, done))
}
