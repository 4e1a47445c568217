//! Doing most of a direct decode before any repair symbol has come.
//!
//! The ESIs of the first repair symbols are known beforehand, and so are their terms in the source
//! symbols that are already there. Once those are summed, a decode only has to add the terms of the
//! later ones, and to solve for what is missing.

use super::{Direct, Known, inverse};
use crate::fec::bits::{self, BitMatrix};
use crate::fec::buffer::Buffer;
use crate::fec::kernel::LINE;

pub(crate) struct HeadStart {
    /// The source symbols that have been summed.
    summed: Known,
    /// For each ESI from K on, in rows of whole lines.
    sums: Vec<u8>,
}

impl Direct {
    /// For the first `count` repair symbols, from the source symbols in `rows` that are not `missing`.
    pub(in crate::fec) fn head_start(&self, rows: &[u8], missing: &[u32], count: u32) -> HeadStart {
        let (k, summed) = (self.k as u32, self.known(self.k, missing));
        let all = self.generator.rows(self.k, k..k + count);
        let length = count as usize * self.symbol_size.next_multiple_of(LINE);
        let mut sums = vec![0; self.room_for(count as usize)];
        self.sum_terms(all.rows(), &summed, rows, &mut sums);
        sums.truncate(length);
        HeadStart { summed, sums }
    }

    /// Writes the `missing` source symbols to their rows, from the `repair` symbols, each an ESI
    /// and a row. It changes nothing, and returns nothing, unless those that the head start covers
    /// suffice without the code's dense rows.
    pub(in crate::fec) fn finish(
        &self,
        head: &HeadStart,
        rows: &mut [u8],
        missing: &[u32],
        mut repair: Vec<(u32, u32)>,
    ) -> Option<()> {
        let (size, stride) = (self.symbol_size, self.symbol_size.next_multiple_of(LINE));
        let early_sum = |esi: u32| head.sums.chunks(stride).nth(esi as usize - self.k);
        repair.retain(|&(esi, _)| early_sum(esi).is_some());
        let (sums, unknowns, system) = self.binary_system(missing, &repair);
        let is_stale = missing.iter().any(|&esi| bits::bit(&head.summed.0, esi as usize) == 1);
        if is_stale || system.pivots.len() < unknowns.len() {
            return None;
        }
        let mut later = self.known(self.k, missing);
        later.0.iter_mut().zip(&head.summed.0).for_each(|(known, summed)| *known &= !summed);

        // What each repair symbol comes to in the unknowns alone.
        let used = system.sources.iter().map(|&index| index as usize);
        let mut memory =
            Buffer::new(2 * self.room_for(unknowns.len().next_multiple_of(64))).ok()?;
        let (sides, solved) = memory.split_at_mut(self.room_for(unknowns.len()));
        self.sum_terms(used.clone().map(|index| sums.row(index)), &later, rows, sides);
        for (side, (esi, row)) in sides.chunks_mut(stride).zip(used.map(|index| repair[index])) {
            let terms = rows[row as usize * size..][..size].iter().zip(early_sum(esi)?);
            side.iter_mut().zip(terms).for_each(|(side, (whole, early))| *side ^= whole ^ early);
        }

        let wanted = (0..unknowns.len()).filter(|&pivot| system.pivots[pivot] < missing.len());
        let pivots: Vec<usize> = wanted.collect();
        self.kernel.multiply(&inverse(&system, &pivots), sides, stride, solved);
        for (symbol, &pivot) in solved.chunks(stride).zip(&pivots) {
            let esi = missing[system.pivots[pivot]] as usize;
            rows[esi * size..][..size].copy_from_slice(&symbol[..size]);
        }
        Some(())
    }

    /// The bytes that a product of so many rows is written to.
    fn room_for(&self, count: usize) -> usize {
        count.next_multiple_of(8) * self.symbol_size.next_multiple_of(LINE)
    }

    /// Of each sum, the terms that are in `set`. It reads only the stretch of rows that those span.
    fn sum_terms<'a>(
        &self,
        sums: impl ExactSizeIterator<Item = &'a [u8]>,
        set: &Known,
        rows: &[u8],
        out: &mut [u8],
    ) {
        let first = set.0.iter().position(|&byte| byte != 0).unwrap_or(0);
        let last = set.0.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        let stretch = Known(set.0[first..=last].into());
        let mut matrix = BitMatrix::new(8 * stretch.0.len(), sums.len());
        for sum in sums {
            stretch.keep(&sum[first..], matrix.push());
        }
        self.kernel.multiply(&matrix, &rows[8 * first * self.symbol_size..], self.symbol_size, out);
    }
}
