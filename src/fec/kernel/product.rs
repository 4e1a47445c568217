//! A dense binary matrix times rows of symbol data.

use super::registers::Registers;
use super::{Job, LINE, Line, Vector};
use crate::fec::bits::BitMatrix;

/// The rows whose sums are tabled at once, four to a table. The tables fill half of a 32 KiB cache.
const PANEL: usize = 32;

/// `out = matrix · rows`, on whole symbols.
pub(crate) struct Product<'a> {
    pub(crate) matrix: &'a BitMatrix,
    /// One for each of the matrix's columns. What lies beyond the end is zero.
    pub(crate) rows: &'a [u8],
    pub(crate) symbol_size: usize,
    /// Rows of whole lines: as many as the matrix has, rounded up to a multiple of eight.
    pub(crate) out: &'a mut [u8],
}

impl Job for Product<'_> {
    #[inline(always)]
    fn run<V: Vector, const N: usize>(self, cpu: V) {
        cpu.multiply(self);
    }
}

impl Product<'_> {
    /// By the method of the four Russians: all sums of four neighbouring rows are made once, and
    /// each output then takes one of them.
    #[inline(always)]
    pub(super) fn by_tables<V: Vector>(mut self, cpu: V) {
        let lines = self.symbol_size.div_ceil(LINE);
        let mut tables = Tables([[[[0; LINE]; 2]; 16]; PANEL / 4]);
        for first in (0..self.matrix.width).step_by(PANEL) {
            for line in (0..lines - 1).step_by(2) {
                self.add_panel::<V, 2>(cpu, &mut tables, first, line);
            }
            if lines % 2 == 1 {
                self.add_panel::<V, 1>(cpu, &mut tables, first, lines - 1);
            }
        }
    }

    /// Adds `N` lines of the rows from `first` on to every output.
    #[inline(always)]
    fn add_panel<V: Vector, const N: usize>(
        &mut self,
        cpu: V,
        Tables(tables): &mut Tables,
        first: usize,
        line: usize,
    ) {
        let size = self.symbol_size;
        // The next panel is asked for in the order of memory, a share with each strip of this one.
        let ahead = self.rows.as_ptr().wrapping_add((first + PANEL) * size + line * PANEL * LINE);
        for (index, table) in tables.iter_mut().enumerate() {
            for place in 0..4 {
                let row = 4 * index + place;
                (0..N).for_each(|n| cpu.prefetch_far(ahead.wrapping_add((row * N + n) * LINE)));
                let term =
                    Registers::<V, N>::read(cpu, self.rows, (first + row) * size + line * LINE);
                for others in 0..1 << place {
                    let mut sum = term;
                    sum.add(strip(&table[others]));
                    sum.store(strip_mut(&mut table[others | 1 << place]));
                }
            }
        }
        let outputs = self.out.as_chunks_mut::<LINE>().0.chunks_exact_mut(size.div_ceil(LINE));
        for (bits, out) in self.matrix.rows().zip(outputs) {
            let picks = u32::from_le_bytes(bits.as_chunks().0[first / PANEL]) as usize;
            let (mut total, out) = (Registers::<V, N>::zero(cpu), strip_mut(&mut out[line..]));
            if first > 0 {
                total.add(out);
            }
            for (index, table) in tables.iter().enumerate() {
                total.add(strip(&table[picks >> (4 * index) & 15]));
            }
            total.store(out);
        }
    }
}

#[repr(align(64))]
struct Tables([[[Line; 2]; 16]; PANEL / 4]);

#[inline(always)]
fn strip<const N: usize>(lines: &[Line]) -> &[Line; N] {
    lines.first_chunk().expect("a strip lies within its row")
}

#[inline(always)]
fn strip_mut<const N: usize>(lines: &mut [Line]) -> &mut [Line; N] {
    lines.first_chunk_mut().expect("a strip lies within its row")
}
