//! A dense binary matrix times rows of symbol data.
//!
//! Any back end can compute it by the method of the four Russians: all 16 sums of four neighbouring
//! rows are made once and put in a table, and each output then takes one of them in place of two
//! rows on average. `tiles.rs` has a faster way for processors with GFNI.

use super::registers::Registers;
use super::vector::{Operation, Vector};
use crate::fec::algebra::bits::BitMatrix;
use crate::fec::memory::line::{LINE, Line};

/// Any way of computing a product may write its output in bands of this many rows.
pub(super) const BAND_ROWS: usize = 8;
/// The rows whose sums share a table.
const TABLE_ROWS: usize = 4;
const TABLE_SUMS: usize = 1 << TABLE_ROWS;
/// A *panel* is the rows whose sums are tabled at once. Its tables fill half of a 32 KiB cache.
const PANEL: usize = 32;
/// The lines of each row that are tabled at once.
const STRIP_LINES: usize = 2;

/// Sets `out = matrix · rows`, on whole symbols.
pub(super) struct Product<'a> {
    pub(super) matrix: &'a BitMatrix,
    /// One for each of the matrix's columns. What lies beyond the end is zero.
    pub(super) rows: &'a [u8],
    pub(super) symbol_size: usize,
    /// Rows of whole lines: as many as the matrix has, rounded up to whole bands.
    pub(super) out: &'a mut [u8],
}

impl Operation for Product<'_> {
    /// A product cuts its own strips, so it ignores `N`.
    #[inline(always)]
    fn run<V: Vector, const N: usize>(mut self, cpu: V) {
        let lines = self.symbol_size.div_ceil(LINE);
        let mut tables = Tables([[[[0; LINE]; STRIP_LINES]; TABLE_SUMS]; PANEL / TABLE_ROWS]);
        for first in (0..self.matrix.width()).step_by(PANEL) {
            for line in (0..lines - 1).step_by(STRIP_LINES) {
                self.add_panel::<V, STRIP_LINES>(cpu, &mut tables, first, line);
            }
            if lines % STRIP_LINES == 1 {
                self.add_panel::<V, 1>(cpu, &mut tables, first, lines - 1);
            }
        }
    }
}

impl Product<'_> {
    /// Adds to every output its share of the panel that starts at the row `first`, in the `N` lines
    /// from `line` on.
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
            for place in 0..TABLE_ROWS {
                let row = TABLE_ROWS * index + place;
                for n in 0..N {
                    cpu.prefetch_far(ahead.wrapping_add((row * N + n) * LINE));
                }
                let offset = (first + row) * size + line * LINE;
                let term = Registers::<V, N>::read(cpu, self.rows, offset);
                // The sums with this row are those of the rows before it, plus this one.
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
            let mut total = Registers::<V, N>::zero(cpu);
            let out = strip_mut(&mut out[line..]);
            if first > 0 {
                total.add(out);
            }
            for (index, table) in tables.iter().enumerate() {
                let subset = (picks >> (TABLE_ROWS * index)) % TABLE_SUMS;
                total.add(strip(&table[subset]));
            }
            total.store(out);
        }
    }
}

/// A panel's tables. Entry n of each is the sum of the rows that the bits of n select.
#[repr(align(64))]
struct Tables([[[Line; STRIP_LINES]; TABLE_SUMS]; PANEL / TABLE_ROWS]);

#[inline(always)]
fn strip<const N: usize>(lines: &[Line]) -> &[Line; N] {
    lines.first_chunk().expect("a strip lies within its row")
}

#[inline(always)]
fn strip_mut<const N: usize>(lines: &mut [Line]) -> &mut [Line; N] {
    lines.first_chunk_mut().expect("a strip lies within its row")
}
