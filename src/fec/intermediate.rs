//! A block's intermediate symbols, of which every encoding symbol is a short sum.

use std::sync::Arc;

use super::buffer::Buffer;
use super::code::{Code, MAX_DEGREE};
use super::error::Error;
use super::kernel::{Kernel, LINE, Replay, Spread};
use super::program::Program;

pub(super) struct Intermediate {
    pub(super) code: Arc<Code>,
    pub(super) plan: Arc<Program>,
    kernel: Kernel,
    /// One symbol a row of whole lines, in the order of the plan's slots.
    pub(super) rows: Buffer,
}

impl Intermediate {
    /// Replays `plan` on the symbols in `block`.
    pub(super) fn new(
        (code, plan): (Arc<Code>, Arc<Program>),
        block: &[u8],
        symbol_size: usize,
        kernel: Kernel,
    ) -> Result<Self, Error> {
        let strips = kernel.strips(symbol_size, plan.slots);
        let mut data = Buffer::new(code.columns * strips.lines * LINE)?;
        let slab = &mut Buffer::new(plan.slots * strips.widest() * LINE)?[..];
        for strip in strips.iter() {
            let rows = block.get(strip.bytes.start..).unwrap_or_default();
            kernel.run(&strip, Replay { program: &plan, rows, symbol_size, slab });
            let rows = &mut data[strip.bytes.start..];
            kernel.run(&strip, Spread { slab, rows, row_lines: strips.lines });
        }
        Ok(Self { code, plan, kernel, rows: data })
    }

    /// Says that the symbol `isi` is needed soon.
    pub(super) fn prefetch(&self, isi: u32) {
        let size = self.rows.len() / self.code.columns;
        for &column in self.code.lt_row(isi, &mut [0; MAX_DEGREE]) {
            let slot = usize::from(self.plan.slot_of[usize::from(column)]);
            self.kernel.prefetch([self.rows[slot * size..].as_ptr()], size);
        }
    }

    /// Writes the symbol `isi` to `out`, which is one symbol long.
    pub(super) fn symbol(&self, isi: u32, out: &mut [u8]) {
        let (mut columns, mut slots) = ([0; MAX_DEGREE], [0; MAX_DEGREE]);
        let columns = self.code.lt_row(isi, &mut columns);
        for (slot, &column) in slots.iter_mut().zip(columns) {
            *slot = self.plan.slot_of[usize::from(column)];
        }
        self.kernel.sum(&self.rows, &slots[..columns.len()], out);
    }
}
