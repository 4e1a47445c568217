//! The needs that are known without a report: an index that has just been made, and with `--since`
//! what a holder of the basis lacks.
//!
//! Which source symbols such a receiver lacks is known, so just those are sent, and then repair for
//! its loss. That costs what repair alone would, and a device can write them without a decode.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::sent_counts::{SentCounts, margin_for};
use super::span::{BlockInSession, Span};
use crate::base::units::Percent;
use crate::fec::Oti;
use crate::wire::{Sbn, Toi};

/// Without `--repair`, one repair symbol goes for so many that are lacking. The carousel has the rest.
const MISSING_PER_REPAIR: u64 = 10;
/// Nothing can be reused without the index, so it has at least one repair symbol for so many.
const INDEX_SYMBOLS_PER_REPAIR: u64 = 4;
/// A block's source symbols go in this many turns, so that an outage does not fall on one block.
const TURNS: u64 = 16;

/// Plans go in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PlanKind {
    Index,
    Source,
    /// These symbols are for those who have lost too many of the index's first ones. Until a device
    /// has the index, it would park repair on what it could have kept.
    IndexRepair,
    Repair,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    kind: PlanKind,
    serial: u64,
}

/// Some symbols of one block that are to be sent.
struct Plan {
    block: BlockInSession,
    /// Their positions, which are their ESIs unless those wrap around. What lies between is skipped.
    runs: VecDeque<Range<u64>>,
    symbols_per_turn: u64,
}

pub(super) struct PlannedRepair {
    repair: Option<Percent>,
    plans: BTreeMap<Rank, Plan>,
    /// These plans are of objects that cannot be read for now.
    unreadable: BTreeMap<Rank, Plan>,
    next_serial: u64,
}

impl PlannedRepair {
    pub(super) fn new(repair: Option<Percent>) -> Self {
        Self { repair, plans: BTreeMap::new(), unreadable: BTreeMap::new(), next_serial: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.plans.is_empty()
    }

    /// Has enough of an index sent for a receiver that has none of it.
    pub(super) fn add_index(&mut self, toi: Toi, counts: &SentCounts) {
        let Some(oti) = counts.oti(toi) else { return };
        for sbn in 0..oti.blocks() {
            let block = BlockInSession { toi, sbn: Sbn(sbn) };
            let k = oti.block(sbn).map_or(0, |block| block.symbols);
            let repair = self.repair_for(k).max(u64::from(k).div_ceil(INDEX_SYMBOLS_PER_REPAIR));
            let repair = repair + margin_for(repair);
            let start = counts.next_position(block);
            let middle = start + u64::from(k) + repair;
            self.push_run(PlanKind::Index, block, start..middle);
            self.push_run(PlanKind::IndexRepair, block, middle..middle + repair);
        }
    }

    /// Has the symbols sent that cover these ranges of the object's bytes, which are in order.
    /// Returns the blocks that need none.
    pub(super) fn add_missing(
        &mut self,
        toi: Toi,
        oti: &Oti,
        missing: &[Range<u64>],
    ) -> Vec<BlockInSession> {
        let mut unneeded = Vec::new();
        for sbn in 0..oti.blocks() {
            let Ok(extent) = oti.block(sbn) else { continue };
            let block = BlockInSession { toi, sbn: Sbn(sbn) };
            let bytes = extent.offset..extent.offset + extent.length;
            let runs = symbols_covering(missing, bytes, oti.symbol_size() as u64);
            let count: u64 = runs.iter().map(|run| run.end - run.start).sum();
            if count == 0 {
                unneeded.push(block);
                continue;
            }
            let repair = self.repair_for(count as u32);
            let repair = if repair > 0 { repair + margin_for(repair) } else { 0 };
            let k = u64::from(extent.symbols);
            self.push(PlanKind::Source, block, runs, count.div_ceil(TURNS));
            self.push_run(PlanKind::Repair, block, k..k + repair);
        }
        unneeded
    }

    fn repair_for(&self, symbols: u32) -> u64 {
        match self.repair {
            Some(repair) => repair.of(symbols),
            None => u64::from(symbols).div_ceil(MISSING_PER_REPAIR),
        }
    }

    /// Adds a plan that goes in one turn.
    fn push_run(&mut self, kind: PlanKind, block: BlockInSession, run: Range<u64>) {
        self.push(kind, block, VecDeque::from_iter(std::iter::once(run)), u64::MAX);
    }

    fn push(
        &mut self,
        kind: PlanKind,
        block: BlockInSession,
        runs: VecDeque<Range<u64>>,
        symbols_per_turn: u64,
    ) {
        self.next_serial += 1;
        let rank = Rank { kind, serial: self.next_serial };
        self.plans.insert(rank, Plan { block, runs, symbols_per_turn });
    }

    pub(super) fn pause(&mut self, toi: Toi) {
        self.unreadable.extend(self.plans.extract_if(.., |_, plan| plan.block.toi == toi));
    }

    pub(super) fn resume(&mut self, toi: Toi) {
        self.plans.extend(self.unreadable.extract_if(.., |_, plan| plan.block.toi == toi));
    }

    /// Chooses the next symbols, and counts them as sent. A plan ends only at its next turn, so a
    /// span that is taken back is not lost.
    pub(super) fn next_span(&mut self, counts: &mut SentCounts, max_bytes: usize) -> Option<Span> {
        while let Some((rank, mut plan)) = self.plans.pop_first() {
            let Some(span) = plan.take(counts, max_bytes) else { continue };
            if rank.kind == PlanKind::Source {
                self.push(PlanKind::Source, plan.block, plan.runs, plan.symbols_per_turn);
            } else {
                self.plans.insert(rank, plan);
            }
            return Some(span);
        }
        None
    }
}

impl Plan {
    /// Returns nothing once the plan is done, or its object is withdrawn.
    fn take(&mut self, counts: &mut SentCounts, max_bytes: usize) -> Option<Span> {
        let sent = counts.sent(self.block)?;
        loop {
            let run = self.runs.front()?;
            counts.jump_to(self.block, run.start);
            let left = run.end.saturating_sub(counts.next_position(self.block));
            if left > 0 {
                return counts.take(self.block, sent + left.min(self.symbols_per_turn), max_bytes);
            }
            self.runs.pop_front();
        }
    }
}

/// The ESIs of the source symbols that overlap any of the ranges, in the block that has these bytes.
fn symbols_covering(
    ranges: &[Range<u64>],
    block: Range<u64>,
    symbol_size: u64,
) -> VecDeque<Range<u64>> {
    let first = ranges.partition_point(|range| range.end <= block.start);
    let mut runs: VecDeque<Range<u64>> = VecDeque::new();
    for range in ranges[first..].iter().take_while(|range| range.start < block.end) {
        let start = range.start.saturating_sub(block.start) / symbol_size;
        let end = (range.end.min(block.end) - block.start).div_ceil(symbol_size);
        match runs.back_mut() {
            Some(last) if last.end >= start => last.end = end,
            _ => runs.push_back(start..end),
        }
    }
    runs
}
