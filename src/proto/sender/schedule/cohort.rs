//! Objects that were found together, and go through the carousel's rounds together.

use std::collections::BTreeMap;

use super::span::BlockInSession;
use crate::wire::Toi;

/// This many blocks take turns, so that their packets can be interleaved. More would spread a burst
/// of loss more thinly, but a receiver gathers a write for each of them at once.
pub(crate) const INTERLEAVED_BLOCKS: usize = 16;

/// One block's part in a round.
#[derive(Clone, Copy)]
pub(super) struct Visit {
    pub(super) block: BlockInSession,
    /// The visit brings the count of the block's symbols up to this.
    pub(super) target: u64,
    /// Whether it keeps its place in file order, and so is not interleaved with others.
    pub(super) is_alone: bool,
}

/// The objects that have had the fewest rounds go first. So all reach any given surplus together,
/// even if some started later.
pub(super) struct Cohort {
    /// The objects, by the round that they wait for.
    waiting: BTreeMap<u64, Vec<Toi>>,
    round: u64,
    /// What is left of the round. The next visit is last.
    visits: Vec<Visit>,
    /// Whether the next visit has just had a turn, and needs another.
    has_had_turn: bool,
    /// The bytes that the cohort has sent, each multiplied by its cost at the time.
    usage: u64,
}

impl Cohort {
    /// A new cohort starts with the least `usage` that another has, as in fair queueing.
    pub(super) fn new(usage: u64) -> Self {
        Self { waiting: BTreeMap::new(), round: 0, visits: Vec::new(), has_had_turn: false, usage }
    }

    pub(super) fn usage(&self) -> u64 {
        self.usage
    }

    pub(super) fn round(&self) -> u64 {
        self.round
    }

    /// The earliest round that an object waits for.
    pub(super) fn next_round(&self) -> Option<u64> {
        self.waiting.keys().next().copied()
    }

    pub(super) fn enqueue(&mut self, toi: Toi, round: u64) {
        self.waiting.entry(round).or_default().push(toi);
        self.round = self.round.min(round);
    }

    /// Takes the object out of this round and the next.
    pub(super) fn dequeue(&mut self, toi: Toi) {
        self.visits.retain(|visit| visit.block.toi != toi);
        for tois in self.waiting.values_mut() {
            tois.retain(|&other| other != toi);
        }
    }

    /// Moves on to the next round, and takes out the objects that are in it.
    pub(super) fn take_round(&mut self) -> Option<Vec<Toi>> {
        let (round, mut tois) = self.waiting.pop_first()?;
        self.round = round;
        tois.sort_unstable();
        Some(tois)
    }

    pub(super) fn into_objects(self) -> impl Iterator<Item = Toi> {
        self.waiting.into_values().flatten()
    }

    /// Takes the round's visits in file order. Those that are alone go first and stay in that
    /// order. The others are shuffled, so that periodic loss cannot pick on one block.
    pub(super) fn set_visits(&mut self, visits: Vec<Visit>, rng: &mut fastrand::Rng) {
        let (alone, mut interleaved): (Vec<_>, Vec<_>) =
            visits.into_iter().partition(|visit| visit.is_alone);
        rng.shuffle(&mut interleaved);
        self.visits = interleaved;
        self.visits.extend(alone.into_iter().rev());
    }

    /// The visit whose turn it is. The next few take turns, so that there are different blocks to
    /// interleave.
    pub(super) fn next_visit(&mut self) -> Option<Visit> {
        if std::mem::take(&mut self.has_had_turn) {
            let next = self.visits.iter().rev().take(INTERLEAVED_BLOCKS);
            let sharing = next.take_while(|visit| !visit.is_alone).count();
            if sharing > 1 {
                let first = self.visits.len() - sharing;
                self.visits[first..].rotate_right(1);
            }
        }
        self.visits.last().copied()
    }

    /// The visit that had the last turn.
    pub(super) fn current_visit(&mut self) -> Option<&mut Visit> {
        self.visits.last_mut()
    }

    pub(super) fn end_visit(&mut self) {
        self.visits.pop();
    }

    pub(super) fn count_turn(&mut self, usage: u64, needs_another: bool) {
        self.usage += usage;
        self.has_had_turn = needs_another;
    }
}
