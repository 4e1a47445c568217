//! Turns a solved system into a program, which does on data what RFC 6330 §5.4.2 does to D.
//!
//! After the first phase, with p the peeled columns and q the inactive ones, the system is
//!
//! ```text
//! X · p + U_upper · q = D_upper       X is lower triangular
//! B · p +       U · q = D_lower
//! ```
//!
//! 1. Forward substitution gives `p' = X⁻¹ · D_upper`, which is p as if q were zero. The right sides
//!    of U_lower are then `D_lower + B · p'`. These are the first phase's row additions.
//! 2. The second phase's elimination gives q.
//! 3. Multiplying p' by X gives D_upper back, as in the third phase. That costs less than loading
//!    the rows again. A small block has no need of this step, because it keeps D_upper in slots apart.
//! 4. A second substitution gives `p = X⁻¹ · (D_upper + U_upper · q)`. Each row adds its inactive
//!    terms (the fourth phase) and its earlier ones (the fifth) in one sum.
//!
//! Unlike the RFC's phases, steps 3 and 4 visit only the columns that the outputs depend on.

use std::sync::Arc;

use super::bit_set::WORD_BITS;
use super::dense::{DenseSystem, FreeColumn};
use super::triangle::{RightSide, Terms, Triangle};
use crate::fec::code::{Code, MAX_DEGREE, MAX_DENSE, SparseRows};
use crate::fec::program::{Combination, DenseStage, NO_SLOT, Program, ScaledSlot, Slot, Sum};

/// The method of the four Russians tables the sums of this many right sides at a time.
const TABLE_SIDES: usize = 4;
/// Below this rank, making the tables costs more than they save.
const MIN_RANK_FOR_TABLES: usize = 40;
/// The slots for the tables of one word of sides, which are reused so that they stay in cache.
const TABLE_SLOTS: usize = (WORD_BITS / TABLE_SIDES) << TABLE_SIDES;
/// About how many sums each binary row of U_lower adds to a program. It only sizes an allocation.
const SUMS_PER_LOWER_ROW: usize = 16;
/// A code with up to this many columns loads D_upper into slots apart from p, which spares step 3 and
/// doubles the working memory. Up to here, where that is 1.6 MB, it was measured to pay.
const MAX_COLUMNS_FOR_SYMBOLS_APART: usize = 3_200;

/// Returns the most inactive columns for which a program has slots enough.
pub(super) fn max_inactive(code: &Code) -> usize {
    usize::from(NO_SLOT) - code.columns - TABLE_SLOTS - MAX_DENSE
}

/// What a program is to yield.
pub(in crate::fec) enum Wanted<'a> {
    /// Every intermediate symbol, left in its slot.
    Intermediate,
    /// The same, but without using the dense rows. The free columns that they would determine are
    /// loaded instead, from the rows after the caller's symbols.
    IntermediateGivenFree,
    /// These source symbols, each in the row of its ESI.
    Source(&'a [u32]),
}

/// A solved system, and the program that is being written for it.
pub(super) struct Compiler<'a> {
    code: &'a Arc<Code>,
    rows: &'a SparseRows,
    /// How many rows, at the start, sum to zero.
    constraints: usize,
    triangle: Triangle,
    dense: &'a DenseSystem,
    builder: Builder,
}

impl<'a> Compiler<'a> {
    pub(super) fn new(
        code: &'a Arc<Code>,
        rows: &'a SparseRows,
        constraints: usize,
        mut triangle: Triangle,
        dense: &'a DenseSystem,
    ) -> Self {
        // The triangle's terms become the program's first, so the pivots' sums need no copy.
        let builder = Builder { slots: code.columns, terms: std::mem::take(&mut triangle.terms) };
        Self { code, rows, constraints, triangle, dense, builder }
    }

    /// The caller's n-th symbol is in the row `row_of[n]`.
    pub(super) fn compile(mut self, row_of: &[u32], wanted: Wanted<'_>) -> Program {
        let free = self.dense.solve_free_columns().expect("only a solved system is compiled");
        let mut loads = Loads::new(row_of, self.constraints);

        // Step 1.
        let are_symbols_apart = self.code.columns <= MAX_COLUMNS_FOR_SYMBOLS_APART;
        let slots_apart = if are_symbols_apart { self.triangle.pivots.len() } else { 0 };
        let first_symbol = if are_symbols_apart { self.builder.allocate(slots_apart) } else { 0 };
        let mut forward = self.substitute_forward(first_symbol, &mut loads);
        let first_side = self.sum_right_sides(&mut loads, &mut forward);

        // Step 2.
        self.solve_pivot_columns(first_side, &mut forward);
        let mut backward = Vec::with_capacity(2 * self.code.columns);
        let mut dense = None;
        if !free.is_empty() {
            if matches!(wanted, Wanted::IntermediateGivenFree) {
                loads
                    .slots
                    .extend(free.iter().map(|free| self.triangle.inactive_slot(free.column)));
            } else {
                dense = Some(self.solve_free_columns(&free));
            }
            self.add_free_columns(&free, &mut backward);
        }

        // Steps 3 and 4.
        let mut outputs = Vec::new();
        let needed = if let Wanted::Source(esis) = wanted {
            let first_term = self.builder.terms.len();
            outputs = self.sum_source_symbols(esis);
            self.pivots_needed_by(&self.builder.terms[first_term..])
        } else {
            (0..self.triangle.pivots.len() as Slot).rev().collect()
        };
        if !are_symbols_apart {
            self.undo_substitution(&needed, &forward, &mut backward);
        }
        self.substitute_again(&needed, &mut backward);

        Program {
            slots: self.builder.slots,
            busy_slots: self.builder.slots - slots_apart,
            slot_of: self.triangle.slot_of,
            loads: loads.slots,
            terms: self.builder.terms,
            forward,
            dense,
            backward,
            outputs,
        }
    }

    /// Computes p'. Sum n of the result is that of pivot n, whose symbol is loaded into the slot
    /// `first_symbol + n`.
    fn substitute_forward(&mut self, first_symbol: Slot, loads: &mut Loads) -> Vec<Sum> {
        let pivots = &self.triangle.pivots;
        let mut sums = Vec::with_capacity(pivots.len() + SUMS_PER_LOWER_ROW * self.dense.rank());
        sums.extend(pivots.iter().enumerate().map(|(own, pivot)| {
            let symbol = first_symbol + own as Slot;
            let right_side = loads.load(pivot.row, symbol);
            pivot.move_right_side(symbol, &mut self.builder.terms);
            pivot.sum(own, right_side, Terms::Peeled)
        }));
        sums
    }

    /// Computes `D_lower + B · p'` for the binary rows, in new slots, and returns the first of those.
    fn sum_right_sides(&mut self, loads: &mut Loads, sums: &mut Vec<Sum>) -> Slot {
        let first_side = self.builder.allocate(self.dense.rank());
        let first_inactive = self.triangle.inactive_slot(0);
        for (&row, side) in self.dense.origins().iter().zip(first_side..) {
            let symbol = (loads.load(row, side) == RightSide::Symbol).then_some(side);
            let slots = self.triangle.slots(self.rows.row(row as usize));
            let peeled = slots.filter(|&slot| slot < first_inactive);
            sums.push(self.builder.sum(side, peeled.chain(symbol)));
        }
        first_side
    }

    /// Gives each pivot column of the binary basis its sum of right sides. That is its value as if
    /// the free columns were zero.
    ///
    /// This uses the method of the four Russians: all sums of a few neighbouring sides are made once,
    /// and each column then takes one of them in place of half those sides.
    fn solve_pivot_columns(&mut self, first_side: Slot, sums: &mut Vec<Sum>) {
        let rank = self.dense.rank();
        let has_tables = rank >= MIN_RANK_FOR_TABLES;
        // A table of one side is just that side, and takes no slot.
        let table_sides = if has_tables { TABLE_SIDES } else { 1 };
        let table_length = 1 << table_sides;
        let first_table_slot = self.builder.allocate(if has_tables { TABLE_SLOTS } else { 0 });

        for word in 0..rank.div_ceil(WORD_BITS) {
            // Place n of each table is the slot with the sum of the sides that the bits of n select.
            let mut tables = Vec::with_capacity(TABLE_SLOTS);
            let mut next_slot = first_table_slot;
            let sides = WORD_BITS * word..rank.min(WORD_BITS * (word + 1));
            for first in sides.step_by(table_sides) {
                let table = tables.len();
                tables.push(NO_SLOT);
                for subset in 1..1usize << table_sides.min(rank - first) {
                    let lowest = first_side + first as Slot + subset.trailing_zeros() as Slot;
                    let others = subset & (subset - 1);
                    if others == 0 {
                        tables.push(lowest);
                    } else {
                        sums.push(self.builder.sum(next_slot, [lowest, tables[table + others]]));
                        tables.push(next_slot);
                        next_slot += 1;
                    }
                }
            }
            for (index, &column) in self.dense.pivots().iter().enumerate() {
                let selected = self.dense.origins_of(index)[word];
                let target = self.triangle.inactive_slot(column);
                let picks = tables.chunks(table_length).enumerate().map(|(n, table)| {
                    table[(selected >> (n * table_sides)) as usize & (table_length - 1)]
                });
                let earlier_words = (word > 0).then_some(target);
                let terms = picks.filter(|&slot| slot != NO_SLOT).chain(earlier_words);
                sums.push(self.builder.sum(target, terms));
            }
        }
    }

    /// Computes the free columns from the dense rows.
    fn solve_free_columns(&mut self, free: &[FreeColumn]) -> DenseStage {
        let dense_rows = &self.code.dense;
        // The stage starts by putting the dense rows' right sides, MT · GAMMA · p', in these slots.
        let first_target = self.builder.allocate(dense_rows.count);
        let targets = first_target..first_target + dense_rows.count as Slot;
        let mut combinations = Vec::new();

        // The pivot columns are eliminated from each dense row that is used.
        for (row, target) in targets.clone().enumerate() {
            if free.iter().any(|free| free.factors[row] != 0) {
                let pivot_terms = self.dense.pivots().iter().map(|&column| ScaledSlot {
                    factor: self.dense.dense_coefficient(row, column),
                    slot: self.triangle.inactive_slot(column),
                });
                let right_side = ScaledSlot { factor: 1, slot: target };
                combinations.push(combination(target, pivot_terms.chain([right_side])));
            }
        }
        for FreeColumn { column, factors } in free {
            let terms = factors.iter().zip(targets.clone());
            let terms = terms.map(|(&factor, slot)| ScaledSlot { factor, slot });
            combinations.push(combination(self.triangle.inactive_slot(*column), terms));
        }

        let first_inactive = self.triangle.inactive_slot(0);
        let slots = self.triangle.slot_of[..dense_rows.mt.width()].iter();
        DenseStage {
            code: self.code.clone(),
            columns: slots
                .map(|&slot| if slot < first_inactive { slot } else { NO_SLOT })
                .collect(),
            first_target: first_target.into(),
            combinations,
        }
    }

    /// Adds the free columns to the pivot columns whose rows have them, which completes q.
    fn add_free_columns(&mut self, free: &[FreeColumn], sums: &mut Vec<Sum>) {
        for (index, &pivot) in self.dense.pivots().iter().enumerate() {
            let columns = free.iter().map(|free| free.column);
            let present = columns.filter(|&column| self.dense.has(index, column));
            let terms = present.chain([pivot]).map(|column| self.triangle.inactive_slot(column));
            sums.push(self.builder.sum(self.triangle.inactive_slot(pivot), terms));
        }
    }

    /// Computes source symbols from the intermediate ones (§5.3.5.3).
    fn sum_source_symbols(&mut self, esis: &[u32]) -> Vec<Sum> {
        let mut columns = [0; MAX_DEGREE];
        let sums = esis.iter().map(|&esi| {
            let slots = self.triangle.slots(self.code.lt_row(esi, &mut columns));
            self.builder.sum(esi as u16, slots)
        });
        sums.collect()
    }

    /// Returns the pivots that these slots depend on, last first.
    fn pivots_needed_by(&self, slots: &[Slot]) -> Vec<Slot> {
        let mut is_needed = vec![false; self.code.columns];
        for &slot in slots {
            is_needed[usize::from(slot)] = true;
        }
        let mut needed = Vec::with_capacity(self.triangle.pivots.len());
        for (own, pivot) in self.triangle.pivots.iter().enumerate().rev() {
            if is_needed[own] {
                needed.push(own as Slot);
                for &slot in pivot.other_slots(Terms::Peeled, &self.builder.terms) {
                    is_needed[usize::from(slot)] = true;
                }
            }
        }
        needed
    }

    /// Computes `D_upper = X · p'`. Addition is its own inverse, so the forward sums do that when
    /// they are repeated last first. A row that sums to zero has nothing to restore.
    fn undo_substitution(&self, needed: &[Slot], forward: &[Sum], sums: &mut Vec<Sum>) {
        for &own in needed {
            let pivot = &self.triangle.pivots[usize::from(own)];
            if right_side(pivot.row, self.constraints) == RightSide::Symbol {
                sums.push(forward[usize::from(own)]);
            }
        }
    }

    /// Computes p.
    fn substitute_again(&self, needed: &[Slot], sums: &mut Vec<Sum>) {
        sums.extend(needed.iter().rev().map(|&own| {
            let pivot = &self.triangle.pivots[usize::from(own)];
            pivot.sum(own.into(), right_side(pivot.row, self.constraints), Terms::All)
        }));
    }
}

fn right_side(row: u32, constraints: usize) -> RightSide {
    if (row as usize) < constraints { RightSide::Zero } else { RightSide::Symbol }
}

/// Makes a combination of those terms that are not zero.
fn combination(target: Slot, terms: impl Iterator<Item = ScaledSlot>) -> Combination {
    Combination { target, terms: terms.filter(|term| term.factor != 0).collect() }
}

/// The slots that the caller's symbols are loaded into.
struct Loads<'a> {
    row_of: &'a [u32],
    constraints: usize,
    /// There is one for each of the caller's rows.
    slots: Vec<Slot>,
}

impl<'a> Loads<'a> {
    fn new(row_of: &'a [u32], constraints: usize) -> Self {
        let rows = row_of.iter().max().map_or(0, |&row| row as usize + 1);
        Self { row_of, constraints, slots: vec![NO_SLOT; rows] }
    }

    /// Loads the symbol that this row of A sums to, if it has one.
    #[inline]
    fn load(&mut self, row: u32, slot: Slot) -> RightSide {
        let right_side = right_side(row, self.constraints);
        if right_side == RightSide::Symbol {
            self.slots[self.row_of[row as usize - self.constraints] as usize] = slot;
        }
        right_side
    }
}

/// The slots and the terms that a program has so far.
struct Builder {
    slots: usize,
    terms: Vec<Slot>,
}

impl Builder {
    /// Returns the first of `count` new slots.
    fn allocate(&mut self, count: usize) -> Slot {
        let first = self.slots as Slot;
        self.slots += count;
        first
    }

    fn sum(&mut self, target: u16, terms: impl IntoIterator<Item = Slot>) -> Sum {
        let start = self.terms.len();
        self.terms.extend(terms);
        Sum { target, length: (self.terms.len() - start) as u16, start: start as u32 }
    }
}
