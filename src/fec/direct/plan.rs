//! The direct way's work on the data.

use crate::fec::bits::BitMatrix;
use crate::fec::buffer::Buffer;
use crate::fec::error::Error;
use crate::fec::kernel::{Kernel, LINE};
use crate::fec::program::Slot;

/// Each step appends its results to one list of symbols.
pub(in crate::fec) struct Plan {
    symbol_size: usize,
    kernel: Kernel,
    /// Over the caller's rows: the results as if every free unknown were zero, then the known terms
    /// of the dense rows' planes.
    pub(super) matrix: BitMatrix,
    /// `Σ coefficient · symbol`: the dense rows, then the free unknowns, which have no pivot.
    pub(super) combinations: Vec<Vec<(u8, u32)>>,
    /// The row of each symbol that is wanted, and the end of its terms.
    outputs: Vec<(usize, usize)>,
    terms: Vec<Slot>,
}

impl Plan {
    pub(super) fn new(matrix: BitMatrix, symbol_size: usize, kernel: Kernel) -> Self {
        let (combinations, outputs, terms) = Default::default();
        Self { symbol_size, kernel, matrix, combinations, outputs, terms }
    }

    pub(super) fn first_combination(&self) -> usize {
        self.matrix.height().next_multiple_of(8)
    }

    pub(super) fn output(&mut self, row: usize, terms: impl IntoIterator<Item = usize>) {
        self.terms.extend(terms.into_iter().map(|symbol| symbol as Slot));
        self.outputs.push((row, self.terms.len()));
    }

    /// Does all that reads the caller's rows, and returns the symbols for [`emit`](Self::emit).
    pub(in crate::fec) fn run(&self, rows: &[u8]) -> Result<Buffer, Error> {
        let (size, first) = (self.symbol_size.next_multiple_of(LINE), self.first_combination());
        let count = first + self.combinations.len();
        // Rounded up, so that the next block's fits in the same memory.
        let mut symbols =
            Buffer::new(count.next_multiple_of(if count > 64 { 128 } else { 1 }) * size)?;
        self.kernel.multiply(&self.matrix, rows, self.symbol_size, &mut symbols[..first * size]);
        for (terms, place) in self.combinations.iter().zip(first..) {
            let (before, after) = symbols.split_at_mut(place * size);
            self.kernel.combine(before, terms, &mut after[..size]);
        }
        Ok(symbols)
    }

    /// Writes the symbols that are wanted to their rows.
    pub(in crate::fec) fn emit(&self, symbols: &Buffer, rows: &mut [u8]) {
        let mut start = 0;
        for &(row, end) in &self.outputs {
            let out = &mut rows[row * self.symbol_size..][..self.symbol_size];
            self.kernel.sum(symbols, &self.terms[start..end], out);
            start = end;
        }
    }
}
