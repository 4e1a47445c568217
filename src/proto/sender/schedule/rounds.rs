//! How far each round of the carousel takes a block.
//!
//! A round sends a small share of every block, so any stretch of time serves all blocks in
//! proportion. A late start or an outage then costs a receiver no more than the time itself.
//!
//! A receiver can hash a file only from its start, so two *sweeps* are an exception. The last source
//! symbols go block after block, and a receiver that lost nothing hashes meanwhile. Then so do the
//! first repair symbols, and a receiver that lost little decodes and hashes meanwhile. At 1 Gbit/s
//! the first sweep takes 7% off a delivery with no loss, and the second 6% off one through 5% loss.

use std::ops::Range;

use crate::base::units::Rate;
use crate::fec::Scheme;
use crate::proto::sender::profile::BlockOrder;

/// An interleaved carousel sends a block's K symbols in this many rounds. With fewer, a late
/// receiver would wait longer for its last block. With more, disks would see smaller reads.
const ROUNDS_PER_PASS: u64 = 200;
/// A receiver hashes a file at about the first of these rates, and a block that it has just decoded
/// at the second. A sweep lasts that long. One that joins within a sweep can need that much more,
/// and a longer sweep of repair would keep the fastest receivers waiting.
const FILE_HASH_BITS_PER_SECOND: f64 = 10e9;
const BLOCK_HASH_BITS_PER_SECOND: f64 = 13e9;
/// However fast the link, the sweeps have at most these shares of each block. That of repair is
/// enough for most receivers, and any more would only take time from their decoding.
const MAX_SOURCE_SWEEP: f64 = 0.6;
const MAX_REPAIR_SWEEP: f64 = 0.1;
/// Each pass in sequential order has one repair symbol for this many source symbols.
const SEQUENTIAL_SOURCE_PER_REPAIR: u32 = 20;

pub(super) struct Rounds {
    order: BlockOrder,
    rate: Rate,
    /// Each block has this share of K ready as repair. A longer sweep would stall at every block.
    ready_repair: f64,
}

/// What a round needs to know of a block.
#[derive(Clone, Copy)]
pub(super) struct BlockShape {
    pub(super) scheme: Scheme,
    pub(super) k: u32,
    /// No more symbols than this are ever sent.
    pub(super) limit: u64,
}

impl Rounds {
    pub(super) fn new(order: BlockOrder, rate: Rate) -> Self {
        Self { order, rate, ready_repair: 1.0 }
    }

    pub(super) fn set_rate(&mut self, rate: Rate) {
        self.rate = rate;
    }

    pub(super) fn set_ready_repair(&mut self, share: f64) {
        self.ready_repair = share;
    }

    pub(super) fn is_sequential(&self) -> bool {
        self.order == BlockOrder::Sequential
    }

    /// How much of its size an object has had after this many rounds, in percent.
    pub(super) fn percent_sent(&self, rounds: u64) -> u64 {
        if self.is_sequential() { rounds * 100 } else { rounds * 100 / ROUNDS_PER_PASS }
    }

    /// How many of a block's symbols are sent by the end of this many rounds.
    pub(super) fn target(&self, block: BlockShape, rounds: u64) -> u64 {
        let BlockShape { scheme, k, limit } = block;
        let has_repair = scheme != Scheme::NoCode;
        let pass = if has_repair { k + margin(k) } else { k };
        let target = match self.order {
            BlockOrder::Interleaved => (rounds * u64::from(pass)).div_ceil(ROUNDS_PER_PASS),
            BlockOrder::Sequential if !has_repair => rounds * u64::from(pass),
            // With `--repair`, a block has all that it will get in one visit.
            BlockOrder::Sequential if limit < u64::MAX => limit,
            BlockOrder::Sequential => rounds * u64::from(pass + k / SEQUENTIAL_SOURCE_PER_REPAIR),
        };
        target.min(limit)
    }

    /// If a round with this target falls in a sweep, returns where that sweep ends.
    pub(super) fn sweep_end(&self, block: BlockShape, target: u64) -> Option<u64> {
        if self.is_sequential() {
            return None;
        }
        let sweeps = [self.source_sweep(block.k), self.repair_sweep(block.k)];
        let sweep = sweeps.into_iter().find(|sweep| sweep.contains(&target))?;
        Some(sweep.end.min(block.limit))
    }

    fn source_sweep(&self, k: u32) -> Range<u64> {
        let share = self.sweep_share(FILE_HASH_BITS_PER_SECOND).min(MAX_SOURCE_SWEEP);
        let length = f64::from(k) * share;
        u64::from(k) - length as u64..u64::from(k)
    }

    fn repair_sweep(&self, k: u32) -> Range<u64> {
        let share = self.sweep_share(BLOCK_HASH_BITS_PER_SECOND).min(MAX_REPAIR_SWEEP);
        let length = f64::from(k) * share.min(self.ready_repair);
        u64::from(k) + 1..u64::from(k) + length as u64
    }

    /// The share of a file that the link carries while a receiver hashes all of it.
    fn sweep_share(&self, hash_bits_per_second: f64) -> f64 {
        self.rate.nominal() as f64 / hash_bits_per_second
    }
}

/// A block's loss varies with the square root of K, so small blocks need more luck than large ones.
/// They get more than their share, so that all tend to be complete at the same time.
fn margin(k: u32) -> u32 {
    const PER_ROOT: u32 = 3;
    const FOR_THE_SMALLEST: u32 = 6;
    PER_ROOT * k.isqrt() + FOR_THE_SMALLEST
}
