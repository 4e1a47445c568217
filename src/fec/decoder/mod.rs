//! The decoder of one source block.

#[cfg(feature = "cli")]
mod load;

use std::fmt;
use std::sync::Arc;

use crate::fec::buffer::Buffer;
use crate::fec::code::Code;
use crate::fec::direct::{Direct, Plan};
use crate::fec::error::{Error, has_length};
use crate::fec::kernel::{Emit, Kernel, LINE, Replay};
use crate::fec::reed_solomon::Interpolation;
use crate::fec::rows::Rows;
use crate::fec::scheme::Scheme;
use crate::fec::solver::{Solver, Wanted};

/// Beyond K and this many symbols, one is kept only if the solver has a use for it.
const SPARE: usize = 24;
const DEFAULT_WORK_LIMIT: usize = 2048;

/// Recovers one block from any sufficient set of its symbols, in little more than its own size.
///
/// ```
/// use rqcast::fec::{BlockDecoder, BlockEncoder, Error, Scheme};
///
/// let block = b"recovered from repair symbols alone";
/// let encoder = BlockEncoder::new(Scheme::Raptor, block, 4)?;
/// let mut decoder = BlockDecoder::new(Scheme::Raptor, block.len(), 4)?;
/// let mut symbol = [0; 4];
/// for esi in encoder.source_symbols().. {
///     encoder.symbol(esi, &mut symbol)?;
///     decoder.push(esi, &symbol)?;
///     if decoder.decode() != Err(Error::NeedMoreSymbols) {
///         break;
///     }
/// }
/// assert_eq!(decoder.decode()?, block);
/// # Ok::<(), Error>(())
/// ```
pub struct BlockDecoder {
    scheme: Scheme,
    k: usize,
    length: usize,
    symbol_size: usize,
    kernel: Kernel,
    work_limit: usize,
    code: Option<Arc<Code>>,
    rows: Rows,
    /// The source symbols that are neither received nor decoded.
    missing: usize,
    attempt: Attempt,
}

enum Attempt {
    None,
    /// The symbols suffice, and few are missing. The plan holds until another source symbol comes.
    Direct(Option<Box<Plan>>),
    /// A solver, and the held symbols that it took, by index.
    Open(Box<Solver>, Vec<u32>),
    /// The work limit was met with this many symbols.
    TooCostly(usize),
}

impl BlockDecoder {
    /// A decoder for a block of `length` bytes.
    pub fn new(scheme: Scheme, length: usize, symbol_size: usize) -> Result<Self, Error> {
        Self::with_kernel(scheme, length, symbol_size, Kernel::best())
    }

    /// As [`new`](Self::new), on the given kernel.
    pub fn with_kernel(
        scheme: Scheme,
        length: usize,
        symbol_size: usize,
        kernel: Kernel,
    ) -> Result<Self, Error> {
        let k = scheme.source_symbols(length, symbol_size)?;
        Ok(Self {
            scheme,
            k,
            length,
            symbol_size,
            kernel,
            work_limit: DEFAULT_WORK_LIMIT,
            code: None,
            rows: Rows::new(k, SPARE.min(k), symbol_size)?,
            missing: k,
            attempt: Attempt::None,
        })
    }

    /// Sets the most unknowns that may be left to dense elimination, whose cost is cubic.
    ///
    /// Loss, however heavy, leaves about 500 in the largest block. Only ESIs picked for the purpose
    /// reach the default of 2,048, and [`decode`](Self::decode) then returns [`Error::TooCostly`].
    /// A block that lacks at most a few hundred symbols may be decoded whatever the limit.
    pub fn set_work_limit(&mut self, unknowns: usize) {
        self.work_limit = unknowns;
        self.attempt = Attempt::None;
    }

    /// Adds a symbol. The last source symbol may come without its padding. A duplicate, or a
    /// symbol that is no longer needed, is ignored.
    pub fn push(&mut self, esi: u32, symbol: &[u8]) -> Result<(), Error> {
        if esi >= self.scheme.encoding_symbols(self.k as u32) {
            return Err(Error::UnknownSymbol(esi));
        }
        let unpadded = self.length - (self.k - 1) * self.symbol_size;
        if esi as usize + 1 != self.k || !(unpadded..self.symbol_size).contains(&symbol.len()) {
            has_length(symbol, self.symbol_size)?;
        }
        if let Some(row) = self.admit(esi)? {
            // Symbols tend to come in order, from one buffer, to rows that are not in cache.
            let later = |bytes: &[u8]| bytes.as_ptr().wrapping_add(3 * self.symbol_size);
            let rows = &self.rows.bytes[row * self.symbol_size..];
            self.kernel.prefetch([later(symbol), later(rows)], self.symbol_size);
            let row = &mut self.rows.bytes[row * self.symbol_size..][..self.symbol_size];
            let (data, padding) = row.split_at_mut(symbol.len());
            data.copy_from_slice(symbol);
            padding.fill(0);
        }
        Ok(())
    }

    /// The block, once the symbols so far determine it.
    ///
    /// After [`Error::NeedMoreSymbols`], push more and call again: the solve goes on from where it
    /// stopped. With fewer than K symbols the call costs nothing.
    pub fn decode(&mut self) -> Result<&[u8], Error> {
        if self.missing > 0 {
            if self.rows.held.len() < self.k {
                return Err(Error::NeedMoreSymbols);
            }
            match self.scheme {
                Scheme::ReedSolomon => self.interpolate(),
                _ => self.solve()?,
            }
            self.missing = 0;
        }
        Ok(&self.rows.bytes[..self.length])
    }

    /// Finds a row for the symbol, unless it is not needed.
    fn admit(&mut self, esi: u32) -> Result<Option<usize>, Error> {
        if self.missing == 0 || self.rows.has(esi) {
            return Ok(None);
        }
        let is_source = (esi as usize) < self.k;
        let crowded = !is_source && self.rows.held.len() >= self.k + SPARE;
        if crowded && !self.wants_more() {
            return Ok(None);
        }
        self.rows.reserve()?;
        if !self.extend_solve(esi) && crowded {
            return Ok(None);
        }
        if is_source {
            self.take_direct_plan();
            self.missing -= 1;
        }
        Ok(Some(self.rows.insert(esi)))
    }

    fn wants_more(&mut self) -> bool {
        if self.scheme == Scheme::ReedSolomon || matches!(self.attempt, Attempt::Direct(_)) {
            return false;
        }
        if let Some(plan) = self.plan_directly() {
            self.attempt = Attempt::Direct(Some(Box::new(plan)));
            return false;
        }
        match self.plan() {
            Ok(()) => false,
            Err(Error::TooCostly) => self.rows.held.len() < 2 * self.k + SPARE,
            Err(_) => true,
        }
    }

    /// Gives an open solve the symbol that is about to be held; false if it has no use for it.
    fn extend_solve(&mut self, esi: u32) -> bool {
        let (Attempt::Open(solver, taken), Some(code)) = (&mut self.attempt, &self.code) else {
            return true;
        };
        let useful = !solver.is_solved() && solver.add(code.isi(self.k, esi));
        taken.extend(useful.then_some(self.rows.held.len() as u32));
        useful
    }

    /// The short way, if few symbols are missing and the others suffice. Where they do not, the
    /// solver takes over, since it can go on from there.
    fn plan_directly(&self) -> Option<Plan> {
        matches!(self.attempt, Attempt::None | Attempt::Direct(_)).then_some(())?;
        let (size, spare) = ((self.k, self.symbol_size), self.rows.held.len() - self.k);
        let direct = Direct::choose(self.scheme, size, (self.missing, spare), self.kernel)?;
        direct.plan_decoding(&self.rows.missing_esis(), &self.repair_rows())
    }

    /// The ESI and the row of as many repair symbols as are worth a look.
    fn repair_rows(&self) -> Vec<(u32, u32)> {
        let repair = self.rows.held.iter().filter(|held| held.esi as usize >= self.k);
        repair.take(self.missing + 2 * SPARE).map(|held| (held.esi, held.row)).collect()
    }

    fn take_direct_plan(&mut self) -> Option<Plan> {
        let Attempt::Direct(plan) = &mut self.attempt else { return None };
        plan.take().map(|plan| *plan)
    }

    /// Starts a solve if none is open, and succeeds if it has full rank.
    fn plan(&mut self) -> Result<(), Error> {
        let count = self.rows.held.len();
        match self.attempt {
            Attempt::Open(..) => {}
            // Each try is dear, so wait until the set has changed by enough to matter.
            Attempt::TooCostly(tried) if count <= tried + self.k / 16 => {
                return Err(Error::TooCostly);
            }
            Attempt::None | Attempt::Direct(_) | Attempt::TooCostly(_) => {
                let code = Code::get(self.scheme, self.k).ok_or(Error::NeedMoreSymbols)?;
                let isis = self.rows.held.iter().map(|held| code.isi(self.k, held.esi));
                self.attempt = Attempt::TooCostly(count);
                let solver = Solver::new(code.clone(), self.k, isis, self.work_limit)?;
                self.attempt = Attempt::Open(Box::new(solver), (0..count as u32).collect());
                self.code = Some(code);
            }
        }
        match &self.attempt {
            Attempt::Open(solver, _) if solver.is_solved() => Ok(()),
            _ => Err(Error::NeedMoreSymbols),
        }
    }

    fn solve(&mut self) -> Result<(), Error> {
        if let Some(plan) = self.take_direct_plan().or_else(|| self.plan_directly()) {
            plan.emit(&plan.run(&self.rows.bytes)?, &mut self.rows.bytes);
            return Ok(());
        }
        self.plan()?;
        let Attempt::Open(solver, taken) = std::mem::replace(&mut self.attempt, Attempt::None)
        else {
            unreachable!("planning succeeds only with an open solve");
        };
        let missing = self.rows.missing_esis();
        let row_of: Vec<u32> =
            taken.iter().map(|&index| self.rows.held[index as usize].row).collect();
        let program = &solver.compile(&row_of, Wanted::Source(&missing));
        let (kernel, symbol_size) = (self.kernel, self.symbol_size);
        let strips = kernel.strips(symbol_size, program.slots);
        let slab = &mut Buffer::new(program.slots * strips.widest() * LINE)?[..];
        for strip in strips.iter() {
            let rows = &self.rows.bytes[strip.bytes.start..];
            kernel.run(&strip, Replay { program, rows, symbol_size, slab });
            let (rows, bytes) = (&mut self.rows.bytes[..], strip.bytes.clone());
            kernel.run(&strip, Emit { program, slab, rows, symbol_size, bytes });
        }
        Ok(())
    }

    fn interpolate(&mut self) {
        let known = self.rows.held[..self.k].iter().map(|held| (held.esi, held.row));
        let (polynomial, size) = (Interpolation::new(known), self.symbol_size);
        let missing = self.rows.missing_esis();
        let mut symbols = vec![0; missing.len() * size];
        for (&esi, symbol) in missing.iter().zip(symbols.chunks_mut(size)) {
            polynomial.evaluate(self.kernel, &self.rows.bytes, esi, symbol);
        }
        for (&esi, symbol) in missing.iter().zip(symbols.chunks(size)) {
            self.rows.bytes[esi as usize * size..][..size].copy_from_slice(symbol);
        }
    }
}

impl fmt::Debug for BlockDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlockDecoder({}, K = {}, {} held)", self.scheme, self.k, self.rows.held.len())
    }
}
