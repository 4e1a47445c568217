//! The slots and the terms of a program that is being written.

use crate::fec::program::{NO_ROW, Slot, Sum};

pub(super) struct Builder {
    /// How many slots are in use.
    pub(super) slots: usize,
    pub(super) terms: Vec<Slot>,
}

impl Builder {
    /// Returns the first of `count` new slots.
    pub(super) fn allocate(&mut self, count: usize) -> Slot {
        let first = self.slots as Slot;
        self.slots += count;
        first
    }

    /// Makes a sum of slots alone, with none of the caller's rows.
    #[inline]
    pub(super) fn sum(&mut self, target: u16, terms: impl IntoIterator<Item = Slot>) -> Sum {
        let start = self.terms.len();
        terms.into_iter().for_each(|term| self.terms.push(term));
        Sum { target, length: (self.terms.len() - start) as u16, start: start as u32, row: NO_ROW }
    }
}
