//! Inactivation decoding (RFC 6330 §5.4, RFC 5053 §5.5), on indices alone.
//!
//! [`peel`] orders most rows and columns into a triangle and sets the other columns aside as
//! inactive. [`dense`] solves the small system that the remaining rows form in those columns, and
//! takes further rows at any time. [`compile`] turns the result into a program.

mod compile;
mod dense;
mod peel;

use std::sync::Arc;

use super::code::{Code, MAX_DEGREE, SparseRows};
use super::error::Error;
use super::program::Program;
pub(super) use compile::Wanted;
pub(super) use dense::DenseSystem;
use peel::Triangle;

pub(super) struct Solver {
    code: Arc<Code>,
    /// The LDPC rows, those of the padding symbols, then one for each of the caller's symbols.
    rows: SparseRows,
    /// The number of rows that sum to zero.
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
        let constraints = code.ldpc.len() + code.extended - k;
        let mut rows = code.ldpc.clone();
        rows.reserve(code.extended - k + isis.len());
        let mut row = [0; MAX_DEGREE];
        for isi in (k as u32..code.extended as u32).chain(isis) {
            rows.push(code.lt_row(isi, &mut row));
        }
        let max_inactive = max_inactive.min(compile::max_inactive(&code));
        let (triangle, rest) = peel::peel(&code, &rows, max_inactive).ok_or(Error::TooCostly)?;
        let dense = DenseSystem::new(&code, &triangle, &rows, &rest);
        Ok(Self { code, rows, constraints, triangle, dense })
    }

    /// The program that starts from the K' source symbols, each in the row of its ISI.
    pub(super) fn plan_encoding(code: &Arc<Code>, wanted: Wanted<'_>) -> Program {
        let isis = 0..code.extended as u32;
        Self::new(code.clone(), code.extended, isis.clone(), usize::MAX)
            .expect("the source symbols of a block are cheap to solve")
            .compile(&isis.collect::<Vec<_>>(), wanted)
    }

    /// Goes on with one more symbol. Returns false, and forgets it, if it adds nothing.
    pub(super) fn add(&mut self, isi: u32) -> bool {
        let mut row = [0; MAX_DEGREE];
        let row = self.code.lt_row(isi, &mut row);
        let useful = self.dense.add(&self.triangle, self.rows.len() as u32, row);
        if useful {
            self.rows.push(row);
        }
        useful
    }

    pub(super) fn is_solved(&self) -> bool {
        self.dense.free_solution().is_some()
    }
}
