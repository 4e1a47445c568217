//! The submatrix V of RFC 6330 §5.4.2.2: the rows, as seen through the columns that are still active.

use std::ops::Range;

use crate::fec::code::SparseRows;

/// A row with one active column, which it therefore solves.
#[derive(Clone, Copy)]
pub(super) struct Single {
    pub(super) row: u32,
    pub(super) column: u16,
}

pub(super) struct Graph<'a> {
    rows: &'a SparseRows,
    /// Column `c` is in the rows `members[starts[c]..starts[c + 1]]`.
    starts: Vec<u32>,
    members: Vec<u32>,
    active: Vec<bool>,
    /// There is one for each row.
    tallies: Vec<Tally>,
    /// The rows that have come down to one active column, and to two. They may have lost more since.
    singles: Queue,
    pairs: Queue,
}

impl<'a> Graph<'a> {
    /// Starts with every column active.
    pub(super) fn new(columns: usize, rows: &'a SparseRows) -> Self {
        // This is a counting sort by column. Each start begins at its column's end, and moves down
        // as the members are filled in.
        let mut starts = vec![0u32; columns + 1];
        for &column in rows.entries() {
            starts[usize::from(column)] += 1;
        }
        for column in 0..columns {
            starts[column + 1] += starts[column];
        }
        let mut members = vec![0; rows.entries().len()];
        let mut tallies = Vec::with_capacity(rows.len());
        let mut singles = Queue::new(rows.len());
        let mut pairs = Queue::new(rows.len());
        for row in 0..rows.len() as u32 {
            let mut tally = Tally::EMPTY;
            for &column in rows.row(row as usize) {
                let start = &mut starts[usize::from(column)];
                *start -= 1;
                members[*start as usize] = row;
                tally = tally.with(column);
            }
            tallies.push(tally);
            singles.push_if(tally.count() == 1, row);
            pairs.push_if(tally.count() == 2, row);
        }
        Self { rows, starts, members, active: vec![true; columns], tallies, singles, pairs }
    }

    /// Says of each column whether it is active.
    #[inline]
    pub(super) fn active(&self) -> &[bool] {
        &self.active
    }

    /// Takes a column out of V, because it is solved or inactivated.
    #[inline]
    pub(super) fn remove(&mut self, column: u16) {
        let index = usize::from(column);
        self.active[index] = false;
        for &row in &self.members[self.starts[index] as usize..self.starts[index + 1] as usize] {
            let tally = self.tallies[row as usize].without(column);
            self.tallies[row as usize] = tally;
            self.singles.push_if(tally.count() == 1, row);
            self.pairs.push_if(tally.count() == 2, row);
        }
    }

    #[inline]
    pub(super) fn next_single(&mut self) -> Option<Single> {
        loop {
            let row = self.singles.pop()?;
            let tally = self.tallies[row as usize];
            if tally.count() == 1 {
                return Some(Single { row, column: tally.sum() });
            }
        }
    }

    /// Returns the columns of a row that has come down to two since the last stall.
    #[inline]
    pub(super) fn next_pair(&mut self) -> Option<[u16; 2]> {
        loop {
            let row = self.pairs.pop()? as usize;
            let tally = self.tallies[row];
            if tally.count() == 2 {
                let first = self.first_active(row);
                return Some([first, tally.sum().wrapping_sub(first)]);
            }
        }
    }

    /// Chooses a column for the case r > 2. Where V is all zeros the RFC fails, but here any active
    /// column will do, since the dense rows or later symbols may still determine it.
    #[inline]
    pub(super) fn column_of_shortest_row(&self) -> u16 {
        let open = (0..self.tallies.len()).filter(|&row| self.tallies[row].count() > 0);
        match open.min_by_key(|&row| self.tallies[row].count()) {
            Some(row) => self.first_active(row),
            None => self.active.iter().position(|&active| active).expect("a column is left") as u16,
        }
    }

    #[inline]
    fn first_active(&self, row: usize) -> u16 {
        let mut columns = self.rows.row(row).iter().copied();
        columns.find(|&column| self.active[usize::from(column)]).expect("its tally counts one")
    }
}

/// The count of a row's active columns in the low half, and their wrapping sum in the high half.
///
/// One subtraction updates both. When the count is 1 the sum is that column, so the row need not
/// be searched for it.
#[derive(Clone, Copy)]
struct Tally(u32);

impl Tally {
    const EMPTY: Self = Self(0);

    #[inline]
    fn with(self, column: u16) -> Self {
        Self(self.0.wrapping_add(u32::from(column) << u16::BITS | 1))
    }

    #[inline]
    fn without(self, column: u16) -> Self {
        Self(self.0.wrapping_sub(u32::from(column) << u16::BITS | 1))
    }

    #[inline]
    fn count(self) -> u16 {
        self.0 as u16
    }

    #[inline]
    fn sum(self) -> u16 {
        (self.0 >> u16::BITS) as u16
    }
}

/// A queue that each row enters at most once.
struct Queue {
    rows: Vec<u32>,
    waiting: Range<usize>,
}

impl Queue {
    fn new(rows: usize) -> Self {
        Self { rows: vec![0; rows + 1], waiting: 0..0 }
    }

    /// The row is always written, and kept only if it is wanted, because a branch on that could
    /// not be predicted.
    #[inline]
    fn push_if(&mut self, is_wanted: bool, row: u32) {
        self.rows[self.waiting.end] = row;
        self.waiting.end += usize::from(is_wanted);
    }

    #[inline]
    fn pop(&mut self) -> Option<u32> {
        self.waiting.next().map(|index| self.rows[index])
    }
}
