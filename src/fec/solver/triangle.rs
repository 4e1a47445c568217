//! The result of the first phase: the lower triangular matrix X of RFC 6330 §5.4.2.2, with the
//! sparse U_upper beside it.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::graph::Single;
use crate::fec::code::SparseRows;
use crate::fec::program::{NO_ROW, Slot, Sum};

/// The rows that each solve one column from those before it and the inactive ones.
///
/// Columns are renumbered into slots, which stands for the RFC's exchanges of columns: pivot `i`
/// solves slot `i`, and the inactive columns follow.
#[derive(Clone)]
pub(super) struct Triangle {
    pub(super) pivots: Vec<Pivot>,
    /// The slots in each pivot's row: its own, the earlier ones, then the inactive ones.
    pub(super) terms: Vec<Slot>,
    /// The slot of each column.
    pub(super) slot_of: Vec<Slot>,
    /// The rows that solve no column, from which U_lower is made.
    pub(super) lower_rows: Vec<u32>,
}

impl Triangle {
    /// Arranges the rows that were peeled in this `order`.
    pub(super) fn new(rows: &SparseRows, order: &[Single], inactive: &[u16]) -> Self {
        let mut slot_of = vec![0; order.len() + inactive.len()];
        let peeled_columns = order.iter().map(|single| &single.column);
        for (slot, &column) in peeled_columns.chain(inactive).enumerate() {
            slot_of[usize::from(column)] = slot as Slot;
        }
        let mut in_triangle = vec![false; rows.len()];
        // The room to spare is for the program's other sums.
        let mut terms = Vec::with_capacity(rows.entries().len() * 3 / 2);
        terms.resize(rows.entries().len() + 1, 0);
        let mut pivots = Vec::with_capacity(order.len());
        let mut start = 0;
        for (&Single { row, .. }, own) in order.iter().zip(0..) {
            in_triangle[row as usize] = true;
            let columns = rows.row(row as usize);
            // Earlier slots fill the row's terms from the front and inactive ones from the back. To
            // spare a branch each is written at both ends, and kept by the end that moves.
            let mut front = start + 1;
            let mut back = start + columns.len();
            for &column in columns {
                let slot = slot_of[usize::from(column)];
                let is_own = slot == own;
                terms[select_unpredictable(is_own, start, front)] = slot;
                terms[select_unpredictable(is_own, start, back - 1)] = slot;
                front += usize::from(slot < own);
                back -= usize::from(slot > own);
            }
            pivots.push(Pivot {
                row,
                start: start as u32,
                peeled: (front - start) as u16,
                length: columns.len() as u16,
            });
            start += columns.len();
        }
        terms.truncate(start);
        let lower_rows = (0..rows.len() as u32).filter(|&row| !in_triangle[row as usize]).collect();
        Self { pivots, terms, slot_of, lower_rows }
    }

    /// u, the number of inactive columns.
    pub(super) fn inactive(&self) -> usize {
        self.slot_of.len() - self.pivots.len()
    }

    /// The slot of the n-th inactive column.
    #[inline]
    pub(super) fn inactive_slot(&self, n: usize) -> Slot {
        (self.pivots.len() + n) as Slot
    }

    /// The slots of all the inactive columns.
    pub(super) fn inactive_slots(&self) -> Range<Slot> {
        self.inactive_slot(0)..self.inactive_slot(self.inactive())
    }

    #[inline]
    pub(super) fn slots(&self, columns: &[u16]) -> impl Iterator<Item = Slot> {
        columns.iter().map(|&column| self.slot_of[usize::from(column)])
    }
}

/// One row of the triangle.
#[derive(Clone)]
pub(super) struct Pivot {
    pub(super) row: u32,
    /// Where its terms start among the triangle's.
    start: u32,
    /// How many of its terms are not inactive.
    peeled: u16,
    length: u16,
}

/// Which of a pivot's terms are meant.
#[derive(Clone, Copy)]
pub(super) enum Terms {
    /// Those in X, as if the inactive columns were zero.
    Peeled,
    /// Those in X and in U_upper.
    All,
}

impl Pivot {
    /// Returns the sum that solves the slot `own`: the caller's `row` plus the pivot's other slots.
    #[inline]
    pub(super) fn sum(&self, own: usize, row: u32, terms: Terms) -> Sum {
        let length = match terms {
            Terms::Peeled => self.peeled,
            Terms::All => self.length,
        };
        Sum { target: own as Slot, length: length - 1, start: self.start + 1, row }
    }

    /// Returns the row's slots other than its own, out of `all` the triangle's terms.
    #[inline]
    pub(super) fn other_slots<'a>(&self, terms: Terms, all: &'a [Slot]) -> &'a [Slot] {
        self.sum(0, NO_ROW, terms).terms(all)
    }
}
