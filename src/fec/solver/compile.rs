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
//! 3. What is left is `p = p' + X⁻¹ · U_upper · q`. The second term is a column's *correction*.
//!
//! Step 3 stands for the RFC's third to fifth phases, and takes one of three forms:
//!
//! - An encoder wants all of p. It finds the corrections by a second substitution, and adds each to
//!   p' as it writes the column out. So it reads D only once.
//! - A decoder that lacks few symbols needs no p. It sums each symbol from p', and adds the
//!   correction of that sum straight from q.
//! - A decoder that lacks many substitutes again for `p = X⁻¹ · (D_upper + U_upper · q)`, in those
//!   columns that its outputs depend on.

use std::sync::Arc;

use super::bit_set::WORD_BITS;
use super::builder::Builder;
use super::corrections::{self, Corrections};
use super::dense::{DenseSystem, FreeColumn};
use super::tables::Tables;
use super::triangle::{Terms, Triangle};
use crate::fec::code::{Code, MAX_DEGREE, MAX_DENSE, SparseRows};
use crate::fec::memory::line::LINE;
use crate::fec::program::{
    Combination, DenseStage, NO_ROW, NO_SLOT, Program, ScaledSlot, Slot, Sum,
};

/// The inputs in a table from which up to a few hundred sums are made.
const TABLE_WIDTH: usize = 4;
/// One more input would save a sixth of the terms at the most, and double the tables' memory.
const MAX_TABLE_WIDTH: usize = 5;
/// As measured, a second substitution costs as much for each pivot as this many operations on tables.
/// It has only about ten terms a pivot, but they lie all over the slots, and it reads D again.
const SUBSTITUTION_OPERATIONS: usize = 18;
/// Planning an operation on tables costs about as much as running it on this many lines.
const PLANNING_LINES: usize = 4;
/// Below this rank, making the tables costs more than they save.
const MIN_RANK_FOR_TABLES: usize = 40;
/// The slots for the tables of one word of sides, which are reused so that they stay in cache.
const TABLE_SLOTS: usize = Tables::slots(WORD_BITS, TABLE_WIDTH);
/// About how many sums each binary row of U_lower adds to a program. It only sizes an allocation.
const SUMS_PER_LOWER_ROW: usize = 16;

/// Returns the most inactive columns for which a program has slots enough.
pub(super) fn max_inactive(code: &Code) -> usize {
    usize::from(NO_SLOT) - code.columns - TABLE_SLOTS - MAX_DENSE
}

/// What a program is to yield.
pub(in crate::fec) enum Wanted<'a> {
    /// Every intermediate symbol, each in the row of its slot's number.
    Intermediate,
    /// The same, but without using the dense rows. The free columns that they would determine are
    /// read instead, from the rows after the caller's symbols.
    IntermediateGivenFree,
    /// These source symbols, each in the row of its ESI.
    Source { esis: &'a [u32], symbol_size: usize },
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
        let right_sides = RightSides { row_of, constraints: self.constraints };

        // Step 1.
        let mut forward = self.substitute_forward(right_sides);
        let first_side = self.sum_right_sides(right_sides, &mut forward);

        // Step 2.
        self.solve_pivot_columns(first_side, &mut forward);
        let mut backward = Vec::new();
        let mut dense = None;
        if !free.is_empty() {
            if matches!(wanted, Wanted::IntermediateGivenFree) {
                for (free, row) in free.iter().zip(row_of.len() as u32..) {
                    let target = self.triangle.inactive_slot(free.column);
                    backward.push(Sum { row, ..self.builder.sum(target, []) });
                }
            } else {
                dense = Some(self.solve_free_columns(&free));
            }
            self.add_free_columns(&free, &mut backward);
        }

        // Step 3.
        let outputs = match wanted {
            Wanted::Intermediate | Wanted::IntermediateGivenFree => {
                self.correct_columns(&mut backward)
            }
            Wanted::Source { esis, symbol_size } => {
                if let Some(width) = self.width_for_corrections(esis.len(), symbol_size) {
                    self.correct_source_symbols(esis, width, &mut backward)
                } else {
                    let first_term = self.builder.terms.len();
                    let outputs = self.sum_source_symbols(esis);
                    let needed = self.pivots_needed_by(&self.builder.terms[first_term..]);
                    self.substitute_again(&needed, right_sides, &mut backward);
                    outputs
                }
            }
        };

        Program {
            slots: self.builder.slots,
            peeled: self.triangle.pivots.len(),
            slot_of: self.triangle.slot_of,
            terms: self.builder.terms,
            forward,
            dense,
            backward,
            outputs,
        }
    }

    /// Computes p'.
    fn substitute_forward(&self, right_sides: RightSides) -> Vec<Sum> {
        let pivots = &self.triangle.pivots;
        let mut sums = Vec::with_capacity(pivots.len() + SUMS_PER_LOWER_ROW * self.dense.rank());
        sums.extend(
            pivots
                .iter()
                .enumerate()
                .map(|(own, pivot)| pivot.sum(own, right_sides.row(pivot.row), Terms::Peeled)),
        );
        sums
    }

    /// Computes `D_lower + B · p'` for the binary rows, in new slots, and returns the first of those.
    fn sum_right_sides(&mut self, right_sides: RightSides, sums: &mut Vec<Sum>) -> Slot {
        let first_side = self.builder.allocate(self.dense.rank());
        let first_inactive = self.triangle.inactive_slot(0);
        for (&row, side) in self.dense.origins().iter().zip(first_side..) {
            let slots = self.triangle.slots(self.rows.row(row as usize));
            let peeled = slots.filter(|&slot| slot < first_inactive);
            sums.push(Sum { row: right_sides.row(row), ..self.builder.sum(side, peeled) });
        }
        first_side
    }

    /// Gives each pivot column of the binary basis its sum of right sides. That is its value as if
    /// the free columns were zero.
    fn solve_pivot_columns(&mut self, first_side: Slot, sums: &mut Vec<Sum>) {
        let rank = self.dense.rank();
        // A table of one side is just that side, and takes no slot.
        let width = if rank >= MIN_RANK_FOR_TABLES { TABLE_WIDTH } else { 1 };
        let first_table_slot = self.builder.allocate(Tables::slots(rank.min(WORD_BITS), width));

        for word in 0..rank.div_ceil(WORD_BITS) {
            let side = |word: usize| first_side + rank.min(WORD_BITS * word) as Slot;
            let sides = side(word)..side(word + 1);
            let tables = Tables::new(sides, width, first_table_slot, &mut self.builder, sums);
            for (index, &column) in self.dense.pivots().iter().enumerate() {
                let selected = &self.dense.origins_of(index)[word..=word];
                let target = self.triangle.inactive_slot(column);
                let earlier_words = (word > 0).then_some(target);
                sums.push(self.builder.sum(target, tables.terms(selected).chain(earlier_words)));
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

    /// Returns the best width of the tables for correcting so many `outputs`, or `None` if a second
    /// substitution costs less.
    fn width_for_corrections(&self, outputs: usize, symbol_size: usize) -> Option<usize> {
        let inactive = self.triangle.inactive();
        let operations = |width| Tables::operations(inactive, width, outputs);
        let width = (1..=MAX_TABLE_WIDTH).min_by_key(|&width| operations(width))?;
        let lines = symbol_size.div_ceil(LINE);
        let is_cheaper = operations(width) * (lines + PLANNING_LINES)
            < SUBSTITUTION_OPERATIONS * self.triangle.pivots.len() * lines;
        (is_cheaper && self.can_table_inactive(width)).then_some(width)
    }

    /// Says whether the inactive columns are few enough for corrections, with tables of this width.
    fn can_table_inactive(&self, width: usize) -> bool {
        let inactive = self.triangle.inactive();
        let slots = self.builder.slots + Tables::slots(inactive, width);
        inactive <= corrections::MAX_INACTIVE && slots <= usize::from(NO_SLOT)
    }

    /// Makes the tables of q, from which any correction can be summed.
    fn table_inactive(&mut self, width: usize, sums: &mut Vec<Sum>) -> Tables {
        let inactive = self.triangle.inactive_slots();
        let first_slot = self.builder.allocate(Tables::slots(inactive.len(), width));
        Tables::new(inactive, width, first_slot, &mut self.builder, sums)
    }

    /// Computes the correction of every column, and adds to `sums` those that must come first.
    ///
    /// A pivot's correction is the sum of those of its row's other slots. For a long row, such as an
    /// LDPC row, it takes fewer terms to sum it straight from q.
    fn correct_columns(&mut self, sums: &mut Vec<Sum>) -> Vec<Sum> {
        let pivots = self.triangle.pivots.iter().enumerate();
        let mut outputs = Vec::with_capacity(self.code.columns);
        outputs.extend(pivots.map(|(own, pivot)| pivot.sum(own, NO_ROW, Terms::All)));
        let inactive = self.triangle.inactive();
        let most_terms = inactive.div_ceil(TABLE_WIDTH);
        let surplus = outputs.iter().map(|sum| usize::from(sum.length).saturating_sub(most_terms));
        let do_tables_pay = surplus.sum::<usize>() > Tables::operations(inactive, TABLE_WIDTH, 0);
        if do_tables_pay && self.can_table_inactive(TABLE_WIDTH) {
            let corrections = Corrections::new(&self.triangle, &self.builder.terms);
            let tables = self.table_inactive(TABLE_WIDTH, sums);
            for sum in outputs.iter_mut().filter(|sum| usize::from(sum.length) > most_terms) {
                let correction = corrections.sum([sum.target]);
                *sum = self.builder.sum(sum.target, tables.terms(&correction));
            }
        }
        outputs.extend(self.triangle.inactive_slots().map(|slot| self.builder.sum(slot, [])));
        outputs
    }

    /// Computes source symbols from p' and q, with no second substitution.
    fn correct_source_symbols(
        &mut self,
        esis: &[u32],
        width: usize,
        sums: &mut Vec<Sum>,
    ) -> Vec<Sum> {
        let corrections = Corrections::new(&self.triangle, &self.builder.terms);
        let tables = self.table_inactive(width, sums);
        let triangle = &self.triangle;
        let first_inactive = triangle.inactive_slot(0);
        let mut columns = [0; MAX_DEGREE];
        let outputs = esis.iter().map(|&esi| {
            let columns = self.code.lt_row(esi, &mut columns);
            let correction = corrections.sum(triangle.slots(columns));
            let peeled = triangle.slots(columns).filter(|&slot| slot < first_inactive);
            self.builder.sum(esi as u16, peeled.chain(tables.terms(&correction)))
        });
        outputs.collect()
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

    /// Computes p.
    fn substitute_again(&self, needed: &[Slot], right_sides: RightSides, sums: &mut Vec<Sum>) {
        sums.extend(needed.iter().rev().map(|&own| {
            let pivot = &self.triangle.pivots[usize::from(own)];
            pivot.sum(own.into(), right_sides.row(pivot.row), Terms::All)
        }));
    }
}

/// Makes a combination of those terms that are not zero.
fn combination(target: Slot, terms: impl Iterator<Item = ScaledSlot>) -> Combination {
    Combination { target, terms: terms.filter(|term| term.factor != 0).collect() }
}

/// Says where the symbols of D are among the caller's rows.
#[derive(Clone, Copy)]
struct RightSides<'a> {
    row_of: &'a [u32],
    constraints: usize,
}

impl RightSides<'_> {
    /// Returns the caller's row that this row of A sums to, or [`NO_ROW`] if it sums to zero.
    #[inline]
    fn row(self, row: u32) -> u32 {
        (row as usize).checked_sub(self.constraints).map_or(NO_ROW, |symbol| self.row_of[symbol])
    }
}
