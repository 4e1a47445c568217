//! The work on symbol data, one strip at a time.
//!
//! A *slab* holds one strip of every slot, contiguously. Rows are read where they lie: a strip
//! may run past a row's end, since lanes never mix and only a row's own bytes are stored.

use std::ops::Range;

use super::registers::Registers;
use super::vector::{Operation, Vector};
use crate::fec::code::{DenseRows, Gamma};
use crate::fec::memory::line::{LINE, Line};
use crate::fec::program::{DenseStage, NO_ROW, NO_SLOT, Program, Slot};

/// How many symbols ahead memory is asked for. Fewer would not hide the wait for main memory.
const LOOKAHEAD: usize = 16;

/// Runs a program, all but its outputs.
pub(in crate::fec) struct Replay<'a> {
    pub(in crate::fec) program: &'a Program,
    /// The rows, from this strip's first byte on. What lies beyond the end is zero.
    pub(in crate::fec) rows: &'a [u8],
    pub(in crate::fec) symbol_size: usize,
    pub(in crate::fec) slab: &'a mut [u8],
}

impl Operation for Replay<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let Self { program, rows, symbol_size, slab } = self;
        let slots = slab.as_chunks_mut::<LINE>().0.as_chunks_mut::<N>().0;
        // One loop serves both passes, so that its body is compiled once.
        for (sums, dense) in [(&program.forward, &program.dense), (&program.backward, &None)] {
            for (index, sum) in sums.iter().enumerate() {
                if let Some(later) = sums.get(index + LOOKAHEAD)
                    && later.row != NO_ROW
                {
                    let start = rows.as_ptr().wrapping_add(later.row as usize * symbol_size);
                    prefetch::<V, N>(cpu, start);
                    // A row need not start on a line, so its strip can touch one more.
                    cpu.prefetch(start.wrapping_add(N * LINE - 1));
                }
                let mut total = Registers::sum(cpu, slots, sum.terms(&program.terms));
                if sum.row != NO_ROW {
                    total.add_bytes(rows, sum.row as usize * symbol_size);
                }
                total.store(&mut slots[usize::from(sum.target)]);
            }
            if let Some(dense) = dense {
                replay_dense(cpu, dense, slots);
            }
        }
    }
}

#[inline(always)]
fn replay_dense<V: Vector, const N: usize>(cpu: V, stage: &DenseStage, slots: &mut [[Line; N]]) {
    let (inputs, targets) = slots.split_at_mut(stage.first_target);
    apply_mt_gamma(cpu, &stage.code.dense, &stage.columns, inputs, targets);
    for combination in &stage.combinations {
        let mut total = Registers::zero(cpu);
        for term in &combination.terms {
            total.add_multiple(&slots[usize::from(term.slot)], term.factor);
        }
        total.store(&mut slots[usize::from(combination.target)]);
    }
}

/// Sets the first H `targets` to `MT · GAMMA · C` (RFC 6330 §5.3.3.3), where `C[i]` is the input in
/// the slot `columns[i]`. `code/dense.rs` shows why one running sum gives that product.
#[inline(always)]
fn apply_mt_gamma<V: Vector, const N: usize>(
    cpu: V,
    rows: &DenseRows,
    columns: &[Slot],
    inputs: &[[Line; N]],
    targets: &mut [[Line; N]],
) {
    targets[..rows.count].fill([[0; LINE]; N]);
    let mut y = Registers::zero(cpu);
    for (i, &slot) in columns.iter().enumerate() {
        prefetch_slot(cpu, inputs, columns.get(i + LOOKAHEAD));
        // By Horner's rule, entry i of GAMMA · C is y[i] = α · y[i−1] + C[i].
        if rows.gamma == Gamma::PowersOfAlpha {
            y.double();
        }
        if slot != NO_SLOT {
            y.add(&inputs[usize::from(slot)]);
        }
        // Column i of MT sends y[i] to two rows.
        if let Some(&[first, second]) = rows.mt.ones.get(i) {
            y.add_to(&mut targets[usize::from(first)]);
            y.add_to(&mut targets[usize::from(second)]);
        }
    }
    // The last column of MT sends a multiple of the last y to every row.
    let mut last_y = [[0; LINE]; N];
    y.store(&mut last_y);
    for (target, &factor) in targets[..rows.count].iter_mut().zip(&rows.mt.last_column) {
        let mut multiple = Registers::zero(cpu);
        multiple.add_multiple(&last_y, factor);
        multiple.add_to(target);
    }
}

/// Writes the outputs of a decoder's program to their rows.
pub(in crate::fec) struct Emit<'a> {
    pub(in crate::fec) program: &'a Program,
    pub(in crate::fec) slab: &'a [u8],
    pub(in crate::fec) rows: &'a mut [u8],
    pub(in crate::fec) symbol_size: usize,
    /// This strip's place in a row.
    pub(in crate::fec) bytes: Range<usize>,
}

impl Operation for Emit<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let slots = self.slab.as_chunks::<LINE>().0.as_chunks::<N>().0;
        for sum in &self.program.outputs {
            let row = &mut self.rows[usize::from(sum.target) * self.symbol_size..];
            Registers::sum(cpu, slots, sum.terms(&self.program.terms))
                .write(&mut row[self.bytes.clone()]);
        }
    }
}

/// Adds to each intermediate symbol its correction, and writes it to the row of its slot's number.
/// The corrections are the outputs of an encoder's program.
pub(in crate::fec) struct Spread<'a> {
    pub(in crate::fec) program: &'a Program,
    pub(in crate::fec) slab: &'a mut [u8],
    /// The rows, from this strip's first byte on. They start on lines.
    pub(in crate::fec) rows: &'a mut [u8],
    pub(in crate::fec) row_lines: usize,
}

impl Operation for Spread<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let Self { program, slab, rows, row_lines } = self;
        let slots = slab.as_chunks_mut::<LINE>().0.as_chunks_mut::<N>().0;
        let rows = rows.as_chunks_mut::<LINE>().0.chunks_mut(row_lines);
        for (sum, row) in program.outputs.iter().zip(rows) {
            prefetch::<V, N>(cpu, row.as_ptr().wrapping_add(LOOKAHEAD * row_lines).cast());
            let correction = Registers::sum(cpu, slots, sum.terms(&program.terms));
            let slot = &mut slots[usize::from(sum.target)];
            let mut symbol = correction;
            symbol.add(slot);
            symbol.store(row.first_chunk_mut().expect("a strip lies within its row"));
            // Later corrections are sums of this one. An inactive column has none, and stays.
            if usize::from(sum.target) < program.peeled {
                correction.store(slot);
            }
        }
    }
}

/// Sets `out = Σ terms`, over rows that start on lines.
pub(super) struct Gather<'a> {
    /// The rows, from this strip's first byte on.
    pub(in crate::fec) rows: &'a [u8],
    pub(in crate::fec) row_lines: usize,
    pub(in crate::fec) terms: &'a [Slot],
    pub(in crate::fec) out: &'a mut [u8],
}

impl Operation for Gather<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let mut total = Registers::<V, N>::zero(cpu);
        for &row in self.terms {
            let offset = usize::from(row) * self.row_lines * LINE;
            total.add_bytes(self.rows, offset);
        }
        total.write(self.out);
    }
}

/// The term `factor · row` of a linear combination.
#[derive(Clone, Copy)]
pub(in crate::fec) struct ScaledRow {
    pub(in crate::fec) factor: u8,
    pub(in crate::fec) row: u32,
}

/// Sets `out = Σ factor · row`.
pub(super) struct Combine<'a> {
    /// The rows, from this strip's first byte on.
    pub(in crate::fec) rows: &'a [u8],
    pub(in crate::fec) symbol_size: usize,
    pub(in crate::fec) terms: &'a [ScaledRow],
    pub(in crate::fec) out: &'a mut [u8],
}

impl Operation for Combine<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let mut total = Registers::<V, N>::zero(cpu);
        let mut lines = [[0; LINE]; N];
        for &ScaledRow { factor, row } in self.terms {
            Registers::read(cpu, self.rows, row as usize * self.symbol_size).store(&mut lines);
            total.add_multiple(&lines, factor);
        }
        total.write(self.out);
    }
}

/// Asks for `length` bytes from each address, which need not be valid.
pub(super) struct Prefetch<const COUNT: usize> {
    pub(super) addresses: [*const u8; COUNT],
    pub(super) length: usize,
}

impl<const COUNT: usize> Operation for Prefetch<COUNT> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        for offset in (0..self.length).step_by(LINE) {
            for address in self.addresses {
                cpu.prefetch_far(address.wrapping_add(offset));
            }
        }
    }
}

#[inline(always)]
fn prefetch_slot<V: Vector, const N: usize>(cpu: V, slots: &[[Line; N]], slot: Option<&Slot>) {
    if let Some(lines) = slot.and_then(|&slot| slots.get(usize::from(slot))) {
        prefetch::<V, N>(cpu, lines.as_ptr().cast());
    }
}

#[inline(always)]
fn prefetch<V: Vector, const N: usize>(cpu: V, start: *const u8) {
    for line in 0..N {
        cpu.prefetch(start.wrapping_add(line * LINE));
    }
}
