//! Every symbol of a code, written out as a sum of the source symbols.
//!
//! Raptor's sums are binary. RaptorQ's become so once H of its intermediate symbols, the *auxiliary*
//! ones, are counted as inputs too. They are the free columns of the encoder's solve, which are the
//! only ones that it gets by multiplying. The H dense rows then tie them to the source symbols.
//!
//! The sums are found by encoding a block in which input n has only bit n set. Bit n of any symbol
//! of that block says whether input n is among its terms.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::fec::algebra::bits;
use crate::fec::algebra::bits::BitMatrix;
use crate::fec::cache::{Cache, Key};
use crate::fec::code::{Code, Gamma};
use crate::fec::error::Error;
use crate::fec::intermediate::Intermediate;
use crate::fec::kernel::Kernel;
use crate::fec::memory::buffer::Buffer;
use crate::fec::scheme::Scheme;
use crate::fec::solver::{Solver, Wanted};

/// A row over GF(256) is kept as one binary *plane* for each bit of its coefficients.
pub(super) const PLANES: usize = 8;

/// A generator takes K'²/8 bytes, so there is none for larger blocks. K = 8,192 is just within it.
const MAX_SYMBOLS: usize = 8_200;

/// It holds two of the largest, which is 18 MB.
pub(in crate::fec) static GENERATORS: Cache<Generator> = Cache::new(2 * MAX_SYMBOLS);

/// Making a generator takes twice its size, so threads take turns, and each finds what the last made.
static MAKING: Mutex<()> = Mutex::new(());

/// A binary matrix with a row for each symbol. Its columns are the K' source symbols, then the
/// auxiliary ones.
pub(in crate::fec) struct Generator {
    auxiliary_columns: Range<usize>,
    /// The rows of the intermediate symbols, of which any other row is a short sum.
    intermediate: Intermediate,
    planes: BitMatrix,
}

impl Generator {
    /// Returns `None` if the block has no code or is too large, or if memory is short.
    pub(super) fn get(scheme: Scheme, k: usize, kernel: Kernel) -> Option<Arc<Self>> {
        let code = Code::get(scheme, k).filter(|code| code.extended <= MAX_SYMBOLS)?;
        let key = Key { scheme, symbols: code.extended };
        let _turn = GENERATORS.find(key).is_none().then(|| MAKING.lock());
        GENERATORS.try_get(key, || Self::new(&code, kernel)).ok()
    }

    fn new(code: &Arc<Code>, kernel: Kernel) -> Result<Self, Error> {
        let (auxiliary, wanted) = match code.dense.gamma {
            Gamma::PowersOfAlpha => (code.dense.count, Wanted::IntermediateGivenFree),
            Gamma::Ones => (0, Wanted::Intermediate),
        };
        let width = code.extended + auxiliary;
        let mut identity = BitMatrix::new(width, width);
        for column in 0..width {
            bits::set(identity.push(), column);
        }
        let stride = identity.stride();
        let program = Arc::new(Solver::plan_encoding(code, wanted));
        let intermediate =
            Intermediate::new(code.clone(), program, identity.as_bytes(), stride, kernel)?;
        drop(identity);

        // The dense rows are given over the intermediate symbols. Multiplying their planes by those
        // symbols' rows gives them over the generator's columns.
        let plane_count = PLANES * auxiliary;
        let mut planes_by_slot = BitMatrix::new(code.columns, plane_count);
        for plane in 0..plane_count {
            let row = planes_by_slot.push();
            for (&slot, coefficients) in intermediate.slots().iter().zip(&code.dense.coefficients) {
                row[usize::from(slot / 8)] |= bits::bit(coefficients, plane) << (slot % 8);
            }
        }
        let mut products = Buffer::new(plane_count * stride)?;
        kernel.multiply(&planes_by_slot, intermediate.rows(), stride, &mut products);
        let mut planes = BitMatrix::new(width, plane_count);
        planes.resize(plane_count).copy_from_slice(&products);
        Ok(Self { auxiliary_columns: code.extended..width, intermediate, planes })
    }

    pub(super) fn auxiliary_columns(&self) -> Range<usize> {
        self.auxiliary_columns.clone()
    }

    /// The dense rows over the same columns. Row 8h + b has bit b of each coefficient of row h.
    pub(super) fn planes(&self) -> &BitMatrix {
        &self.planes
    }

    /// Returns the rows for these symbols of a block of `k`.
    pub(super) fn rows(
        &self,
        k: usize,
        esis: impl ExactSizeIterator<Item = u32> + Clone,
    ) -> BitMatrix {
        let mut rows = BitMatrix::new(self.auxiliary_columns.end, esis.len());
        for esi in esis.clone() {
            self.intermediate.prefetch(k, esi);
        }
        for esi in esis {
            self.intermediate.symbol(k, esi, rows.push());
        }
        rows
    }
}
