//! The work on symbol data, one strip at a time.
//!
//! A *slab* holds one strip of every slot, contiguously. Rows are read where they lie: a strip
//! may run past a row's end, since lanes never mix and only a row's own bytes are stored.

use std::ops::Range;

use super::registers::Registers;
use super::{CACHED_BYTES, Job, LINE, Line, Vector};
use crate::fec::program::{DenseStage, NO_SLOT, Program, Slot};

/// How many symbols ahead memory is asked for.
const LOOKAHEAD: usize = 16;

/// Runs a program, all but its outputs.
pub(crate) struct Replay<'a> {
    pub(crate) program: &'a Program,
    /// The rows, from this strip's first byte on. What lies beyond the end is zero.
    pub(crate) rows: &'a [u8],
    pub(crate) symbol_size: usize,
    pub(crate) slab: &'a mut [u8],
}

impl Job for Replay<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let Self { program, rows, symbol_size, slab } = self;
        let slots = slab.as_chunks_mut::<LINE>().0.as_chunks_mut::<N>().0;
        for (row, &slot) in program.loads.iter().enumerate() {
            // A row need not start on a line, so its strip can touch one more.
            let later = rows.as_ptr().wrapping_add((row + LOOKAHEAD) * symbol_size);
            prefetch::<V, N>(cpu, later);
            cpu.prefetch(later.wrapping_add(N * LINE - 1));
            prefetch_slot(cpu, slots, program.loads.get(row + LOOKAHEAD));
            if slot != NO_SLOT {
                Registers::read(cpu, rows, row * symbol_size).store(&mut slots[usize::from(slot)]);
            }
        }
        for (sums, dense) in [(&program.forward, &program.dense), (&program.backward, &None)] {
            for sum in sums {
                let total = Registers::sum(cpu, slots, sum.terms(&program.terms));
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
    let rows = &stage.code.dense;
    let (columns, targets) = slots.split_at_mut(stage.first_target);
    targets[..rows.count].fill([[0; LINE]; N]);
    let mut running = Registers::zero(cpu);
    for (index, &slot) in stage.columns.iter().enumerate() {
        prefetch_slot(cpu, columns, stage.columns.get(index + LOOKAHEAD));
        if rows.doubles {
            running.double();
        }
        if slot != NO_SLOT {
            running.add(&columns[slot as usize]);
        }
        if let Some(&[first, second]) = rows.taps.get(index) {
            running.add_to(&mut targets[usize::from(first)]);
            running.add_to(&mut targets[usize::from(second)]);
        }
    }
    let mut last = [[0; LINE]; N];
    running.store(&mut last);
    for (target, &factor) in targets[..rows.count].iter_mut().zip(&rows.last) {
        let mut multiple = Registers::zero(cpu);
        multiple.add_multiple(&last, factor);
        multiple.add_to(target);
    }
    for combination in &stage.combinations {
        let mut total = Registers::zero(cpu);
        for &(factor, slot) in &combination.terms {
            total.add_multiple(&slots[slot as usize], factor);
        }
        total.store(&mut slots[combination.target as usize]);
    }
}

/// Writes a program's outputs to their rows.
pub(crate) struct Emit<'a> {
    pub(crate) program: &'a Program,
    pub(crate) slab: &'a [u8],
    pub(crate) rows: &'a mut [u8],
    pub(crate) symbol_size: usize,
    /// This strip's place in a row.
    pub(crate) bytes: Range<usize>,
}

impl Job for Emit<'_> {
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

/// Copies a strip of the first slots to as many rows, which start on lines.
pub(crate) struct Spread<'a> {
    pub(crate) slab: &'a [u8],
    /// The rows, from this strip's first byte on.
    pub(crate) rows: &'a mut [u8],
    pub(crate) row_lines: usize,
}

impl Job for Spread<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let slots = self.slab.as_chunks::<LINE>().0.as_chunks::<N>().0;
        let large = self.rows.len() > CACHED_BYTES;
        let rows = self.rows.as_chunks_mut::<LINE>().0.chunks_mut(self.row_lines);
        let pairs = slots.iter().zip(rows).flat_map(|(slot, row)| slot.iter().zip(row));
        if large {
            cpu.stream(pairs);
        } else {
            for (from, to) in pairs {
                cpu.store(cpu.load(from), to);
            }
        }
    }
}

/// `out = Σ terms`, over rows that start on lines.
pub(super) struct Gather<'a> {
    /// The rows, from this strip's first byte on.
    pub(crate) rows: &'a [u8],
    pub(crate) row_lines: usize,
    pub(crate) terms: &'a [Slot],
    pub(crate) out: &'a mut [u8],
}

impl Job for Gather<'_> {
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

/// `out = Σ coefficient · row`.
pub(super) struct Combine<'a> {
    /// The rows, from this strip's first byte on.
    pub(crate) rows: &'a [u8],
    pub(crate) symbol_size: usize,
    pub(crate) terms: &'a [(u8, u32)],
    pub(crate) out: &'a mut [u8],
}

impl Job for Combine<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        let mut total = Registers::<V, N>::zero(cpu);
        let mut lines = [[0; LINE]; N];
        for &(factor, row) in self.terms {
            Registers::read(cpu, self.rows, row as usize * self.symbol_size).store(&mut lines);
            total.add_multiple(&lines, factor);
        }
        total.write(self.out);
    }
}

/// Asks for so many bytes from each address, which need not be valid.
pub(super) struct Prefetch<const COUNT: usize>(pub(super) [*const u8; COUNT], pub(super) usize);

impl<const COUNT: usize> Job for Prefetch<COUNT> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        for offset in (0..self.1).step_by(LINE) {
            for address in self.0 {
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
