//! The encoder of one source block.

use std::fmt;
use std::sync::Arc;

use super::buffer::Buffer;
use super::cache::Cache;
use super::code::{CODES, Code, MAX_DEGREE};
use super::error::{Error, has_length};
use super::kernel::{Gather, Kernel, LINE, Replay, Spread, Strips};
use super::program::Program;
use super::reed_solomon::Interpolation;
use super::scheme::Scheme;
use super::solver::{Solver, Wanted};

static PLANS: Cache<Program> = Cache::new();

/// Frees what is kept to speed up the next block: plans for the block sizes last used (about 10 MB
/// at the most) and freed buffers (96 MiB at the most).
pub fn clear_caches() {
    PLANS.clear();
    CODES.clear();
    super::buffer::clear_pool();
}

/// Makes any symbol of one block, in any order.
///
/// ```
/// use rqcast::fec::{BlockEncoder, Scheme};
///
/// let encoder = BlockEncoder::new(Scheme::RaptorQ, b"any bytes at all", 4)?;
/// let mut symbol = [0; 4];
/// encoder.symbol(1, &mut symbol)?;
/// assert_eq!(&symbol, b"byte"); // ESIs below K give the block itself
/// encoder.symbol(1_000_000, &mut symbol)?; // and the others repair it
/// # Ok::<(), rqcast::fec::Error>(())
/// ```
pub struct BlockEncoder {
    scheme: Scheme,
    k: usize,
    symbol_size: usize,
    kernel: Kernel,
    data: Buffer,
    form: Form,
}

/// What `data` holds.
enum Form {
    /// The intermediate symbols: one a row, in the order of the plan's slots.
    Intermediate { code: Arc<Code>, plan: Arc<Program>, strips: Strips },
    /// The source symbols.
    Source(Option<Interpolation>),
}

impl BlockEncoder {
    /// Encodes `block`, whose last symbol is padded with zeros. The first block of each size also
    /// pays for a plan, which is then cached.
    pub fn new(scheme: Scheme, block: &[u8], symbol_size: usize) -> Result<Self, Error> {
        Self::with_kernel(scheme, block, symbol_size, Kernel::best())
    }

    /// As [`new`](Self::new), on the given kernel.
    pub fn with_kernel(
        scheme: Scheme,
        block: &[u8],
        symbol_size: usize,
        kernel: Kernel,
    ) -> Result<Self, Error> {
        let k = scheme.source_symbols(block.len(), symbol_size)?;
        let Some(code) = Code::get(scheme, k) else {
            let mut data = Buffer::new(k * symbol_size)?;
            data[..block.len()].copy_from_slice(block);
            data[block.len()..].fill(0);
            let polynomial = (scheme == Scheme::ReedSolomon)
                .then(|| Interpolation::new((0..k as u32).map(|esi| (esi, esi))));
            return Ok(Self {
                scheme,
                k,
                symbol_size,
                kernel,
                data,
                form: Form::Source(polynomial),
            });
        };
        let plan = PLANS.get((scheme, code.extended), || {
            let isis = 0..code.extended as u32;
            Solver::new(code.clone(), code.extended, isis.clone(), usize::MAX)
                .expect("the source symbols of a block are cheap to solve")
                .compile(&isis.collect::<Vec<_>>(), Wanted::Intermediate)
        });
        let strips = kernel.strips(symbol_size, plan.slots);
        let mut data = Buffer::new(code.columns * strips.lines * LINE)?;
        let slab = &mut Buffer::new(plan.slots * strips.widest() * LINE)?[..];
        for strip in strips.iter() {
            let rows = block.get(strip.bytes.start..).unwrap_or_default();
            kernel.run(&strip, Replay { program: &plan, rows, symbol_size, slab });
            let rows = &mut data[strip.bytes.start..];
            kernel.run(&strip, Spread { slab, rows, row_lines: strips.lines });
        }
        let form =
            Form::Intermediate { code, plan, strips: kernel.strips(symbol_size, MAX_DEGREE) };
        Ok(Self { scheme, k, symbol_size, kernel, data, form })
    }

    /// K, which is also the first repair symbol's ESI.
    pub fn source_symbols(&self) -> u32 {
        self.k as u32
    }

    /// Writes the symbol `esi` to `out`, which must be one symbol long.
    pub fn symbol(&self, esi: u32, out: &mut [u8]) -> Result<(), Error> {
        has_length(out, self.symbol_size)?;
        if esi >= self.scheme.encoding_symbols(self.k as u32) {
            return Err(Error::UnknownSymbol(esi));
        }
        match &self.form {
            Form::Intermediate { code, plan, strips } => {
                let (mut columns, mut slots) = ([0; MAX_DEGREE], [0; MAX_DEGREE]);
                let columns = code.lt_row(code.isi(self.k, esi), &mut columns);
                for (slot, &column) in slots.iter_mut().zip(columns) {
                    *slot = plan.slot_of[usize::from(column)];
                }
                let terms = &slots[..columns.len()];
                for strip in strips.iter() {
                    let (rows, row_lines) = (&self.data[strip.bytes.start..], strips.lines);
                    let out = &mut out[strip.bytes.clone()];
                    self.kernel.run(&strip, Gather { rows, row_lines, terms, out });
                }
            }
            Form::Source(Some(polynomial)) if esi as usize >= self.k => {
                polynomial.evaluate(self.kernel, &self.data, esi, out);
            }
            Form::Source(_) => {
                out.copy_from_slice(&self.data[esi as usize * out.len()..][..out.len()]);
            }
        }
        Ok(())
    }
}

impl fmt::Debug for BlockEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlockEncoder({}, K = {}, T = {})", self.scheme, self.k, self.symbol_size)
    }
}
