//! A solve, planned on indices: the straight-line program that the kernels replay on data.
//!
//! A program loads *rows*, the caller's symbols, into *slots*, works there in place, and writes
//! its outputs to rows. It is read again for every strip and shares the cache with the slots, so
//! it is kept small.

use std::sync::Arc;

use super::code::Code;

/// The index of a symbol in the program's working memory.
pub(super) type Slot = u16;

/// Stands for a row that is not used, or a column that is zero.
pub(super) const NO_SLOT: Slot = Slot::MAX;

/// The steps run in the order of the fields. `solver/compile.rs` says what each is for.
pub(super) struct Program {
    /// How many slots it uses.
    pub(super) slots: usize,
    /// How many of those it reads at random, which decides how wide a strip may be. The others only
    /// hold what was loaded, and are read in order.
    pub(super) busy_slots: usize,
    /// The slot in which it leaves each column's intermediate symbol.
    pub(super) slot_of: Vec<Slot>,
    /// The slot that each row is loaded into.
    pub(super) loads: Vec<Slot>,
    /// The slots that the sums add up.
    pub(super) terms: Vec<Slot>,
    /// Forward substitution, and the binary part of the dense system.
    pub(super) forward: Vec<Sum>,
    /// Absent when the binary rows suffice.
    pub(super) dense: Option<DenseStage>,
    /// Substitution of the inactive columns.
    pub(super) backward: Vec<Sum>,
    /// Sums whose targets are rows, not slots.
    pub(super) outputs: Vec<Sum>,
}

/// `target = Σ terms`. The target may be among the terms.
#[derive(Clone, Copy)]
pub(super) struct Sum {
    pub(super) target: u16,
    /// The terms are `length` of the program's, from `start` on.
    pub(super) length: u16,
    pub(super) start: u32,
}

impl Sum {
    #[inline(always)]
    pub(super) fn terms(self, all: &[Slot]) -> &[Slot] {
        &all[self.start as usize..self.start as usize + usize::from(self.length)]
    }
}

/// The only step that multiplies. It evaluates `MT · GAMMA` on the peeled columns into H slots, and
/// then solves the free columns as linear combinations.
pub(super) struct DenseStage {
    pub(super) code: Arc<Code>,
    /// The slot of each of the first K' + S columns, or [`NO_SLOT`] for an inactive one.
    pub(super) columns: Vec<Slot>,
    /// The first of the H slots.
    pub(super) first_target: usize,
    pub(super) combinations: Vec<Combination>,
}

/// `target = Σ factor · slot`.
pub(super) struct Combination {
    pub(super) target: Slot,
    pub(super) terms: Vec<ScaledSlot>,
}

/// The term `factor · slot` of a combination.
pub(super) struct ScaledSlot {
    pub(super) factor: u8,
    pub(super) slot: Slot,
}
