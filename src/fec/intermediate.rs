//! A block's intermediate symbols, of which every encoding symbol is a short sum.

use std::sync::Arc;

use super::code::{Code, MAX_DEGREE};
use super::error::Error;
use super::kernel::{Kernel, Replay, Spread};
use super::memory::buffer::Buffer;
use super::memory::line::LINE;
use super::program::{Program, Slot};
use super::shape::Shape;

/// The symbols `C[0]` to `C[L−1]` of RFC 6330 §5.3.3.4 and RFC 5053 §5.4.2.4.
pub(super) struct Intermediate {
    code: Arc<Code>,
    program: Arc<Program>,
    kernel: Kernel,
    rows: Buffer,
}

impl Intermediate {
    /// Replays an encoder's `program` on the symbols in `block`.
    pub(super) fn new(
        code: Arc<Code>,
        program: Arc<Program>,
        block: &[u8],
        symbol_size: usize,
        kernel: Kernel,
    ) -> Result<Self, Error> {
        let strips = kernel.strips(symbol_size, program.slots);
        let row_lines = strips.symbol_lines();
        let mut rows = Buffer::new(code.columns * row_lines * LINE)?;
        let slab = &mut Buffer::new(strips.slab_size(program.slots))?[..];
        for strip in strips.iter() {
            let source = block.get(strip.bytes.start..).unwrap_or_default();
            kernel.run(&strip, Replay { program: &program, rows: source, symbol_size, slab });
            kernel.run(
                &strip,
                Spread { program: &program, slab, rows: &mut rows[strip.bytes.start..], row_lines },
            );
        }
        Ok(Self { code, program, kernel, rows })
    }

    /// Replays an encoder's `program` on the source symbols in the first K of L `rows`, each of whole
    /// lines, and takes those rows for the result. After an error they are untouched.
    pub(super) fn in_place(
        code: Arc<Code>,
        program: Arc<Program>,
        rows: &mut Buffer,
        shape: Shape,
        kernel: Kernel,
    ) -> Result<Self, Error> {
        let strips = kernel.strips(shape.symbol_size, program.slots);
        let row_lines = strips.symbol_lines();
        let stride = row_lines * LINE;
        let slab = &mut Buffer::new(strips.slab_size(program.slots))?[..];
        let mut rows = std::mem::take(rows);
        // Each strip is read from all rows before it is written to any.
        for strip in strips.iter() {
            let source = &rows[strip.bytes.start..shape.k * stride];
            kernel
                .run(&strip, Replay { program: &program, rows: source, symbol_size: stride, slab });
            kernel.run(
                &strip,
                Spread { program: &program, slab, rows: &mut rows[strip.bytes.start..], row_lines },
            );
        }
        Ok(Self { code, program, kernel, rows })
    }

    /// The symbols, each padded to whole lines, in the order of their slots.
    pub(super) fn rows(&self) -> &[u8] {
        &self.rows
    }

    /// The slot of each column.
    pub(super) fn slots(&self) -> &[Slot] {
        &self.program.slot_of
    }

    /// Says that the symbol `esi` of a block of `k` is needed soon.
    pub(super) fn prefetch(&self, k: usize, esi: u32) {
        let stride = self.rows.len() / self.code.columns;
        for &column in self.code.lt_row(self.code.isi(k, esi), &mut [0; MAX_DEGREE]) {
            let slot = usize::from(self.program.slot_of[usize::from(column)]);
            self.kernel.prefetch([self.rows[slot * stride..].as_ptr()], stride);
        }
    }

    /// Writes the symbol `esi` of a block of `k` to `out`, which is one symbol long.
    pub(super) fn symbol(&self, k: usize, esi: u32, out: &mut [u8]) {
        let mut columns = [0; MAX_DEGREE];
        let columns = self.code.lt_row(self.code.isi(k, esi), &mut columns);
        let mut slots = [0; MAX_DEGREE];
        for (slot, &column) in slots.iter_mut().zip(columns) {
            *slot = self.program.slot_of[usize::from(column)];
        }
        self.kernel.sum(&self.rows, &slots[..columns.len()], out);
    }
}
