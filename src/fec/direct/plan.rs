//! The direct way's work on the data.

use std::ops::Range;

use crate::fec::algebra::bits::BitMatrix;
use crate::fec::error::Error;
use crate::fec::kernel::{Kernel, ScaledRow};
use crate::fec::memory::buffer::Buffer;
use crate::fec::memory::line::LINE;
use crate::fec::program::Slot;

/// The memory for more than half this many results is rounded up to a multiple of it, so that the
/// next block's results, which will be a few more or fewer, fit in the same pooled buffer.
const RESULTS_ROUNDING: usize = 128;

/// A matrix product, then linear combinations, then sums.
///
/// The first two steps append their symbols to one list of *results*, which the terms of later
/// steps refer to by place.
#[derive(Clone)]
pub(in crate::fec) struct Plan {
    symbol_size: usize,
    kernel: Kernel,
    /// It has a column for each of the caller's rows.
    matrix: BitMatrix,
    combinations: Vec<Vec<ScaledRow>>,
    outputs: Vec<Output>,
    /// The outputs' terms, end to end.
    terms: Vec<Slot>,
}

/// A symbol that is wanted, as a sum of results.
#[derive(Clone)]
struct Output {
    row: usize,
    terms: Range<usize>,
}

impl Plan {
    pub(super) fn new(matrix: BitMatrix, symbol_size: usize, kernel: Kernel) -> Self {
        Self {
            symbol_size,
            kernel,
            matrix,
            combinations: Vec::new(),
            outputs: Vec::new(),
            terms: Vec::new(),
        }
    }

    pub(super) fn matrix_height(&self) -> usize {
        self.matrix.height()
    }

    /// Adds a row of zeros to the matrix. All of them must come before the first combination.
    pub(super) fn push_matrix_row(&mut self) -> &mut [u8] {
        debug_assert!(self.combinations.is_empty());
        self.matrix.push()
    }

    /// The place among the results that the next combination will have.
    pub(super) fn next_result(&self) -> usize {
        self.product_results() + self.combinations.len()
    }

    pub(super) fn push_combination(&mut self, terms: Vec<ScaledRow>) {
        self.combinations.push(terms);
    }

    /// Has the sum of these results written to the caller's `row`.
    pub(super) fn push_output(&mut self, row: usize, results: impl IntoIterator<Item = usize>) {
        let start = self.terms.len();
        self.terms.extend(results.into_iter().map(|result| result as Slot));
        self.outputs.push(Output { row, terms: start..self.terms.len() });
    }

    /// Does all that reads the caller's rows, so that [`emit`](Self::emit) may overwrite them.
    pub(in crate::fec) fn compute_results(&self, rows: &[u8]) -> Result<Buffer, Error> {
        let stride = self.symbol_size.next_multiple_of(LINE);
        let mut capacity = self.next_result();
        if capacity > RESULTS_ROUNDING / 2 {
            capacity = capacity.next_multiple_of(RESULTS_ROUNDING);
        }
        let mut results = Buffer::new(capacity * stride)?;

        let products = &mut results[..self.product_results() * stride];
        self.kernel.multiply(&self.matrix, rows, self.symbol_size, products);
        for (terms, place) in self.combinations.iter().zip(self.product_results()..) {
            let (earlier, rest) = results.split_at_mut(place * stride);
            self.kernel.combine(earlier, terms, &mut rest[..stride]);
        }
        Ok(results)
    }

    /// Writes the symbols that are wanted to their rows.
    pub(in crate::fec) fn emit(&self, results: &Buffer, rows: &mut [u8]) {
        for output in &self.outputs {
            let out = &mut rows[output.row * self.symbol_size..][..self.symbol_size];
            self.kernel.sum(results, &self.terms[output.terms.clone()], out);
        }
    }

    fn product_results(&self) -> usize {
        Kernel::product_height(self.matrix.height())
    }
}
