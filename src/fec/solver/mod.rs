//! Inactivation decoding (RFC 6330 §5.4.2, RFC 5053 §5.5.2), on indices alone.
//!
//! The RFCs solve `A · C = D` for the intermediate symbols C by changing A and D together. Here the
//! work on A is done first, and yields a [`Program`] that the kernels then replay on D. The steps
//! stand to the five phases of RFC 6330 like this:
//!
//! | Phase | On indices | On data ([`compile`]) |
//! |---|---|---|
//! | First, §5.4.2.2 | [`peel`] orders most rows into the triangle X, and inactivates u columns. | Forward substitution |
//! | Second, §5.4.2.3 | [`dense`] forms U_lower and eliminates in it. | The inactive columns are solved. |
//! | Third to fifth, §5.4.2.4 to §5.4.2.6 | [`corrections`] finds what each column still lacks. | The inactive columns are added where they are lacking. |
//!
//! RFC 5053 has the same first two phases. Its third and fourth clear a dense U_upper with a
//! precomputed matrix, and the last row of the table replaces them.
//!
//! Unlike the RFCs' decoders, a solver that lacks rank does not fail. It takes further rows into the
//! second phase at any time.

mod bit_set;
mod builder;
mod compile;
mod components;
mod corrections;
mod dense;
mod graph;
mod peel;
mod tables;
mod triangle;

use std::sync::Arc;

use compile::Compiler;
pub(super) use compile::Wanted;
pub(super) use dense::DenseSystem;
use triangle::Triangle;

use super::code::{Code, MAX_DEGREE, SparseRows};
use super::error::Error;
use super::program::Program;

/// The first two phases for one set of symbols.
#[derive(Clone)]
pub(super) struct Solver {
    code: Arc<Code>,
    /// The LDPC rows, those of the padding symbols, then one for each of the caller's symbols.
    rows: SparseRows,
    /// How many of those rows, at the start, sum to zero and so have no symbol.
    constraints: usize,
    triangle: Triangle,
    dense: DenseSystem,
}

impl Solver {
    /// Starts on the symbols `isis` of a block of `k`, unless that takes more than `max_inactive`
    /// inactive columns.
    pub(super) fn new(
        code: Arc<Code>,
        k: usize,
        isis: impl ExactSizeIterator<Item = u32>,
        max_inactive: usize,
    ) -> Result<Self, Error> {
        let padding_isis = k as u32..code.extended as u32;
        let constraints = code.ldpc.len() + padding_isis.len();
        let mut rows = code.ldpc.clone();
        rows.reserve(padding_isis.len() + isis.len());
        let mut row = [0; MAX_DEGREE];
        for isi in padding_isis.chain(isis) {
            rows.push(code.lt_row(isi, &mut row));
        }
        let max_inactive = max_inactive.min(compile::max_inactive(&code));
        let triangle = peel::peel(&code, &rows, max_inactive)?;
        let dense = DenseSystem::new(&code, &triangle, &rows);
        Ok(Self { code, rows, constraints, triangle, dense })
    }

    /// Makes the program that starts from the K' source symbols, each in the row of its ISI.
    pub(super) fn plan_encoding(code: &Arc<Code>, wanted: Wanted<'_>) -> Program {
        let isis: Vec<u32> = (0..code.extended as u32).collect();
        Self::new(code.clone(), code.extended, isis.iter().copied(), usize::MAX)
            .expect("the source symbols of a block are cheap to solve")
            .compile(&isis, wanted)
    }

    /// Goes on with one more symbol. Returns false, and forgets it, if it adds nothing.
    pub(super) fn add(&mut self, isi: u32) -> bool {
        let mut row = [0; MAX_DEGREE];
        let row = self.code.lt_row(isi, &mut row);
        let is_useful = self.dense.add(&self.triangle, self.rows.len() as u32, row);
        if is_useful {
            self.rows.push(row);
        }
        is_useful
    }

    pub(super) fn code(&self) -> &Code {
        &self.code
    }

    pub(super) fn is_solved(&self) -> bool {
        self.dense.solve_free_columns().is_some()
    }

    /// Makes the program for a solved system. The caller's n-th symbol is in the row `row_of[n]`.
    pub(super) fn compile(self, row_of: &[u32], wanted: Wanted<'_>) -> Program {
        let Self { code, rows, constraints, triangle, dense } = self;
        Compiler::new(&code, &rows, constraints, triangle, &dense).compile(row_of, wanted)
    }
}
