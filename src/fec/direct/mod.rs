//! The *direct way*: a few symbols made straight from all the others, with no intermediate symbols.
//! It is in neither RFC, and gives the same symbols as they do.
//!
//! Its work is one dense matrix times the block. That cost grows with the symbols wanted, but it
//! reads the block once, in order, and needs little planning. So it beats the solver for a little
//! repair, and for a block that lost little. Each kernel says up to how many symbols that holds.
//!
//! # The equations
//!
//! The [`generator`] writes every symbol as a binary sum of the source symbols and H *auxiliary*
//! symbols. Let s be the source symbols at hand, and x the *unknowns*: the missing source symbols
//! and the auxiliary ones. The repair symbols r, and the code's dense rows, then say
//!
//! ```text
//! A · x = r + B · s       A and B are binary
//! C · x = D · s           C and D are over GF(256), with H rows
//! ```
//!
//! This small system is solved as the solver's second phase solves its own. Binary elimination finds
//! the M for which `R = M · A` is in reduced echelon form. Each unknown is then either the pivot p of
//! a row of R, or a *free* one f:
//!
//! ```text
//! (1)  z      = M · (r + B · s)                 the pivots, as if the free unknowns were zero
//! (2)  d[h,b] = plane b of D[h] · s             where D[h] = Σ α^b · plane b, for b from 0 to 7
//! (3)  e[h]   = Σ α^b · d[h,b] + Σ C[h,p] · z[p]     dense row h, with the pivots eliminated
//! (4)  x[f]   = Σ F[f,h] · e[h]                 F inverts what is left of C
//! (5)  x[p]   = z[p] + Σ R[p,f] · x[f]
//! ```
//!
//! Only (1) and (2) read the block. Both are binary, so they are one matrix product. With enough
//! spare repair symbols no unknown is free, and (1) is all there is to do.
//!
//! In encoding only the auxiliary symbols are unknown, and all are free. They follow from (2) to (4),
//! and the symbols wanted are then `r = B · s + A · x`.

mod generator;
mod plan;

use std::ops::Range;
use std::sync::Arc;

pub(super) use generator::GENERATORS;
use generator::{Generator, PLANES};
pub(super) use plan::Plan;

use super::algebra::bits;
use super::algebra::bits::BitMatrix;
use super::code::MAX_DENSE;
use super::kernel::{Kernel, ScaledRow};
use super::memory::rows::Held;
use super::scheme::Scheme;
use super::shape::Shape;
use super::solver::DenseSystem;

/// H is 10 or 11 in the RaptorQ blocks that have a generator. The lower is close enough for costs.
const TYPICAL_DENSE_ROWS: usize = 10;
/// In a smaller RaptorQ block, the planes of the dense rows alone cost more than a solve.
const MIN_RAPTORQ_SYMBOLS: usize = 32;
/// The solver is faster, as measured, when more than one symbol in this many is wanted.
const MIN_SYMBOLS_PER_WANTED: usize = 3;

/// How much a block is asked for.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    /// The symbols to make.
    pub(super) wanted: usize,
    /// The symbols beyond K that there are to make them from.
    pub(super) spare: usize,
}

/// The planner of the direct way for one block.
pub(super) struct Direct {
    generator: Arc<Generator>,
    shape: Shape,
    kernel: Kernel,
}

/// A free unknown, and the place among a plan's results at which (4) leaves it.
struct FreeUnknown {
    unknown: usize,
    result: usize,
}

impl Direct {
    /// Returns `None` where the solver is the faster way.
    pub(super) fn choose(shape: Shape, demand: Demand, kernel: Kernel) -> Option<Self> {
        let Demand { wanted, spare } = demand;
        let is_raptorq = shape.scheme == Scheme::RaptorQ;
        // Each dense row adds its planes to the product, unless a spare symbol's one row stands in.
        let dense_rows = if is_raptorq { TYPICAL_DENSE_ROWS } else { 0 };
        let planes = PLANES * dense_rows.saturating_sub(spare);
        let product_rows = wanted + planes + spare.min(TYPICAL_DENSE_ROWS);
        let is_few =
            product_rows <= kernel.max_product_rows() && MIN_SYMBOLS_PER_WANTED * wanted <= shape.k;
        let is_too_small = is_raptorq && shape.k < MIN_RAPTORQ_SYMBOLS;
        // While the generator is no larger than the block, making one costs no more than a solve.
        let is_generator_small = shape.k <= u8::BITS as usize * shape.symbol_size;
        if is_few && is_generator_small && !is_too_small { Self::new(shape, kernel) } else { None }
    }

    /// Returns `None` where the block has no generator.
    pub(super) fn new(shape: Shape, kernel: Kernel) -> Option<Self> {
        let generator = Generator::get(shape.scheme, shape.k, kernel)?;
        Some(Self { generator, shape, kernel })
    }

    /// Plans to make the symbols `esis` from the block, and to write them to the rows from 0 on.
    pub(super) fn plan_encoding(&self, esis: Range<u32>) -> Plan {
        let k = self.shape.k;
        let sums = self.generator.rows(k, esis);
        let known = KnownColumns::new(k, k, &[]);

        // Result n is row n of B · s.
        let mut matrix = self.empty_matrix(k, sums.height());
        for sum in sums.rows() {
            known.copy(sum, matrix.push());
        }
        let mut plan = Plan::new(matrix, self.shape.symbol_size, self.kernel);

        let unknowns: Vec<usize> = self.generator.auxiliary_columns().collect();
        let mut system = DenseSystem::empty(unknowns.len());
        let free = self
            .plan_free_unknowns(&mut plan, &mut system, &unknowns, &known)
            .expect("the source symbols determine a block");

        // Each output adds its row of A · x.
        for (row, sum) in sums.rows().enumerate() {
            let present = free.iter().filter(|free| bits::bit(sum, unknowns[free.unknown]) == 1);
            plan.push_output(row, present.map(|free| free.result).chain([row]));
        }
        plan
    }

    /// Plans to make the `missing` source symbols from the others and the `repair` symbols. Every
    /// source symbol is in the row of its ESI, or is written there. Returns `None` if the symbols do
    /// not determine the block.
    pub(super) fn plan_decoding(&self, missing: &[u32], repair: &[Held]) -> Option<Plan> {
        let k = self.shape.k;
        let sums = self.generator.rows(k, repair.iter().map(|symbol| symbol.esi));
        // These are the generator's columns for x. Unknown n is `missing[n]`, as far as that goes.
        let missing_columns = missing.iter().map(|&esi| esi as usize);
        let unknowns: Vec<usize> =
            missing_columns.chain(self.generator.auxiliary_columns()).collect();
        let mut system = DenseSystem::empty(unknowns.len());
        system.add_binary_rows(&sums, &unknowns);

        // Only (3) reads the z of an auxiliary symbol, so without free unknowns those are left out.
        let has_free = system.rank() < unknowns.len();
        let is_needed = |&index: &usize| has_free || system.pivots()[index] < missing.len();
        let basis_rows: Vec<usize> = (0..system.rank()).filter(is_needed).collect();

        // Each row of `right_sides` picks one row of r + B · s out of the caller's rows.
        let used_repair = system.origins().iter().map(|&index| index as usize);
        let width =
            used_repair.clone().map(|index| repair[index].row as usize + 1).fold(k, usize::max);
        let known = KnownColumns::new(width, k, missing);
        let mut right_sides = BitMatrix::new(width, system.rank());
        for index in used_repair {
            let side = right_sides.push();
            known.copy(sums.row(index), side);
            bits::set(side, repair[index].row as usize);
        }

        // This is (1). Result n is the z of `basis_rows[n]`.
        let mut matrix = self.empty_matrix(width, system.rank());
        self.multiply_matrices(
            &elimination_matrix(&system, &basis_rows),
            &right_sides,
            &mut matrix,
        );
        let mut plan = Plan::new(matrix, self.shape.symbol_size, self.kernel);

        let free = if has_free {
            self.plan_free_unknowns(&mut plan, &mut system, &unknowns, &known)?
        } else {
            Vec::new()
        };

        // This is (5).
        for (z, &index) in basis_rows.iter().enumerate() {
            if let Some(&esi) = missing.get(system.pivots()[index]) {
                let present = free.iter().filter(|free| system.has(index, free.unknown));
                plan.push_output(esi as usize, present.map(|free| free.result).chain([z]));
            }
        }
        for FreeUnknown { unknown, result } in free {
            if let Some(&esi) = missing.get(unknown) {
                plan.push_output(esi as usize, [result]);
            }
        }
        Some(plan)
    }

    /// Adds the dense rows to the system, and (2) to (4) to a plan whose first results are z.
    /// Returns `None` if the dense rows do not determine the free unknowns.
    fn plan_free_unknowns(
        &self,
        plan: &mut Plan,
        system: &mut DenseSystem,
        unknowns: &[usize],
        known: &KnownColumns,
    ) -> Option<Vec<FreeUnknown>> {
        let planes = self.generator.planes();
        system.add_dense_rows(planes, unknowns);
        let free = system.solve_free_columns()?;
        let is_used = |&h: &usize| free.iter().any(|free| free.factors[h] != 0);
        let used_rows: Vec<usize> = (0..MAX_DENSE).filter(is_used).collect();

        // This is (2).
        let first_d = plan.matrix_height() as u32;
        for &h in &used_rows {
            for b in 0..PLANES {
                known.copy(planes.row(PLANES * h + b), plan.push_matrix_row());
            }
        }

        // This is (3).
        let first_e = plan.next_result() as u32;
        for (&h, d) in used_rows.iter().zip((first_d..).step_by(PLANES)) {
            let d_terms = (0..PLANES as u32).map(|b| ScaledRow { factor: 1 << b, row: d + b });
            let z_terms = system.pivots().iter().zip(0..).map(|(&pivot, z)| ScaledRow {
                factor: system.dense_coefficient(h, pivot),
                row: z,
            });
            plan.push_combination(d_terms.chain(z_terms).collect());
        }

        // This is (4).
        let mut planned = Vec::with_capacity(free.len());
        for free in &free {
            planned.push(FreeUnknown { unknown: free.column, result: plan.next_result() });
            let terms = used_rows.iter().zip(first_e..);
            let terms = terms.map(|(&h, e)| ScaledRow { factor: free.factors[h], row: e });
            plan.push_combination(terms.collect());
        }
        Some(planned)
    }

    /// Makes a matrix with room for so many `rows`, and for the planes after them.
    fn empty_matrix(&self, width: usize, rows: usize) -> BitMatrix {
        let capacity = Kernel::product_height(rows) + self.generator.planes().height();
        BitMatrix::new(width, capacity)
    }

    /// Sets `out = left · right`, by taking the rows of `right` as symbols. `out` is as wide as `right`.
    fn multiply_matrices(&self, left: &BitMatrix, right: &BitMatrix, out: &mut BitMatrix) {
        let bytes = out.resize(Kernel::product_height(left.height()));
        self.kernel.multiply(left, right.as_bytes(), right.stride(), bytes);
        out.resize(left.height());
    }
}

/// Returns these rows of M.
fn elimination_matrix(system: &DenseSystem, basis_rows: &[usize]) -> BitMatrix {
    let mut matrix = BitMatrix::new(system.rank(), basis_rows.len());
    for &index in basis_rows {
        let (row, _) = matrix.push().as_chunks_mut();
        for (bytes, word) in row.iter_mut().zip(system.origins_of(index)) {
            *bytes = word.to_le_bytes();
        }
    }
    matrix
}

/// The columns of s, the source symbols that are at hand, as a mask for the generator's rows.
struct KnownColumns(Vec<u8>);

impl KnownColumns {
    fn new(width: usize, k: usize, missing: &[u32]) -> Self {
        let mut mask = vec![0; width.div_ceil(8)];
        let full_bytes = k / 8;
        mask[..full_bytes].fill(u8::MAX);
        for esi in 8 * full_bytes..k {
            bits::set(&mut mask, esi);
        }
        for &esi in missing {
            bits::clear(&mut mask, esi as usize);
        }
        Self(mask)
    }

    /// Copies the known columns of `row` to `out`, which must be zeros.
    fn copy(&self, row: &[u8], out: &mut [u8]) {
        for ((out, row), mask) in out.iter_mut().zip(row).zip(&self.0) {
            *out = row & mask;
        }
    }
}
