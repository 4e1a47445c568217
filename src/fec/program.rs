//! A solve, planned on indices: the straight-line program that the kernels replay on data.
//!
//! A program reads *rows*, the caller's symbols, works in *slots*, and writes its outputs to
//! rows. It is read again for every strip and shares the cache with the slots, so
//! it is kept small.

use std::sync::Arc;

use super::code::Code;

/// The index of a symbol in the program's working memory.
pub(super) type Slot = u16;

/// Stands for a column that is zero.
pub(super) const NO_SLOT: Slot = Slot::MAX;

/// Stands for the row of a sum that has none.
pub(super) const NO_ROW: u32 = u32::MAX;

/// The steps run in the order of the fields. `solver/compile.rs` says what each is for.
pub(super) struct Program {
    /// How many slots it uses.
    pub(super) slots: usize,
    /// How many of those, at the start, are the columns that were peeled.
    pub(super) peeled: usize,
    /// The slot of each column.
    pub(super) slot_of: Vec<Slot>,
    /// The slots that the sums add up.
    pub(super) terms: Vec<Slot>,
    /// Forward substitution, and the binary part of the dense system.
    pub(super) forward: Vec<Sum>,
    /// Absent when the binary rows suffice.
    pub(super) dense: Option<DenseStage>,
    /// The rest of the dense system, and what the outputs need of the inactive columns.
    pub(super) backward: Vec<Sum>,
    /// A decoder's are the missing symbols, and their targets are rows. An encoder's are the
    /// corrections of all the columns, in the order of their slots.
    pub(super) outputs: Vec<Sum>,
}

/// `target = row + Σ terms`. The target may be among the terms.
#[derive(Clone, Copy)]
pub(super) struct Sum {
    pub(super) target: u16,
    /// The terms are `length` of the program's, from `start` on.
    pub(super) length: u16,
    pub(super) start: u32,
    /// One of the caller's rows, or [`NO_ROW`]. Reading it here, and not in a pass of its own, lets
    /// the other sums go on while it comes from memory.
    pub(super) row: u32,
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
