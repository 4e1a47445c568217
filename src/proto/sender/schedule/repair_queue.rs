//! The repair that is pending for each block, and the order in which it is sent.
//!
//! Any fresh symbol serves every receiver that needs one, so a block gets the largest need that
//! anyone has reported, and no more. A *pass* goes through the blocks in file order, so that
//! receivers decode and hash as fast as they receive. Small repairs that arise behind it are *urgent*,
//! and take turns with it. Neither can starve the other, and no block can hold up either.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::sent_counts::SentCounts;
use super::span::{BlockInSession, Span};
use crate::wire::Toi;

/// A need that has been worked out for one block.
#[derive(Clone, Copy)]
pub(super) struct PendingRepair {
    /// It is done when the count of the block's symbols has reached this.
    pub(super) target: u64,
    /// It lapses at this time, unless a report renews it.
    pub(super) expires: Duration,
    /// The receiver with the largest need, which alone may cancel it.
    pub(super) requester: u64,
    /// The block has this many source symbols.
    pub(super) k: u32,
}

struct QueueEntry {
    pending: PendingRepair,
    is_queued: bool,
}

/// A block whose turn it is.
#[derive(Clone, Copy)]
struct Turn {
    block: BlockInSession,
    /// The turn ends at this count, however the repair grows meanwhile.
    limit: u64,
}

#[derive(Default)]
pub(super) struct RepairQueue {
    entries: BTreeMap<BlockInSession, QueueEntry>,
    /// The block that the pass has come to.
    pass: Option<Turn>,
    urgent: Option<Turn>,
    waiting_urgent: VecDeque<BlockInSession>,
    /// Whether an urgent repair had the last span.
    was_last_urgent: bool,
}

impl RepairQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Takes one receiver's need for a block. With `is_small`, it is worth going out of order for.
    pub(super) fn add(
        &mut self,
        now: Duration,
        block: BlockInSession,
        pending: PendingRepair,
        is_small: bool,
    ) {
        let entry = self.entries.entry(block).or_insert(QueueEntry { pending, is_queued: false });
        let known = entry.pending;
        if pending.target >= known.target || now >= known.expires {
            entry.pending = pending;
        }
        if is_small && !entry.is_queued {
            entry.is_queued = true;
            self.waiting_urgent.push_back(block);
        }
    }

    /// Cancels what is pending for a receiver, whose new request supersedes its last. Returns how many
    /// entries that took looking at.
    pub(super) fn cancel(&mut self, requester: u64) -> usize {
        for entry in self.entries.values_mut().filter(|entry| entry.pending.requester == requester)
        {
            entry.pending.target = 0;
        }
        self.entries.len()
    }

    /// Whether the pass has come as far as this block.
    pub(super) fn has_passed(&self, block: BlockInSession) -> bool {
        self.pass.is_some_and(|turn| block < turn.block)
    }

    pub(super) fn remove_object(&mut self, toi: Toi) {
        self.entries.retain(|block, _| block.toi != toi);
        self.waiting_urgent.retain(|block| block.toi != toi);
    }

    /// Chooses the next symbols that are pending, and counts them as sent.
    pub(super) fn next_span(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        if !std::mem::take(&mut self.was_last_urgent)
            && let Some(span) = self.next_urgent(now, counts, max_bytes)
        {
            self.was_last_urgent = true;
            return Some(span);
        }
        // The pass comes round to the urgent ones too, so when it finds nothing, none is pending.
        self.next_of_pass(now, counts, max_bytes)
    }

    fn next_urgent(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        loop {
            if let Some(span) =
                self.urgent.and_then(|turn| self.take_span(now, turn, counts, max_bytes))
            {
                return Some(span);
            }
            self.urgent = None;
            let block = self.waiting_urgent.pop_front()?;
            if let Some(entry) = self.entries.get_mut(&block) {
                entry.is_queued = false;
                self.urgent = Some(turn(block, entry.pending, counts));
            }
        }
    }

    fn next_of_pass(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        loop {
            if let Some(span) =
                self.pass.and_then(|turn| self.take_span(now, turn, counts, max_bytes))
            {
                return Some(span);
            }
            let after = self.pass.map_or(Bound::Unbounded, |turn| Bound::Excluded(turn.block));
            let next = self.entries.range((after, Bound::Unbounded)).next();
            let (&block, entry) = next.or_else(|| self.entries.first_key_value())?;
            self.pass = Some(turn(block, entry.pending, counts));
        }
    }

    /// Returns the next span of a turn. An entry that is done or has lapsed is removed.
    fn take_span(
        &mut self,
        now: Duration,
        turn: Turn,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        let pending = self.entries.get(&turn.block)?.pending;
        let is_pending = counts.sent(turn.block).is_some_and(|sent| sent < pending.target);
        if !is_pending || now >= pending.expires {
            self.entries.remove(&turn.block);
            return None;
        }
        counts.take(turn.block, pending.target.min(turn.limit), max_bytes)
    }
}

/// A turn is long enough for a whole block through 50% loss.
fn turn(block: BlockInSession, pending: PendingRepair, counts: &SentCounts) -> Turn {
    Turn { block, limit: counts.sent(block).unwrap_or(0) + 2 * u64::from(pending.k) }
}
