//! A few symbols made straight from all the others, with no intermediate symbols.
//!
//! That is a dense matrix times the block. Its cost grows with the symbols wanted, but it reads
//! the block once, in order, and needs little planning. So it beats the solver for a little repair,
//! and for a block that lost little.
//!
//! The *unknowns* are the missing source symbols and the [`generator`]'s free ones. The repair
//! symbols form a small system in those, which is solved as the solver solves its inactive columns.

mod generator;
#[cfg(feature = "cli")]
mod plan;

use std::sync::{Arc, Mutex};

use super::bits::{self, BitMatrix};
use super::cache::Cache;
use super::code::{Code, MAX_DENSE};
use super::kernel::Kernel;
use super::scheme::Scheme;
use super::solver::DenseSystem;
use generator::Generator;
#[cfg(feature = "cli")]
pub(super) use plan::Plan;

/// A generator takes K'²/8 bytes, so there is none for larger blocks.
const MAX_SYMBOLS: usize = 8_200;

/// Two of the largest, which is 18 MB.
pub(super) static GENERATORS: Cache<Generator> = Cache::new(2 * MAX_SYMBOLS);

/// The way to make a few symbols of one block.
pub(super) struct Direct {
    generator: Arc<Generator>,
    k: usize,
    symbol_size: usize,
    kernel: Kernel,
}

impl Direct {
    /// Nothing where the solver is the faster way to `wanted` symbols, from K and `spare` more.
    pub(super) fn choose(
        scheme: Scheme,
        (k, symbol_size): (usize, usize),
        (wanted, spare): (usize, usize),
        kernel: Kernel,
    ) -> Option<Self> {
        // As measured. RaptorQ's dense rows add eight planes each, which the smallest blocks feel,
        // and a spare symbol stands in for one of them.
        let (planes, least) = if scheme == Scheme::RaptorQ { (80, 32) } else { (0, 0) };
        let planes = planes - planes.min(8 * spare) + spare.min(10);
        let is_few = wanted + planes <= kernel.product_rows() && 3 * wanted <= k;
        // A generator is never larger than the block, so making one costs no more than a solve.
        let is_worthwhile = is_few && (least..=8 * symbol_size).contains(&k);
        is_worthwhile.then(|| Self::new(scheme, (k, symbol_size), kernel))?
    }

    /// Nothing where the block has no generator.
    pub(super) fn new(
        scheme: Scheme,
        (k, symbol_size): (usize, usize),
        kernel: Kernel,
    ) -> Option<Self> {
        let code = Code::get(scheme, k).filter(|code| code.extended <= MAX_SYMBOLS)?;
        let key = (scheme, code.extended);
        // Making one takes twice its size, so threads take turns, and each finds what the last made.
        static MAKING: Mutex<()> = Mutex::new(());
        let _turn = GENERATORS.find(key).is_none().then(|| MAKING.lock());
        let generator = GENERATORS.try_get(key, || Generator::new(code, kernel)).ok()?;
        Some(Self { generator, k, symbol_size, kernel })
    }

    /// From the block to the symbols `esis`, in rows from 0 on.
    pub(super) fn plan_encoding(&self, esis: std::ops::Range<u32>) -> Plan {
        let (sums, known) = (self.generator.rows(self.k, esis), self.known(self.k, &[]));
        let mut plan = self.plan(self.k, sums.height());
        for sum in sums.rows() {
            known.keep(sum, plan.matrix.push());
        }
        let free: Vec<usize> = self.generator.free.clone().collect();
        let solved = self
            .solve_free(&mut plan, &mut DenseSystem::empty(free.len()), &free, &known)
            .expect("the source symbols determine a block");
        for (row, sum) in sums.rows().enumerate() {
            let present = solved.iter().filter(|(unknown, _)| bits::bit(sum, free[*unknown]) == 1);
            plan.output(row, present.map(|(_, symbol)| *symbol).chain([row]));
        }
        plan
    }

    /// To the `missing` source symbols, each in the row of its ESI, from the others in theirs and
    /// the `repair` symbols, each an ESI and a row. Nothing if those do not suffice.
    pub(super) fn plan_decoding(&self, missing: &[u32], repair: &[(u32, u32)]) -> Option<Plan> {
        let (sums, unknowns, mut system) = self.binary_system(missing, repair);
        // With enough spare symbols the dense rows are not needed, and so neither are the free ones.
        let is_binary = system.pivots.len() == unknowns.len();
        let pivots = (0..system.pivots.len())
            .filter(|&pivot| !is_binary || system.pivots[pivot] < missing.len());
        let pivots: Vec<usize> = pivots.collect();

        let used = || system.sources.iter().map(|&index| index as usize);
        let width = used().map(|index| repair[index].1 as usize + 1).fold(self.k, usize::max);
        let (known, rank) = (self.known(width, missing), used().len());
        let mut sides = BitMatrix::new(width, rank);
        for index in used() {
            bits::set(known.keep(sums.row(index), sides.push()), repair[index].1 as usize);
        }
        let mut plan = self.plan(width, rank);
        plan.matrix.push_product(&inverse(&system, &pivots), &sides, self.kernel);
        let solved = match is_binary {
            true => Vec::new(),
            false => self.solve_free(&mut plan, &mut system, &unknowns, &known)?,
        };
        for (row, &pivot) in pivots.iter().enumerate() {
            let present = solved.iter().filter(|(free, _)| system.has(pivot, *free));
            let terms = present.map(|(_, symbol)| *symbol).chain([row]);
            if let Some(&esi) = missing.get(system.pivots[pivot]) {
                plan.output(esi as usize, terms);
            }
        }
        for (unknown, symbol) in solved {
            if let Some(&esi) = missing.get(unknown) {
                plan.output(esi as usize, [symbol]);
            }
        }
        Some(plan)
    }

    /// The repair symbols' sums, the columns of the unknowns, and the system in those.
    fn binary_system(
        &self,
        missing: &[u32],
        repair: &[(u32, u32)],
    ) -> (BitMatrix, Vec<usize>, DenseSystem) {
        let sums = self.generator.rows(self.k, repair.iter().map(|symbol| symbol.0));
        let unknowns = missing.iter().map(|&esi| esi as usize).chain(self.generator.free.clone());
        let unknowns: Vec<usize> = unknowns.collect();
        let mut system = DenseSystem::empty(unknowns.len());
        system.add_rows(&sums, &unknowns);
        (sums, unknowns, system)
    }

    fn plan(&self, width: usize, equations: usize) -> Plan {
        let height = equations + 8 + self.generator.planes.height();
        Plan::new(BitMatrix::new(width, height), self.symbol_size, self.kernel)
    }

    fn known(&self, width: usize, missing: &[u32]) -> Known {
        let mut mask = vec![0; width.div_ceil(8)];
        mask[..self.k / 8].fill(0xff);
        (self.k / 8 * 8..self.k).for_each(|esi| bits::set(&mut mask, esi));
        missing.iter().for_each(|&esi| mask[esi as usize / 8] ^= 1 << (esi % 8));
        Known(mask)
    }

    /// Adds the dense rows to the system, and plans the unknowns that have no pivot. Returns each
    /// with the place of its symbol.
    fn solve_free(
        &self,
        plan: &mut Plan,
        system: &mut DenseSystem,
        unknowns: &[usize],
        known: &Known,
    ) -> Option<Vec<(usize, usize)>> {
        for (plane, row) in self.generator.planes.rows().enumerate() {
            for (bytes, &column) in system.coefficients.iter_mut().zip(unknowns) {
                bytes[plane / 8] |= bits::bit(row, column) << (plane % 8);
            }
        }
        let free = system.free_solution()?;
        let is_used = |row: &usize| free.iter().any(|(_, factors)| factors[*row] != 0);
        let (used, first_plane): (Vec<_>, _) =
            ((0..MAX_DENSE).filter(is_used).collect(), plan.matrix.height());
        for plane in used.iter().flat_map(|row| 8 * row..8 * row + 8) {
            known.keep(self.generator.planes.row(plane), plan.matrix.push());
        }
        let first = plan.first_combination();
        for (&row, planes) in used.iter().zip((first_plane as u32..).step_by(8)) {
            let planes = (0..8).map(|bit| (1 << bit, planes + bit));
            let factors = system.pivots.iter().map(|&unknown| system.coefficients[unknown][row]);
            plan.combinations.push(planes.chain(factors.zip(0..)).collect());
        }
        for (_, factors) in &free {
            let factors = used.iter().map(|&row| factors[row]);
            plan.combinations.push(factors.zip(first as u32..).collect());
        }
        Some(free.iter().map(|free| free.0).zip(first + used.len()..).collect())
    }
}

/// For each of these pivots, the system's sources that add up to it.
fn inverse(system: &DenseSystem, pivots: &[usize]) -> BitMatrix {
    let mut inverse = BitMatrix::new(system.sources.len(), pivots.len());
    for &pivot in pivots {
        let words = inverse.push().as_chunks_mut().0.iter_mut().zip(system.row(pivot).1);
        words.for_each(|(bytes, word)| *bytes = word.to_le_bytes());
    }
    inverse
}

/// The set of the source symbols that are at hand.
struct Known(Vec<u8>);

impl Known {
    /// Copies the known terms of `sum` to `side`.
    fn keep<'a>(&self, sum: &[u8], side: &'a mut [u8]) -> &'a mut [u8] {
        for ((side, sum), known) in side.iter_mut().zip(sum).zip(&self.0) {
            *side = sum & known;
        }
        side
    }
}
