//! The first phase (RFC 6330 §5.4.2.2): peeling, with inactivation whenever it stalls.

use std::collections::BinaryHeap;
use std::hint::select_unpredictable;
use std::ops::Range;

use crate::fec::code::{Code, SparseRows};
use crate::fec::program::{Slot, Sum};

/// The rows that each solve one column from those before it and the inactive ones.
///
/// Columns are renumbered into slots: pivot `i` solves slot `i`, and the inactive columns follow.
pub(super) struct Triangle {
    pub(super) pivots: Vec<Pivot>,
    /// The slots in each pivot's row: its own, the earlier ones, then the inactive ones.
    pub(super) terms: Vec<Slot>,
    pub(super) slot_of: Vec<Slot>,
}

pub(super) struct Pivot {
    pub(super) row: u32,
    start: u32,
    /// How many of the terms are not inactive, and how many there are.
    peeled: u16,
    length: u16,
}

impl Pivot {
    /// The sum of the row's slots into `target`, with or without its own and the inactive ones.
    #[inline]
    pub(super) fn sum(&self, target: usize, own: bool, inactive: bool) -> Sum {
        let length = if inactive { self.length } else { self.peeled } - u16::from(!own);
        Sum { target: target as Slot, length, start: self.start + u32::from(!own) }
    }
}

impl Triangle {
    /// u, the number of inactive columns.
    pub(super) fn inactive(&self) -> usize {
        self.slot_of.len() - self.pivots.len()
    }
}

/// Returns the triangle and the rows outside it, or nothing beyond `max_inactive` columns.
pub(super) fn peel(
    code: &Code,
    rows: &SparseRows,
    max_inactive: usize,
) -> Option<(Triangle, Vec<u32>)> {
    let mut graph = Graph::new(code.columns, rows);
    let mut components = Components::new(code.columns);
    let mut order: Vec<(u32, u16)> = Vec::with_capacity(code.columns);
    let mut inactive: Vec<u16> = (code.first_inactive as u16..code.columns as u16).collect();
    for &column in &inactive {
        graph.remove(column);
    }
    loop {
        while let Some((row, column)) = graph.next_single() {
            order.push((row, column));
            graph.remove(column);
        }
        if order.len() + inactive.len() == code.columns {
            return Some(arrange(rows, &order, &inactive));
        }
        if inactive.len() >= max_inactive {
            return None;
        }
        // One column of a component unravels all of it, so take the largest.
        while let Some((a, b)) = graph.next_pair() {
            components.join(a, b);
        }
        let column = components.take_largest(&graph.active).unwrap_or_else(|| graph.fallback());
        inactive.push(column);
        graph.remove(column);
    }
}

/// The rows, as seen through the columns that are still active.
struct Graph<'a> {
    rows: &'a SparseRows,
    /// Column `c` is in the rows `members[starts[c]..starts[c + 1]]`.
    starts: Vec<u32>,
    members: Vec<u32>,
    active: Vec<bool>,
    /// For each row, the sum of [`weight`] over its active columns.
    tallies: Vec<u32>,
    singles: Queue,
    pairs: Queue,
}

/// Counts in the low half and sums columns in the high half, which names a row's last column.
fn weight(column: u16) -> u32 {
    u32::from(column) << 16 | 1
}

impl<'a> Graph<'a> {
    fn new(columns: usize, rows: &'a SparseRows) -> Self {
        let mut starts = vec![0u32; columns + 1];
        for &column in rows.entries() {
            starts[usize::from(column)] += 1;
        }
        for column in 0..columns {
            starts[column + 1] += starts[column];
        }
        let mut members = vec![0; rows.entries().len()];
        let mut tallies = Vec::with_capacity(rows.len());
        let (mut singles, mut pairs) = (Queue::new(rows.len()), Queue::new(rows.len()));
        for row in 0..rows.len() as u32 {
            let mut tally = 0u32;
            for &column in rows.row(row as usize) {
                let start = &mut starts[usize::from(column)];
                *start -= 1;
                members[*start as usize] = row;
                tally = tally.wrapping_add(weight(column));
            }
            tallies.push(tally);
            singles.push_if(tally as u16 == 1, row);
            pairs.push_if(tally as u16 == 2, row);
        }
        Self { rows, starts, members, active: vec![true; columns], tallies, singles, pairs }
    }

    #[inline]
    fn remove(&mut self, column: u16) {
        let index = usize::from(column);
        self.active[index] = false;
        for &row in &self.members[self.starts[index] as usize..self.starts[index + 1] as usize] {
            let tally = self.tallies[row as usize].wrapping_sub(weight(column));
            self.tallies[row as usize] = tally;
            self.singles.push_if(tally as u16 == 1, row);
            self.pairs.push_if(tally as u16 == 2, row);
        }
    }

    /// A row with one active column, and that column.
    #[inline]
    fn next_single(&mut self) -> Option<(u32, u16)> {
        loop {
            let row = self.singles.pop()?;
            let tally = self.tallies[row as usize];
            if tally as u16 == 1 {
                return Some((row, (tally >> 16) as u16));
            }
        }
    }

    /// The columns of a row that has come down to two since the last stall.
    fn next_pair(&mut self) -> Option<(u16, u16)> {
        loop {
            let row = self.pairs.pop()? as usize;
            let tally = self.tallies[row];
            if tally as u16 == 2 {
                let first = self.first_active(row);
                return Some((first, ((tally >> 16) as u16).wrapping_sub(first)));
            }
        }
    }

    /// With no row of two left: a column of the shortest row, or one that is in no row.
    fn fallback(&self) -> u16 {
        let open = (0..self.tallies.len()).filter(|&row| self.tallies[row] as u16 > 0);
        match open.min_by_key(|&row| self.tallies[row] as u16) {
            Some(row) => self.first_active(row),
            None => self.active.iter().position(|&active| active).expect("a column is left") as u16,
        }
    }

    fn first_active(&self, row: usize) -> u16 {
        let mut columns = self.rows.row(row).iter().copied();
        columns.find(|&column| self.active[usize::from(column)]).expect("its tally counts one")
    }
}

/// A queue that each row enters at most once, filled without a branch.
struct Queue {
    rows: Vec<u32>,
    waiting: Range<usize>,
}

impl Queue {
    fn new(rows: usize) -> Self {
        Self { rows: vec![0; rows + 1], waiting: 0..0 }
    }

    #[inline]
    fn push_if(&mut self, wanted: bool, row: u32) {
        self.rows[self.waiting.end] = row;
        self.waiting.end += usize::from(wanted);
    }

    #[inline]
    fn pop(&mut self) -> Option<u32> {
        self.waiting.next().map(|index| self.rows[index])
    }
}

/// Columns that rows of two connect. A component never splits: it grows, or is peeled whole.
struct Components {
    parents: Vec<u16>,
    sizes: Vec<u16>,
    /// Roots that have grown since the last stall.
    grown: Vec<u16>,
    by_size: BinaryHeap<u32>,
}

impl Components {
    fn new(columns: usize) -> Self {
        Self {
            parents: (0..columns as u16).collect(),
            sizes: vec![1; columns],
            grown: Vec::new(),
            by_size: BinaryHeap::new(),
        }
    }

    fn root(&mut self, column: u16) -> usize {
        let mut at = usize::from(column);
        while usize::from(self.parents[at]) != at {
            self.parents[at] = self.parents[usize::from(self.parents[at])];
            at = self.parents[at].into();
        }
        at
    }

    fn join(&mut self, a: u16, b: u16) {
        let (a, b) = (self.root(a), self.root(b));
        if a != b {
            let (large, small) = if self.sizes[a] >= self.sizes[b] { (a, b) } else { (b, a) };
            self.parents[small] = large as u16;
            self.sizes[large] += self.sizes[small];
            self.grown.push(large as u16);
        }
    }

    fn take_largest(&mut self, active: &[bool]) -> Option<u16> {
        let entry = |root: u16| u32::from(self.sizes[usize::from(root)]) << 16 | u32::from(root);
        self.by_size.extend(self.grown.drain(..).map(entry));
        // An outdated entry is smaller than its component's current one, so by the time that it
        // comes up the component is gone.
        let mut roots = std::iter::from_fn(|| self.by_size.pop()).map(|entry| entry as u16);
        roots.find(|&root| active[usize::from(root)])
    }
}

fn arrange(rows: &SparseRows, order: &[(u32, u16)], inactive: &[u16]) -> (Triangle, Vec<u32>) {
    let mut slot_of = vec![0; order.len() + inactive.len()];
    for (slot, column) in order.iter().map(|pivot| &pivot.1).chain(inactive).enumerate() {
        slot_of[usize::from(*column)] = slot as Slot;
    }
    let mut in_triangle = vec![false; rows.len()];
    // The room to spare is for the program's other sums.
    let mut terms = Vec::with_capacity(rows.entries().len() * 3 / 2);
    terms.resize(rows.entries().len() + 1, 0);
    let mut pivots = Vec::with_capacity(order.len());
    let mut start = 0;
    for (&(row, _), own) in order.iter().zip(0..) {
        in_triangle[row as usize] = true;
        let columns = rows.row(row as usize);
        // Earlier slots fill the span from the front and inactive ones from the back. To spare a
        // branch each is written at both ends, and kept by the end that moves.
        let (mut front, mut back) = (start + 1, start + columns.len());
        for &column in columns {
            let slot = slot_of[usize::from(column)];
            let is_own = slot == own;
            terms[select_unpredictable(is_own, start, front)] = slot;
            terms[select_unpredictable(is_own, start, back - 1)] = slot;
            front += usize::from(slot < own);
            back -= usize::from(slot > own);
        }
        let (peeled, length) = ((front - start) as u16, columns.len() as u16);
        pivots.push(Pivot { row, start: start as u32, peeled, length });
        start += columns.len();
    }
    terms.truncate(start);
    let rest = (0..rows.len() as u32).filter(|&row| !in_triangle[row as usize]).collect();
    (Triangle { pivots, terms, slot_of }, rest)
}
