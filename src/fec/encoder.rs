//! The encoder of one source block.

use std::fmt;

use super::buffer::Buffer;
use super::cache::{Cache, SPARSE_SYMBOLS};
use super::code::{CODES, Code};
use super::direct::{Direct, GENERATORS};
use super::error::{Error, has_length};
use super::intermediate::Intermediate;
use super::kernel::Kernel;
use super::program::Program;
use super::reed_solomon::Interpolation;
use super::scheme::Scheme;
use super::solver::{Solver, Wanted};

static PLANS: Cache<Program> = Cache::new(SPARSE_SYMBOLS);

/// Frees what is kept to speed up the next block: plans for the block sizes last used (about 30 MB
/// at the most) and freed buffers (96 MiB at the most).
pub fn clear_caches() {
    PLANS.clear();
    GENERATORS.clear();
    CODES.clear();
    super::buffer::clear_pool();
}

/// Fills `out` with whole symbols of `block`, from the ESI `first` on.
///
/// They equal a [`BlockEncoder`]'s. For up to a few hundred symbols of a block of up to 8,192,
/// this is the faster way: it reads the block once and keeps no copy of it.
///
/// ```
/// use rqcast::fec::{self, BlockEncoder, Scheme};
///
/// let block = vec![7; 100 * 1400];
/// let mut repair = vec![0; 10 * 1400];
/// fec::encode(Scheme::RaptorQ, &block, 1400, 100, &mut repair)?;
///
/// let mut last = [0; 1400];
/// BlockEncoder::new(Scheme::RaptorQ, &block, 1400)?.symbol(109, &mut last)?;
/// assert!(repair.ends_with(&last));
/// # Ok::<(), fec::Error>(())
/// ```
pub fn encode(
    scheme: Scheme,
    block: &[u8],
    symbol_size: usize,
    first: u32,
    out: &mut [u8],
) -> Result<(), Error> {
    encode_with_kernel(scheme, block, symbol_size, first, out, Kernel::best())
}

/// As [`encode`], on the given kernel.
pub fn encode_with_kernel(
    scheme: Scheme,
    block: &[u8],
    symbol_size: usize,
    first: u32,
    out: &mut [u8],
    kernel: Kernel,
) -> Result<(), Error> {
    let k = scheme.source_symbols(block.len(), symbol_size)?;
    has_length(out, out.len().next_multiple_of(symbol_size))?;
    let (count, limit) = (out.len() / symbol_size, scheme.encoding_symbols(k as u32));
    if count > limit.saturating_sub(first) as usize {
        return Err(Error::UnknownSymbol(first.max(limit)));
    }
    let esis = first..first + count as u32;
    if let Some(direct) = Direct::choose(scheme, (k, symbol_size), (count, 0), kernel) {
        let plan = direct.plan_encoding(esis);
        plan.emit(&plan.run(block)?, out);
        return Ok(());
    }
    let encoder = BlockEncoder::with_kernel(scheme, block, symbol_size, kernel)?;
    esis.zip(out.chunks_mut(symbol_size)).try_for_each(|(esi, symbol)| encoder.symbol(esi, symbol))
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
    form: Form,
}

enum Form {
    Intermediate(Intermediate),
    /// The source symbols, and for Reed-Solomon the polynomial through them.
    Source(Buffer, Option<Interpolation>),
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
        let form = if let Some(code) = Code::get(scheme, k) {
            let make = || Solver::plan_encoding(&code, Wanted::Intermediate);
            let plan = PLANS.get((scheme, code.extended), make);
            Form::Intermediate(Intermediate::new((code, plan), block, symbol_size, kernel)?)
        } else {
            let mut data = Buffer::new(k * symbol_size)?;
            data[..block.len()].copy_from_slice(block);
            data[block.len()..].fill(0);
            let polynomial = (scheme == Scheme::ReedSolomon)
                .then(|| Interpolation::new((0..k as u32).map(|esi| (esi, esi))));
            Form::Source(data, polynomial)
        };
        Ok(Self { scheme, k, symbol_size, kernel, form })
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
            Form::Intermediate(symbols) => symbols.symbol(symbols.code.isi(self.k, esi), out),
            Form::Source(data, Some(polynomial)) if esi as usize >= self.k => {
                polynomial.evaluate(self.kernel, data, esi, out);
            }
            Form::Source(data, _) => {
                out.copy_from_slice(&data[esi as usize * out.len()..][..out.len()]);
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
