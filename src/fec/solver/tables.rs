//! The method of the four Russians, for many sums of the same few slots.
//!
//! All sums of a few neighbouring slots are made once, as a *table*. A sum then takes one entry of
//! each table in place of half that table's slots.

use std::ops::Range;

use super::bit_set::WORD_BITS;
use super::builder::Builder;
use crate::fec::program::{NO_SLOT, Slot, Sum};

/// Making an entry reads two slots and writes one.
const OPERATIONS_PER_ENTRY: usize = 3;

/// The tables for some consecutive slots, which are their *inputs*.
pub(super) struct Tables {
    /// The inputs in each table.
    width: usize,
    /// Entry n of each table is the slot with the sum of the inputs that the bits of n select.
    entries: Vec<Slot>,
}

impl Tables {
    /// Counts the new slots that the tables take. An entry of no input or of one takes none.
    pub(super) const fn slots(inputs: usize, width: usize) -> usize {
        inputs.div_ceil(width) * ((1 << width) - 1 - width)
    }

    /// Counts the symbol operations that make the tables, and then so many `sums` from them.
    pub(super) fn operations(inputs: usize, width: usize, sums: usize) -> usize {
        OPERATIONS_PER_ENTRY * Self::slots(inputs, width) + sums * inputs.div_ceil(width)
    }

    /// Adds to `sums` those that make the tables, in the slots from `first_slot` on.
    pub(super) fn new(
        inputs: Range<Slot>,
        width: usize,
        first_slot: Slot,
        builder: &mut Builder,
        sums: &mut Vec<Sum>,
    ) -> Self {
        let mut entries = Vec::with_capacity(inputs.len().div_ceil(width) << width);
        let mut next_slot = first_slot;
        for first in inputs.clone().step_by(width) {
            let table = entries.len();
            entries.push(NO_SLOT);
            for subset in 1..1usize << width.min(usize::from(inputs.end - first)) {
                let lowest = first + subset.trailing_zeros() as Slot;
                let others = subset & (subset - 1);
                if others == 0 {
                    entries.push(lowest);
                } else {
                    sums.push(builder.sum(next_slot, [lowest, entries[table + others]]));
                    entries.push(next_slot);
                    next_slot += 1;
                }
            }
        }
        Self { width, entries }
    }

    /// Yields the slots that add up to the inputs in `set`.
    #[inline]
    pub(super) fn terms(&self, set: &[u64]) -> impl Iterator<Item = Slot> {
        let length = 1 << self.width;
        let entries = self.entries.chunks(length).enumerate().map(move |(index, table)| {
            // A table's inputs may lie in two words of the set.
            let (word, bit) = (index * self.width / WORD_BITS, index * self.width % WORD_BITS);
            let next = set.get(word + 1).copied().unwrap_or(0);
            let both = u128::from(next) << WORD_BITS | u128::from(set[word]);
            table[(both >> bit) as usize & (length - 1)]
        });
        entries.filter(|&slot| slot != NO_SLOT)
    }
}
