//! Turns a solved system into a program.
//!
//! The program substitutes through the triangle with the inactive columns taken to be zero, which
//! gives the right-hand sides of the dense system. When that is solved it undoes the substitution,
//! which costs less than loading the rows again, and repeats it with the true values. The last two
//! passes visit only the columns that the outputs depend on.

use super::Solver;
use super::dense::Coefficients;
use crate::fec::code::{Code, MAX_DEGREE, MAX_DENSE};
use crate::fec::program::{Combination, DenseStage, NO_SLOT, Program, Slot, Sum};

/// The method of the four Russians works on groups of this many right-hand sides.
const GROUP: usize = 4;
/// The slots for the tables of 64 sides, which are reused so that they stay in cache.
const TABLE_SLOTS: usize = (64 / GROUP) << GROUP;

/// The most inactive columns for which a program has slots enough.
pub(super) fn max_inactive(code: &Code) -> usize {
    usize::from(NO_SLOT) - code.columns - TABLE_SLOTS - MAX_DENSE
}

/// What a program is to yield.
pub(crate) enum Wanted<'a> {
    /// Every intermediate symbol, left in its slot.
    Intermediate,
    /// The same without the dense rows. The columns that they would settle are given instead, in
    /// the rows after the caller's symbols.
    FreeAsGiven,
    /// These source symbols, each in the row of its ESI.
    Source(&'a [u32]),
}

impl Solver {
    /// The program for a solved system. `row_of` says which row holds the caller's n-th symbol.
    pub(crate) fn compile(mut self, row_of: &[u32], wanted: Wanted<'_>) -> Program {
        let free = self.dense.free_solution().expect("only a solved system is compiled");
        let terms = std::mem::take(&mut self.triangle.terms);
        let mut build = Builder { slots: self.code.columns, terms };
        let pivots = &self.triangle.pivots;
        let has_symbol = |row: u32| row as usize >= self.constraints;

        let mut loads = vec![NO_SLOT; row_of.iter().max().map_or(0, |&row| row as usize + 1)];
        let mut load = |row: u32, slot: usize| {
            if has_symbol(row) {
                loads[row_of[row as usize - self.constraints] as usize] = slot as Slot;
            }
            has_symbol(row)
        };
        let mut forward = Vec::with_capacity(pivots.len() + 16 * self.dense.pivots.len());
        let numbered = pivots.iter().enumerate();
        forward.extend(numbered.map(|(own, pivot)| pivot.sum(own, load(pivot.row, own), false)));
        let first_side = build.slots;
        for &row in &self.dense.sources {
            let side = build.allocate(1);
            let own = load(row, side.into()).then_some(side);
            let slots = self.slots(self.rows.row(row as usize));
            let peeled = slots.filter(|&slot| usize::from(slot) < pivots.len());
            forward.push(build.sum(side, peeled.chain(own)));
        }
        self.invert_binary(&mut build, first_side, &mut forward);

        let mut backward = Vec::with_capacity(2 * self.code.columns);
        let is_given = matches!(wanted, Wanted::FreeAsGiven);
        if is_given {
            loads.extend(free.iter().map(|free| self.inactive_slot(free.0)));
        }
        let dense = (!free.is_empty() && !is_given).then(|| self.solve_free(&mut build, &free));
        if !free.is_empty() {
            self.add_free(&mut build, &free, &mut backward);
        }

        let (outputs, needed) = match wanted {
            Wanted::Intermediate | Wanted::FreeAsGiven => {
                (Vec::new(), (0..pivots.len() as Slot).rev().collect())
            }
            Wanted::Source(esis) => {
                let (mut columns, first) = ([0; MAX_DEGREE], build.terms.len());
                let sum = |&esi: &u32| {
                    build.sum(esi as u16, self.slots(self.code.lt_row(esi, &mut columns)))
                };
                (esis.iter().map(sum).collect(), self.ancestors(&build.terms, first))
            }
        };
        let needed = needed.iter().map(|&own| (usize::from(own), &pivots[usize::from(own)]));
        let loaded = needed.clone().filter(|(_, pivot)| has_symbol(pivot.row));
        backward.extend(loaded.map(|(own, _)| forward[own]));
        backward
            .extend(needed.rev().map(|(own, pivot)| pivot.sum(own, has_symbol(pivot.row), true)));

        let Builder { slots, terms } = build;
        let slot_of = self.triangle.slot_of;
        Program { slots, slot_of, loads, terms, forward, dense, backward, outputs }
    }

    fn slots(&self, columns: &[u16]) -> impl Iterator<Item = Slot> {
        columns.iter().map(|&column| self.triangle.slot_of[usize::from(column)])
    }

    fn inactive_slot(&self, column: usize) -> Slot {
        (self.triangle.pivots.len() + column) as Slot
    }

    /// Gives each pivot column of the binary basis its sum of right-hand sides.
    ///
    /// By the method of the four Russians: all sums of a few neighbouring sides are made once, and
    /// each column then takes one of them in place of half the group.
    fn invert_binary(&self, build: &mut Builder, first_side: usize, sums: &mut Vec<Sum>) {
        let rank = self.dense.pivots.len();
        let group = if rank < 40 { 1 } else { GROUP };
        let first_table = build.allocate(if group == 1 { 0 } else { TABLE_SLOTS });
        for word in 0..rank.div_ceil(64) {
            let (mut tables, mut spare) = (Vec::with_capacity(TABLE_SLOTS), first_table);
            for first in (64 * word..rank.min(64 * word + 64)).step_by(group) {
                let base = tables.len();
                tables.push(NO_SLOT);
                for subset in 1..1usize << group.min(rank - first) {
                    let lowest = (first_side + first + subset.trailing_zeros() as usize) as Slot;
                    let others = subset & (subset - 1);
                    tables.push(if others == 0 { lowest } else { spare });
                    if others != 0 {
                        sums.push(build.sum(spare, [lowest, tables[base + others]]));
                        spare += 1;
                    }
                }
            }
            for (index, &column) in self.dense.pivots.iter().enumerate() {
                let (sides, target) = (self.dense.row(index).1[word], self.inactive_slot(column));
                let entries = tables.chunks(1 << group).enumerate();
                let entries =
                    entries.map(|(n, table)| table[(sides >> (n * group)) as usize % (1 << group)]);
                let so_far = (word > 0).then_some(target);
                sums.push(build.sum(target, entries.filter(|&slot| slot != NO_SLOT).chain(so_far)));
            }
        }
    }

    /// Solves the free columns from the dense rows.
    fn solve_free(&self, build: &mut Builder, free: &[(usize, Coefficients)]) -> DenseStage {
        let rows = &self.code.dense;
        let first_target = build.allocate(rows.count);
        let targets = first_target..first_target + rows.count as Slot;
        let combination = |target, terms: &mut dyn Iterator<Item = (u8, Slot)>| Combination {
            target,
            terms: terms.filter(|term| term.0 != 0).collect(),
        };
        let mut combinations = Vec::new();
        for (row, target) in targets.clone().enumerate() {
            if free.iter().any(|(_, factors)| factors[row] != 0) {
                let known = self.dense.pivots.iter().map(|&column| {
                    (self.dense.coefficients[column][row], self.inactive_slot(column))
                });
                combinations.push(combination(target, &mut known.chain([(1, target)])));
            }
        }
        for (column, factors) in free {
            let mut terms = factors.iter().copied().zip(targets.clone());
            combinations.push(combination(self.inactive_slot(*column), &mut terms));
        }
        let columns = self.triangle.slot_of[..=rows.taps.len()].iter();
        let peeled = self.triangle.pivots.len() as Slot;
        DenseStage {
            code: self.code.clone(),
            columns: columns.map(|&slot| if slot < peeled { slot } else { NO_SLOT }).collect(),
            first_target: first_target.into(),
            combinations,
        }
    }

    /// Adds the free columns to the pivot columns whose rows have them.
    fn add_free(&self, build: &mut Builder, free: &[(usize, Coefficients)], sums: &mut Vec<Sum>) {
        for (index, &column) in self.dense.pivots.iter().enumerate() {
            let present = free.iter().map(|free| free.0).filter(|&f| self.dense.has(index, f));
            let terms = present.chain([column]).map(|column| self.inactive_slot(column));
            sums.push(build.sum(self.inactive_slot(column), terms));
        }
    }

    /// The pivots that the terms from `first` on depend on, last first.
    fn ancestors(&self, terms: &[Slot], first: usize) -> Vec<Slot> {
        let mut is_needed = vec![false; self.code.columns];
        for &slot in &terms[first..] {
            is_needed[usize::from(slot)] = true;
        }
        let mut needed = Vec::with_capacity(self.triangle.pivots.len());
        for (own, pivot) in self.triangle.pivots.iter().enumerate().rev() {
            if is_needed[own] {
                needed.push(own as Slot);
                for &slot in pivot.sum(own, false, false).terms(terms) {
                    is_needed[usize::from(slot)] = true;
                }
            }
        }
        needed
    }
}

struct Builder {
    slots: usize,
    terms: Vec<Slot>,
}

impl Builder {
    fn allocate(&mut self, count: usize) -> Slot {
        self.slots += count;
        (self.slots - count) as Slot
    }

    fn sum(&mut self, target: u16, terms: impl IntoIterator<Item = Slot>) -> Sum {
        let start = self.terms.len();
        self.terms.extend(terms);
        Sum { target, length: (self.terms.len() - start) as u16, start: start as u32 }
    }
}
