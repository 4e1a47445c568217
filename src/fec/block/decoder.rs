//! The decoder of one source block.

use std::fmt;

use crate::fec::code::Code;
use crate::fec::direct::{Demand, Direct, Plan};
use crate::fec::error::{Error, has_length};
use crate::fec::kernel::{Emit, Kernel, Replay};
use crate::fec::memory::buffer::Buffer;
use crate::fec::memory::rows::{Held, Rows};
use crate::fec::program::Program;
use crate::fec::reed_solomon::Interpolation;
use crate::fec::scheme::Scheme;
use crate::fec::shape::Shape;
use crate::fec::solver::{Solver, Wanted};

/// Beyond K and this many symbols, one is kept only if the solver has a use for it. Even Raptor,
/// which needs more than RaptorQ, all but never needs so many.
const SPARE: usize = 24;
/// [`BlockDecoder::set_work_limit`] gives the reason for this.
const DEFAULT_WORK_LIMIT: usize = 2048;
/// A solve that met the work limit was dear, so it is not tried again until more than K divided by
/// this many further symbols have come.
const RETRY_DIVISOR: usize = 16;
/// How many symbols ahead of a push memory is asked for.
const LOOKAHEAD: usize = 3;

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
#[derive(Clone)]
pub struct BlockDecoder {
    shape: Shape,
    /// The block's length in bytes, without padding.
    length: usize,
    kernel: Kernel,
    work_limit: usize,
    rows: Rows,
    /// How many source symbols are neither received nor decoded.
    missing: usize,
    planning: Planning,
}

/// How far the decoder has come in finding a way to the missing symbols.
#[derive(Clone)]
enum Planning {
    NotStarted,
    /// The symbols suffice for the direct way. Its plan is dropped when another source symbol
    /// comes, because that may move a repair symbol to another row.
    Direct(Option<Box<Plan>>),
    /// A solver has started, and may have full rank.
    Solving {
        solver: Box<Solver>,
        /// The places, among the held symbols, of those that the solver took.
        taken: Vec<u32>,
    },
    /// The work limit was met when so many symbols were held.
    TooCostly {
        held: usize,
    },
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
        let shape = Shape::new(scheme, length, symbol_size)?;
        Ok(Self {
            shape,
            length,
            kernel,
            work_limit: DEFAULT_WORK_LIMIT,
            rows: Rows::new(shape.k, SPARE.min(shape.k), symbol_size)?,
            missing: shape.k,
            planning: Planning::NotStarted,
        })
    }

    /// Sets the most unknowns that may be left to dense elimination, whose cost is cubic.
    ///
    /// Loss, however heavy, leaves about 500 in the largest block. Only ESIs picked for the purpose
    /// reach the default of 2,048, and [`decode`](Self::decode) then returns [`Error::TooCostly`].
    /// A block that lacks at most a few hundred symbols may be decoded whatever the limit.
    pub fn set_work_limit(&mut self, unknowns: usize) {
        self.work_limit = unknowns;
        self.planning = Planning::NotStarted;
    }

    /// Adds a symbol. The last source symbol may come without its padding. A duplicate, or a
    /// symbol that is no longer needed, is ignored.
    pub fn push(&mut self, esi: u32, symbol: &[u8]) -> Result<(), Error> {
        let Shape { k, symbol_size, .. } = self.shape;
        self.shape.check_esi(esi)?;
        let is_last = esi as usize + 1 == k;
        let last_length = self.length - (k - 1) * symbol_size;
        let lacks_only_padding = is_last && (last_length..symbol_size).contains(&symbol.len());
        if !lacks_only_padding {
            has_length(symbol, symbol_size)?;
        }
        let Some(row) = self.admit(esi)? else { return Ok(()) };
        let rows = &mut self.rows.bytes_mut()[row * symbol_size..];

        // Symbols tend to come in order, from one buffer, to rows that are not in cache.
        let later = |bytes: &[u8]| bytes.as_ptr().wrapping_add(LOOKAHEAD * symbol_size);
        self.kernel.prefetch([later(symbol), later(rows)], symbol_size);

        let (data, padding) = rows[..symbol_size].split_at_mut(symbol.len());
        data.copy_from_slice(symbol);
        padding.fill(0);
        Ok(())
    }

    /// Takes those of the first source symbols that are `present`, before any other is pushed.
    /// Returns their memory, for the caller to read them straight into.
    #[cfg(feature = "delivery")]
    pub(crate) fn load(&mut self, present: &[bool]) -> &mut [u8] {
        self.rows.start_with(present);
        self.missing = self.shape.k - self.held();
        let loaded = &mut self.rows.bytes_mut()[..present.len() * self.shape.symbol_size];
        let (data, padding) = loaded.split_at_mut(loaded.len().min(self.length));
        padding.fill(0);
        data
    }

    /// The block, once the symbols so far determine it.
    ///
    /// After [`Error::NeedMoreSymbols`], push more and call again: the solve goes on from where it
    /// stopped. With fewer than K symbols the call costs nothing.
    pub fn decode(&mut self) -> Result<&[u8], Error> {
        if self.missing > 0 {
            if self.held() < self.shape.k {
                return Err(Error::NeedMoreSymbols);
            }
            self.recover_missing()?;
            self.missing = 0;
        }
        Ok(&self.rows.bytes()[..self.length])
    }

    /// K, the number of the block's source symbols.
    pub fn source_symbols(&self) -> u32 {
        self.shape.k as u32
    }

    /// How many distinct symbols it has. Once the block is decoded, those are its K source symbols.
    pub fn symbols_held(&self) -> u32 {
        if self.missing == 0 { self.source_symbols() } else { self.held() as u32 }
    }

    /// The fewest further symbols that could complete the block.
    ///
    /// At 0, call [`decode`](Self::decode). In the rare case that it finds the symbols too few after
    /// all, this becomes 1.
    pub fn symbols_needed(&self) -> u32 {
        let has_fallen_short = match &self.planning {
            _ if self.missing == 0 => false,
            Planning::NotStarted | Planning::Direct(_) => false,
            Planning::Solving { solver, .. } => !solver.is_solved(),
            Planning::TooCostly { held } => self.is_too_soon_to_retry(*held),
        };
        self.shape.k.saturating_sub(self.held()).max(has_fallen_short.into()) as u32
    }

    /// Gives up the memory of a decoded block, which starts with its source symbols.
    pub(in crate::fec) fn into_symbols(self) -> Buffer {
        debug_assert_eq!(self.missing, 0);
        self.rows.into_bytes()
    }

    /// The number of symbols that are held.
    fn held(&self) -> usize {
        self.rows.held().len()
    }

    /// Finds a row for the symbol, unless it is not needed.
    fn admit(&mut self, esi: u32) -> Result<Option<usize>, Error> {
        if self.missing == 0 || self.rows.has(esi) {
            return Ok(None);
        }
        let is_source = self.shape.is_source(esi);
        let is_surplus = !is_source && self.held() >= self.shape.k + SPARE;
        if is_surplus && !self.wants_more() {
            return Ok(None);
        }
        self.rows.reserve()?;
        let may_be_useful = self.add_to_solver(esi);
        if is_surplus && !may_be_useful {
            return Ok(None);
        }
        if is_source {
            if let Planning::Direct(plan) = &mut self.planning {
                *plan = None;
            }
            self.missing -= 1;
        }
        Ok(Some(self.rows.insert(esi)))
    }

    /// Plans a decode, to learn whether the K and more symbols that are held fall short.
    fn wants_more(&mut self) -> bool {
        if self.shape.scheme == Scheme::ReedSolomon || matches!(self.planning, Planning::Direct(_))
        {
            return false;
        }
        if let Some(plan) = self.plan_directly() {
            self.planning = Planning::Direct(Some(Box::new(plan)));
            return false;
        }
        match self.plan_with_solver() {
            Ok(()) => false,
            // Other symbols may be cheaper, but a sender must not be able to fill the memory.
            Err(Error::TooCostly) => self.held() < 2 * self.shape.k + SPARE,
            Err(_) => true,
        }
    }

    /// Gives the solver the symbol that is about to be held. Returns false only if a solver has
    /// started and has no use for it.
    fn add_to_solver(&mut self, esi: u32) -> bool {
        let Planning::Solving { solver, taken } = &mut self.planning else { return true };
        let isi = solver.code().isi(self.shape.k, esi);
        let is_useful = !solver.is_solved() && solver.add(isi);
        if is_useful {
            taken.push(self.rows.held().len() as u32);
        }
        is_useful
    }

    /// Plans the direct way, if few symbols are missing and the others suffice. Where they do not,
    /// the solver takes over for good, since it can go on from there.
    fn plan_directly(&self) -> Option<Plan> {
        if matches!(self.planning, Planning::Solving { .. } | Planning::TooCostly { .. }) {
            return None;
        }
        let demand = Demand { wanted: self.missing, spare: self.held() - self.shape.k };
        let direct = Direct::choose(self.shape, demand, self.kernel)?;
        // Each repair symbol costs a row of the generator, and ones beyond these would not be used.
        let enough = self.missing + 2 * SPARE;
        let repair = self.rows.held().iter().filter(|held| !self.shape.is_source(held.esi));
        let repair: Vec<Held> = repair.take(enough).copied().collect();
        direct.plan_decoding(&self.rows.missing_esis(), &repair)
    }

    /// Starts a solver if none has started, and succeeds if it has full rank.
    fn plan_with_solver(&mut self) -> Result<(), Error> {
        match self.planning {
            Planning::Solving { .. } => {}
            Planning::TooCostly { held } if self.is_too_soon_to_retry(held) => {
                return Err(Error::TooCostly);
            }
            Planning::NotStarted | Planning::Direct(_) | Planning::TooCostly { .. } => {
                self.start_solver()?
            }
        }
        match &self.planning {
            Planning::Solving { solver, .. } if solver.is_solved() => Ok(()),
            _ => Err(Error::NeedMoreSymbols),
        }
    }

    /// Says whether too few symbols have come since the work limit was met with so many `held`.
    fn is_too_soon_to_retry(&self, held: usize) -> bool {
        self.held() <= held + self.shape.k / RETRY_DIVISOR
    }

    fn start_solver(&mut self) -> Result<(), Error> {
        let Shape { scheme, k, .. } = self.shape;
        let held = self.held();
        let code = Code::get(scheme, k).ok_or(Error::NeedMoreSymbols)?;
        let isis = self.rows.held().iter().map(|held| code.isi(k, held.esi));
        match Solver::new(code.clone(), k, isis, self.work_limit) {
            Ok(solver) => {
                let taken = (0..held as u32).collect();
                self.planning = Planning::Solving { solver: Box::new(solver), taken };
                Ok(())
            }
            Err(error) => {
                self.planning = Planning::TooCostly { held };
                Err(error)
            }
        }
    }

    /// Writes each missing symbol to its row. After an error no row has changed.
    fn recover_missing(&mut self) -> Result<(), Error> {
        if self.shape.scheme == Scheme::ReedSolomon {
            self.interpolate();
            return Ok(());
        }
        if let Some(plan) = self.take_direct_plan().or_else(|| self.plan_directly()) {
            let results = plan.compute_results(self.rows.bytes())?;
            plan.emit(&results, self.rows.bytes_mut());
            return Ok(());
        }
        self.plan_with_solver()?;
        let planning = std::mem::replace(&mut self.planning, Planning::NotStarted);
        let Planning::Solving { solver, taken } = planning else {
            unreachable!("planning with the solver succeeds only if one has started");
        };
        let row_of: Vec<u32> =
            taken.iter().map(|&index| self.rows.held()[index as usize].row).collect();
        let esis = &self.rows.missing_esis();
        let program =
            solver.compile(&row_of, Wanted::Source { esis, symbol_size: self.shape.symbol_size });
        self.replay(&program)
    }

    fn take_direct_plan(&mut self) -> Option<Plan> {
        let Planning::Direct(plan) = &mut self.planning else { return None };
        plan.take().map(|plan| *plan)
    }

    /// Runs a program in place. Each strip is read from all rows before it is written to any.
    fn replay(&mut self, program: &Program) -> Result<(), Error> {
        let symbol_size = self.shape.symbol_size;
        let strips = self.kernel.strips(symbol_size, program.slots);
        let slab = &mut Buffer::new(strips.slab_size(program.slots))?[..];
        for strip in strips.iter() {
            let rows = &self.rows.bytes()[strip.bytes.start..];
            self.kernel.run(&strip, Replay { program, rows, symbol_size, slab });
            let rows = self.rows.bytes_mut();
            let bytes = strip.bytes.clone();
            self.kernel.run(&strip, Emit { program, slab, rows, symbol_size, bytes });
        }
        Ok(())
    }

    fn interpolate(&mut self) {
        let Shape { k, symbol_size, .. } = self.shape;
        let polynomial = Interpolation::new(&self.rows.held()[..k]);
        let missing = self.rows.missing_esis();
        // Repair symbols are in the missing ones' rows, so all are computed before any is stored.
        let mut symbols = vec![0; missing.len() * symbol_size];
        for (&esi, symbol) in missing.iter().zip(symbols.chunks_mut(symbol_size)) {
            polynomial.evaluate(self.kernel, self.rows.bytes(), esi, symbol);
        }
        for (&esi, symbol) in missing.iter().zip(symbols.chunks(symbol_size)) {
            self.rows.bytes_mut()[esi as usize * symbol_size..][..symbol_size]
                .copy_from_slice(symbol);
        }
    }
}

impl fmt::Debug for BlockDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Shape { scheme, k, .. } = self.shape;
        write!(f, "BlockDecoder({scheme}, K = {k}, {} held)", self.held())
    }
}
