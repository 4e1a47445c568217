//! Every symbol of a code, written out as a sum of the source symbols.
//!
//! Raptor's sums are binary. RaptorQ's become so once H of its intermediate symbols, the *free*
//! ones, are counted as inputs too. Its H dense rows then tie those to the source symbols.

use std::sync::Arc;

use crate::fec::bits::{self, BitMatrix};
use crate::fec::buffer::Buffer;
use crate::fec::code::Code;
use crate::fec::error::Error;
use crate::fec::intermediate::Intermediate;
use crate::fec::kernel::{Kernel, LINE};
use crate::fec::solver::{Solver, Wanted};

pub(in crate::fec) struct Generator {
    /// The columns of the free symbols. Those before them are the K' source symbols'.
    pub(super) free: std::ops::Range<usize>,
    /// The encoding of a block in which symbol n has only bit n set.
    sums: Intermediate,
    /// Row 8h + b has bit b of each coefficient of the dense row h.
    pub(super) planes: BitMatrix,
}

impl Generator {
    pub(super) fn new(code: Arc<Code>, kernel: Kernel) -> Result<Self, Error> {
        let dense = if code.dense.doubles { code.dense.count } else { 0 };
        let free = code.extended..code.extended + dense;
        let size = free.end.div_ceil(8).next_multiple_of(LINE);
        let mut units = BitMatrix::new(free.end, free.end);
        (0..free.end).for_each(|column| bits::set(units.push(), column));
        let wanted = if dense > 0 { Wanted::FreeAsGiven } else { Wanted::Intermediate };
        let plan = Arc::new(Solver::plan_encoding(&code, wanted));
        let sums = Intermediate::new((code.clone(), plan), units.as_bytes(), size, kernel)?;
        drop(units);

        let mut picks = BitMatrix::new(code.columns, 8 * dense);
        for plane in 0..8 * dense {
            let row = picks.push();
            for (&slot, bytes) in sums.plan.slot_of.iter().zip(&code.dense.coefficients) {
                row[usize::from(slot / 8)] |= bits::bit(bytes, plane) << (slot % 8);
            }
        }
        let mut products = Buffer::new(8 * dense * size)?;
        kernel.multiply(&picks, &sums.rows, size, &mut products);
        let mut planes = BitMatrix::new(free.end, 8 * dense);
        products.chunks(size).for_each(|plane| planes.push().copy_from_slice(plane));
        Ok(Self { free, sums, planes })
    }

    /// The sums of these symbols of a block of `k`.
    pub(super) fn rows(
        &self,
        k: usize,
        esis: impl ExactSizeIterator<Item = u32> + Clone,
    ) -> BitMatrix {
        let mut rows = BitMatrix::new(self.free.end, esis.len());
        let isis = esis.map(|esi| self.sums.code.isi(k, esi));
        isis.clone().for_each(|isi| self.sums.prefetch(isi));
        isis.for_each(|isi| self.sums.symbol(isi, rows.push()));
        rows
    }
}
