//! One strip of one symbol, held in registers.

use super::vector::Vector;
use crate::fec::memory::line::{LINE, Line};
use crate::fec::program::Slot;

/// `N` lines that the compiler can keep in registers, because every loop over them unrolls.
#[derive(Clone, Copy)]
pub(super) struct Registers<V: Vector, const N: usize> {
    cpu: V,
    lanes: [V::Lanes; N],
}

impl<V: Vector, const N: usize> Registers<V, N> {
    #[inline(always)]
    pub(super) fn zero(cpu: V) -> Self {
        Self { cpu, lanes: [cpu.load(&[0; LINE]); N] }
    }

    #[inline(always)]
    pub(super) fn read(cpu: V, bytes: &[u8], offset: usize) -> Self {
        let mut this = Self::zero(cpu);
        this.add_bytes(bytes, offset);
        this
    }

    #[inline(always)]
    pub(super) fn sum(cpu: V, slots: &[[Line; N]], terms: &[Slot]) -> Self {
        let mut this = Self::zero(cpu);
        for &slot in terms {
            this.add(&slots[usize::from(slot)]);
        }
        this
    }

    /// Adds the strip that starts at `offset`, with zeros for what `bytes` lacks.
    #[inline(always)]
    pub(super) fn add_bytes(&mut self, bytes: &[u8], offset: usize) {
        let rest = bytes.get(offset..).unwrap_or_default();
        match rest.as_chunks::<LINE>().0.first_chunk::<N>() {
            Some(lines) => self.add(lines),
            None => self.add(&padded(rest)),
        }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, lines: &[Line; N]) {
        for (lanes, line) in self.lanes.iter_mut().zip(lines) {
            *lanes = self.cpu.add(*lanes, self.cpu.load(line));
        }
    }

    #[inline(always)]
    pub(super) fn add_multiple(&mut self, lines: &[Line; N], factor: u8) {
        let factor = self.cpu.factor(factor);
        for (lanes, line) in self.lanes.iter_mut().zip(lines) {
            *lanes = self.cpu.add(*lanes, self.cpu.mul(self.cpu.load(line), factor));
        }
    }

    #[inline(always)]
    pub(super) fn double(&mut self) {
        for lanes in &mut self.lanes {
            *lanes = self.cpu.double(*lanes);
        }
    }

    /// Adds these registers to `lines` in memory.
    #[inline(always)]
    pub(super) fn add_to(&self, lines: &mut [Line; N]) {
        for (lanes, line) in self.lanes.iter().zip(lines) {
            self.cpu.store(self.cpu.add(*lanes, self.cpu.load(line)), line);
        }
    }

    #[inline(always)]
    pub(super) fn store(&self, lines: &mut [Line; N]) {
        for (lanes, line) in self.lanes.iter().zip(lines) {
            self.cpu.store(*lanes, line);
        }
    }

    /// Stores as much of the strip as `out` holds.
    #[inline(always)]
    pub(super) fn write(&self, out: &mut [u8]) {
        if let Some(lines) = out.as_chunks_mut::<LINE>().0.first_chunk_mut::<N>() {
            self.store(lines);
        } else {
            let mut lines = [[0; LINE]; N];
            self.store(&mut lines);
            out.copy_from_slice(&lines.as_flattened()[..out.len()]);
        }
    }
}

#[cold]
fn padded<const N: usize>(bytes: &[u8]) -> [Line; N] {
    let mut lines = [[0; LINE]; N];
    lines.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
    lines
}
