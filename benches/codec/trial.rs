//! One block of fresh data, and the symbols that it loses.

use fastrand::Rng;
use rqcast::fec::Scheme;

/// The sizes and the loss of one row of the output.
#[derive(Clone, Copy)]
pub(crate) struct Case {
    pub(crate) scheme: Scheme,
    pub(crate) k: usize,
    pub(crate) symbol_size: usize,
    pub(crate) loss_percent: usize,
}

impl Case {
    pub(crate) fn name(self) -> String {
        let Self { scheme, k, symbol_size, loss_percent } = self;
        format!("{scheme} K={k} T={symbol_size} {loss_percent}%")
    }

    pub(crate) fn block_length(self) -> usize {
        self.k * self.symbol_size
    }

    pub(crate) fn lost_symbols(self) -> usize {
        (self.k * self.loss_percent).div_ceil(100)
    }

    /// The repair symbols that a fountain code makes and is given: one for each that is lost, and
    /// enough more that it seldom fails.
    pub(crate) fn repair_symbols(self) -> usize {
        let spare = if self.scheme == Scheme::Raptor { 10 } else { 2 };
        self.lost_symbols() + spare
    }
}

pub(crate) struct Symbol {
    pub(crate) esi: u32,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Trial {
    pub(crate) case: Case,
    pub(crate) block: Vec<u8>,
    is_lost: Vec<bool>,
}

impl Trial {
    pub(crate) fn new(case: Case, rng: &mut Rng) -> Self {
        let mut block = vec![0; case.block_length()];
        rng.fill(&mut block);
        let mut is_lost = vec![false; case.k];
        is_lost[..case.lost_symbols()].fill(true);
        rng.shuffle(&mut is_lost);
        Self { case, block, is_lost }
    }

    /// Copies what is left of the source symbols, and then the `repair` symbols.
    pub(crate) fn receive(&self, repair: &[u8]) -> Vec<Symbol> {
        let size = self.case.symbol_size;
        let symbols = (0..).zip(self.block.chunks(size).chain(repair.chunks(size)));
        let received = symbols.filter(|(esi, _)| self.is_lost.get(*esi as usize) != Some(&true));
        received.map(|(esi, bytes)| Symbol { esi, bytes: bytes.to_vec() }).collect()
    }
}
