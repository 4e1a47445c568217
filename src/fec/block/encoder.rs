//! The encoder of one source block.

use std::fmt;
use std::sync::Arc;

use crate::fec::cache::{Cache, Key, SPARSE_SYMBOLS};
use crate::fec::code::{CODES, Code};
use crate::fec::direct::{Demand, Direct, GENERATORS};
use crate::fec::error::{Error, has_length, not_whole_symbols};
use crate::fec::intermediate::Intermediate;
use crate::fec::kernel::Kernel;
use crate::fec::memory::buffer::Buffer;
use crate::fec::memory::rows::Held;
use crate::fec::program::Program;
use crate::fec::reed_solomon::Interpolation;
use crate::fec::scheme::Scheme;
use crate::fec::shape::Shape;
use crate::fec::solver::{Solver, Wanted};

/// An encoder's program depends only on K', so blocks of one size share it.
static PROGRAMS: Cache<Program> = Cache::new(SPARSE_SYMBOLS);

/// Frees what is kept to speed up the next block: plans for the block sizes last used (about 30 MB
/// at the most) and freed buffers (96 MiB at the most).
pub fn clear_caches() {
    PROGRAMS.clear();
    GENERATORS.clear();
    CODES.clear();
    crate::fec::memory::buffer::clear_pool();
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
    let shape = Shape::new(scheme, block.len(), symbol_size)?;
    if !out.len().is_multiple_of(symbol_size) {
        return Err(not_whole_symbols(out.len(), symbol_size));
    }
    let count = out.len() / symbol_size;
    let limit = shape.encoding_symbols();
    if count > limit.saturating_sub(first) as usize {
        return Err(Error::UnknownSymbol(first.max(limit)));
    }
    let esis = first..first + count as u32;
    if let Some(direct) = Direct::choose(shape, Demand { wanted: count, spare: 0 }, kernel) {
        let plan = direct.plan_encoding(esis);
        let results = plan.compute_results(block)?;
        plan.emit(&results, out);
        return Ok(());
    }
    let encoder = BlockEncoder::with_kernel(scheme, block, symbol_size, kernel)?;
    for (esi, symbol) in esis.zip(out.chunks_mut(symbol_size)) {
        encoder.symbol(esi, symbol)?;
    }
    Ok(())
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
///
/// Clones share their memory.
#[derive(Clone)]
pub struct BlockEncoder {
    shape: Shape,
    kernel: Kernel,
    form: Arc<Form>,
}

/// The form in which an encoder keeps its block.
enum Form {
    /// RaptorQ and Raptor make every symbol, source symbols too, from the intermediate ones.
    Intermediate(Intermediate),
    ReedSolomon {
        source: Buffer,
        polynomial: Interpolation,
    },
    /// No-Code has no repair symbols, and nor has a Raptor block that is too small for its code.
    SourceOnly(Buffer),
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
        let shape = Shape::new(scheme, block.len(), symbol_size)?;
        let form = if let Some(code) = Code::get(scheme, shape.k) {
            let program = program_for(scheme, &code);
            Form::Intermediate(Intermediate::new(code, program, block, symbol_size, kernel)?)
        } else if scheme == Scheme::ReedSolomon {
            let known: Vec<Held> = (0..shape.k as u32).map(|esi| Held { esi, row: esi }).collect();
            Form::ReedSolomon {
                source: padded_copy(block, shape)?,
                polynomial: Interpolation::new(&known),
            }
        } else {
            Form::SourceOnly(padded_copy(block, shape)?)
        };
        Ok(Self { shape, kernel, form: Arc::new(form) })
    }

    /// Encodes the source symbols in `rows`, and takes that memory for the intermediate ones.
    /// [`Intermediate::in_place`] says how they are laid out. After an error they are untouched.
    pub(in crate::fec) fn in_place(
        shape: Shape,
        code: Arc<Code>,
        rows: &mut Buffer,
    ) -> Result<Self, Error> {
        let kernel = Kernel::best();
        let program = program_for(shape.scheme, &code);
        let intermediate = Intermediate::in_place(code, program, rows, shape, kernel)?;
        Ok(Self { shape, kernel, form: Arc::new(Form::Intermediate(intermediate)) })
    }

    /// K, which is also the first repair symbol's ESI.
    pub fn source_symbols(&self) -> u32 {
        self.shape.k as u32
    }

    /// Writes the symbol `esi` to `out`, which must be one symbol long.
    pub fn symbol(&self, esi: u32, out: &mut [u8]) -> Result<(), Error> {
        let Shape { k, symbol_size, .. } = self.shape;
        has_length(out, symbol_size)?;
        self.shape.check_esi(esi)?;
        match &*self.form {
            Form::Intermediate(intermediate) => intermediate.symbol(k, esi, out),
            Form::ReedSolomon { source, polynomial } if !self.shape.is_source(esi) => {
                polynomial.evaluate(self.kernel, source, esi, out);
            }
            Form::ReedSolomon { source, .. } | Form::SourceOnly(source) => {
                out.copy_from_slice(&source[esi as usize * symbol_size..][..symbol_size]);
            }
        }
        Ok(())
    }
}

impl fmt::Debug for BlockEncoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { scheme, k, symbol_size } = self.shape;
        write!(f, "BlockEncoder({scheme}, K = {k}, T = {symbol_size})")
    }
}

/// Returns the program that makes a block's intermediate symbols, from the cache if it is there.
fn program_for(scheme: Scheme, code: &Arc<Code>) -> Arc<Program> {
    let key = Key { scheme, symbols: code.extended };
    PROGRAMS.get(key, || Solver::plan_encoding(code, Wanted::Intermediate))
}

/// Copies a block, and fills up its last symbol with zeros.
fn padded_copy(block: &[u8], shape: Shape) -> Result<Buffer, Error> {
    let mut copy = Buffer::new(shape.k * shape.symbol_size)?;
    let (data, padding) = copy.split_at_mut(block.len());
    data.copy_from_slice(block);
    padding.fill(0);
    Ok(copy)
}
