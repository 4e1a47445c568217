//! What each column lacks after forward substitution, as a sum of inactive columns.
//!
//! In the letters of `compile.rs`, `p = p' + X⁻¹ · U_upper · q`. The rows of `X⁻¹ · U_upper` are the
//! *corrections*. They are the dense U_upper that the RFC has at the end of its first phase.

use super::bit_set::{self, WORD_BITS};
use super::triangle::{Terms, Triangle};
use crate::fec::program::Slot;

/// Loss leaves more inactive columns than this only in the very largest blocks.
pub(super) const MAX_INACTIVE: usize = 8 * WORD_BITS;

/// For each slot, a set of inactive columns.
pub(super) struct Corrections {
    /// The words in one set.
    words: usize,
    sets: Vec<u64>,
}

impl Corrections {
    /// Substitutes forward on sets. `terms` are the triangle's, and it has at most [`MAX_INACTIVE`]
    /// inactive columns.
    pub(super) fn new(triangle: &Triangle, terms: &[Slot]) -> Self {
        // With the width a constant, a set stays in registers.
        match triangle.inactive().div_ceil(WORD_BITS) {
            0..=2 => Self::with_width::<2>(triangle, terms),
            3..=4 => Self::with_width::<4>(triangle, terms),
            _ => Self::with_width::<{ MAX_INACTIVE / WORD_BITS }>(triangle, terms),
        }
    }

    fn with_width<const N: usize>(triangle: &Triangle, terms: &[Slot]) -> Self {
        let mut sets = vec![[0; N]; triangle.slot_of.len()];
        for (column, set) in sets[triangle.pivots.len()..].iter_mut().enumerate() {
            bit_set::flip(set, column);
        }
        for (own, pivot) in triangle.pivots.iter().enumerate() {
            let mut set = [0; N];
            for &slot in pivot.other_slots(Terms::All, terms) {
                bit_set::xor(&mut set, &sets[usize::from(slot)]);
            }
            sets[own] = set;
        }
        Self { words: N, sets: sets.into_flattened() }
    }

    /// Returns the correction of the sum of these slots. That of an inactive slot is its own column.
    #[inline]
    pub(super) fn sum(
        &self,
        slots: impl IntoIterator<Item = Slot>,
    ) -> [u64; MAX_INACTIVE / WORD_BITS] {
        let mut sum = [0; _];
        for slot in slots {
            let set = &self.sets[usize::from(slot) * self.words..][..self.words];
            bit_set::xor_masked(u64::MAX, &mut sum, set);
        }
        sum
    }
}
