//! The repair that is pending for each block, and the order in which it is sent.
//!
//! Any fresh symbol serves every receiver that needs one, so a block gets the largest need that
//! anyone has reported, and no more. A *pass* goes through the blocks in file order, so that
//! receivers decode and hash as fast as they receive. Small repairs that arise behind it are *urgent*,
//! and take turns with it, and so do *small* objects. None can starve another, and no block can hold up any.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::time::Duration;

use super::sent_counts::SentCounts;
use super::span::{BlockInSession, Span};
use crate::wire::{Sbn, Toi};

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
    urgent: Lane,
    small: Lane,
    /// This counts the spans, so that the pass and the lanes take turns.
    turns: u64,
}

/// Which blocks need not wait for the pass.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    InOrder,
    Urgent,
    Small,
}

/// Blocks that go out of order, one after the other.
#[derive(Default)]
struct Lane {
    current: Option<Turn>,
    waiting: VecDeque<BlockInSession>,
}

impl RepairQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Takes one receiver's need for a block.
    pub(super) fn add(
        &mut self,
        now: Duration,
        block: BlockInSession,
        pending: PendingRepair,
        priority: Priority,
    ) {
        let entry = self.entries.entry(block).or_insert(QueueEntry { pending, is_queued: false });
        let known = entry.pending;
        if pending.target >= known.target || now >= known.expires {
            entry.pending = pending;
        }
        if priority != Priority::InOrder && !std::mem::replace(&mut entry.is_queued, true) {
            self.lane(priority).waiting.push_back(block);
        }
    }

    fn lane(&mut self, priority: Priority) -> &mut Lane {
        if priority == Priority::Small { &mut self.small } else { &mut self.urgent }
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
        let blocks =
            BlockInSession { toi, sbn: Sbn(0) }..=BlockInSession { toi, sbn: Sbn(u32::MAX) };
        // A lane passes over a block that has no entry.
        self.entries.extract_if(blocks, |_, _| true).for_each(drop);
    }

    /// Chooses the next symbols that are pending, and counts them as sent.
    pub(super) fn next_span(
        &mut self,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        const ORDER: [Priority; 3] = [Priority::InOrder, Priority::Small, Priority::Urgent];
        loop {
            self.turns += 1;
            match ORDER[(self.turns % ORDER.len() as u64) as usize] {
                Priority::InOrder => break,
                lane => {
                    if let Some(span) = self.next_of_lane(lane, now, counts, max_bytes) {
                        return Some(span);
                    }
                }
            }
        }
        // The pass comes round to those in the lanes too, so when it finds nothing, none is pending.
        self.next_of_pass(now, counts, max_bytes)
    }

    fn next_of_lane(
        &mut self,
        priority: Priority,
        now: Duration,
        counts: &mut SentCounts,
        max_bytes: usize,
    ) -> Option<Span> {
        loop {
            if let Some(span) = self
                .lane(priority)
                .current
                .and_then(|turn| self.take_span(now, turn, counts, max_bytes))
            {
                return Some(span);
            }
            self.lane(priority).current = None;
            let block = self.lane(priority).waiting.pop_front()?;
            if let Some(entry) = self.entries.get_mut(&block) {
                entry.is_queued = false;
                self.lane(priority).current = Some(turn(block, entry.pending, counts));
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
