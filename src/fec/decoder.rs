//! The decoder of one source block.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use super::buffer::Buffer;
use super::code::Code;
use super::direct::{Direct, Plan};
use super::error::{Error, has_length};
use super::kernel::{Emit, Kernel, LINE, Replay};
use super::reed_solomon::Interpolation;
use super::scheme::Scheme;
use super::solver::{Solver, Wanted};

/// Beyond K and this many symbols, one is kept only if the solver has a use for it.
const SPARE: usize = 24;
const DEFAULT_WORK_LIMIT: usize = 2048;
const VACANT: u32 = u32::MAX;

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
    /// One symbol a row. A source symbol has the row of its ESI, and a repair symbol borrows a
    /// vacant one, so the block is decoded in place.
    rows: Buffer,
    /// For each row, the index of its symbol in `held`.
    occupants: Vec<u32>,
    /// No row from here up to K is vacant.
    vacant_below: usize,
    held: Vec<Held>,
    repair_esis: HashSet<u32>,
    /// The source symbols that are neither received nor decoded.
    missing: usize,
    attempt: Attempt,
}

#[derive(Clone, Copy)]
struct Held {
    esi: u32,
    row: u32,
}

enum Attempt {
    None,
    /// The symbols suffice, and few are missing. The plan holds until another source symbol comes.
    Direct(Option<Box<Plan>>),
    /// A solver, and the rows of `held` that it took, by index.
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
            rows: Buffer::new((k + SPARE.min(k)) * symbol_size)?,
            occupants: vec![VACANT; k],
            vacant_below: k,
            held: Vec::with_capacity(k + SPARE),
            repair_esis: HashSet::with_capacity(k / 8),
            missing: k,
            attempt: Attempt::None,
        })
    }

    /// Sets the most unknowns that may be left to dense elimination, whose cost is cubic.
    ///
    /// Loss, however heavy, leaves about 500 in the largest block. Only ESIs picked for the purpose
    /// reach the default of 2,048, and [`decode`](Self::decode) then returns [`Error::TooCostly`].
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
            let rows = &self.rows[row * self.symbol_size..];
            self.kernel.prefetch([later(symbol), later(rows)], self.symbol_size);
            let row = &mut self.rows[row * self.symbol_size..][..self.symbol_size];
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
            if self.held.len() < self.k {
                return Err(Error::NeedMoreSymbols);
            }
            match self.scheme {
                Scheme::ReedSolomon => self.interpolate(),
                _ => self.solve()?,
            }
            self.missing = 0;
        }
        Ok(&self.rows[..self.length])
    }

    /// The block's memory, for reading source symbols straight into it before any is pushed.
    #[cfg(feature = "cli")]
    pub(crate) fn block_mut(&mut self) -> &mut [u8] {
        let (block, padding) = self.rows[..self.k * self.symbol_size].split_at_mut(self.length);
        padding.fill(0);
        block
    }

    /// Touches the memory and makes the plans that the next decoder of this size will reuse.
    #[cfg(feature = "cli")]
    pub(crate) fn warm_up(&mut self) {
        self.rows.fill(0);
        Direct::choose(self.scheme, (self.k, self.symbol_size), (1, 0), self.kernel);
    }

    /// Declares that the source symbol `esi` was written to [`block_mut`](Self::block_mut).
    #[cfg(feature = "cli")]
    pub(crate) fn assume(&mut self, esi: u32) -> Result<(), Error> {
        self.admit(esi).map(drop)
    }

    /// Finds a row for the symbol, unless it is not needed.
    fn admit(&mut self, esi: u32) -> Result<Option<usize>, Error> {
        let is_source = (esi as usize) < self.k;
        let known = if is_source { self.has_source(esi) } else { self.repair_esis.contains(&esi) };
        if self.missing == 0 || known {
            return Ok(None);
        }
        let crowded = !is_source && self.held.len() >= self.k + SPARE;
        if crowded && !self.wants_more() {
            return Ok(None);
        }
        self.reserve_row()?;
        if !self.extend_solve(esi) && crowded {
            return Ok(None);
        }
        let row = if is_source {
            self.take_direct_plan();
            self.evict(esi as usize);
            self.missing -= 1;
            esi as usize
        } else {
            self.repair_esis.insert(esi);
            self.vacant_row()
        };
        self.occupants[row] = self.held.len() as u32;
        self.held.push(Held { esi, row: row as u32 });
        Ok(Some(row))
    }

    fn has_source(&self, esi: u32) -> bool {
        self.held.get(self.occupants[esi as usize] as usize).is_some_and(|held| held.esi == esi)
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
            Err(Error::TooCostly) => self.held.len() < 2 * self.k + SPARE,
            Err(_) => true,
        }
    }

    /// Gives an open solve the symbol that is about to be held; false if it has no use for it.
    fn extend_solve(&mut self, esi: u32) -> bool {
        let (Attempt::Open(solver, taken), Some(code)) = (&mut self.attempt, &self.code) else {
            return true;
        };
        let useful = !solver.is_solved() && solver.add(code.isi(self.k, esi));
        taken.extend(useful.then_some(self.held.len() as u32));
        useful
    }

    fn reserve_row(&mut self) -> Result<(), Error> {
        if self.held.len() * self.symbol_size == self.rows.len() {
            let rows = self.held.len() + self.held.len() / 4 + SPARE;
            let mut larger = Buffer::new(rows * self.symbol_size)?;
            larger[..self.rows.len()].copy_from_slice(&self.rows);
            self.rows = larger;
        }
        Ok(())
    }

    /// Source symbols tend to come in order, so the highest vacant row is the safest to borrow.
    fn vacant_row(&mut self) -> usize {
        let found = self.occupants[..self.vacant_below].iter().rposition(|&held| held == VACANT);
        self.vacant_below = found.unwrap_or(0);
        found.unwrap_or_else(|| {
            self.occupants.push(VACANT);
            self.occupants.len() - 1
        })
    }

    /// Moves the repair symbol that has borrowed `row`, if one has.
    fn evict(&mut self, row: usize) {
        let guest = self.occupants[row];
        if guest != VACANT {
            let (other, size) = (self.vacant_row(), self.symbol_size);
            self.rows.copy_within(row * size..(row + 1) * size, other * size);
            self.occupants[other] = guest;
            self.held[guest as usize].row = other as u32;
        }
    }

    fn missing_esis(&self) -> impl Iterator<Item = u32> {
        (0..self.k as u32).filter(|&esi| !self.has_source(esi))
    }

    /// The short way, if few symbols are missing and the others suffice. Where they do not, the
    /// solver takes over, since it can go on from there.
    fn plan_directly(&self) -> Option<Plan> {
        matches!(self.attempt, Attempt::None | Attempt::Direct(_)).then_some(())?;
        let (size, spare) = ((self.k, self.symbol_size), self.held.len() - self.k);
        let direct = Direct::choose(self.scheme, size, (self.missing, spare), self.kernel)?;
        let repair = self.held.iter().filter(|held| held.esi as usize >= self.k);
        let repair: Vec<_> =
            repair.take(self.missing + 2 * SPARE).map(|held| (held.esi, held.row)).collect();
        direct.plan_decoding(&self.missing_esis().collect::<Vec<_>>(), &repair)
    }

    fn take_direct_plan(&mut self) -> Option<Plan> {
        let Attempt::Direct(plan) = &mut self.attempt else { return None };
        plan.take().map(|plan| *plan)
    }

    /// Starts a solve if none is open, and succeeds if it has full rank.
    fn plan(&mut self) -> Result<(), Error> {
        let count = self.held.len();
        match self.attempt {
            Attempt::Open(..) => {}
            // Each try is dear, so wait until the set has changed by enough to matter.
            Attempt::TooCostly(tried) if count <= tried + self.k / 16 => {
                return Err(Error::TooCostly);
            }
            Attempt::None | Attempt::Direct(_) | Attempt::TooCostly(_) => {
                let code = Code::get(self.scheme, self.k).ok_or(Error::NeedMoreSymbols)?;
                let isis = self.held.iter().map(|held| code.isi(self.k, held.esi));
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
            plan.emit(&plan.run(&self.rows)?, &mut self.rows);
            return Ok(());
        }
        self.plan()?;
        let Attempt::Open(solver, taken) = std::mem::replace(&mut self.attempt, Attempt::None)
        else {
            unreachable!("planning succeeds only with an open solve");
        };
        let missing: Vec<u32> = self.missing_esis().collect();
        let row_of: Vec<u32> = taken.iter().map(|&index| self.held[index as usize].row).collect();
        let program = &solver.compile(&row_of, Wanted::Source(&missing));
        let (kernel, symbol_size) = (self.kernel, self.symbol_size);
        let strips = kernel.strips(symbol_size, program.slots);
        let slab = &mut Buffer::new(program.slots * strips.widest() * LINE)?[..];
        for strip in strips.iter() {
            let rows = &self.rows[strip.bytes.start..];
            kernel.run(&strip, Replay { program, rows, symbol_size, slab });
            let (rows, bytes) = (&mut self.rows[..], strip.bytes.clone());
            kernel.run(&strip, Emit { program, slab, rows, symbol_size, bytes });
        }
        Ok(())
    }

    fn interpolate(&mut self) {
        let known = self.held[..self.k].iter().map(|held| (held.esi, held.row));
        let (polynomial, size) = (Interpolation::new(known), self.symbol_size);
        let missing: Vec<u32> = self.missing_esis().collect();
        let mut symbols = vec![0; missing.len() * size];
        for (&esi, symbol) in missing.iter().zip(symbols.chunks_mut(size)) {
            polynomial.evaluate(self.kernel, &self.rows, esi, symbol);
        }
        for (&esi, symbol) in missing.iter().zip(symbols.chunks(size)) {
            self.rows[esi as usize * size..][..size].copy_from_slice(symbol);
        }
    }
}

impl fmt::Debug for BlockDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlockDecoder({}, K = {}, {} held)", self.scheme, self.k, self.held.len())
    }
}
