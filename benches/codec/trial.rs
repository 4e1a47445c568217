//! One block of fresh data, and the work that every contender does on it.

use fastrand::Rng;
use rqcast::fec::{BlockEncoder, Scheme};

use crate::contenders::{Contender, Encoding, Symbol, T, Timed};

/// An encoder makes one repair symbol for this many source symbols.
const SOURCE_PER_REPAIR: usize = 10;
/// A decoder gets this many symbols beyond K, with which RaptorQ all but never fails.
const SPARE_SYMBOLS: usize = 2;
/// The repair symbols start at a random one of this many ESIs, so that no set of them is favoured.
const REPAIR_STARTS: u32 = 10_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Work {
    Encode(Encoding),
    Decode { loss_percent: usize },
}

pub(crate) struct Trial {
    work: Work,
    block: Vec<u8>,
    received: Vec<Symbol>,
}

impl Trial {
    pub(crate) fn new(scheme: Scheme, work: Work, k: usize, rng: &mut Rng) -> Self {
        let mut block = vec![0; k * T];
        rng.fill(&mut block);
        let received = match work {
            Work::Encode(_) => Vec::new(),
            Work::Decode { loss_percent } => receive(scheme, &block, loss_percent, rng),
        };
        Self { work, block, received }
    }

    /// Returns the time and any repair symbols, or `None` if the symbols do not suffice to decode.
    pub(crate) fn perform(&self, contender: Contender) -> Option<Timed<Vec<u8>>> {
        match self.work {
            Work::Encode(encoding) => {
                let count = (self.block.len() / T).div_ceil(SOURCE_PER_REPAIR) as u32;
                Some(contender.encode(&self.block, count, encoding))
            }
            Work::Decode { .. } => {
                let time = contender.decode(&self.received, &self.block)?;
                Some(Timed { time, result: Vec::new() })
            }
        }
    }
}

/// Returns what is left of the source symbols, then repair symbols for those lost and a few spare.
pub(crate) fn receive(
    scheme: Scheme,
    block: &[u8],
    loss_percent: usize,
    rng: &mut Rng,
) -> Vec<Symbol> {
    let k = block.len() / T;
    let lost = (k * loss_percent).div_ceil(100);
    let mut esis = rng.choose_multiple(0..k as u32, k - lost);
    esis.sort_unstable();
    let first_repair = k as u32 + rng.u32(..REPAIR_STARTS);
    esis.extend((first_repair..).take(lost + SPARE_SYMBOLS));
    let encoder = BlockEncoder::new(scheme, block, T).unwrap();
    let symbol = |esi| {
        let mut bytes = vec![0; T];
        encoder.symbol(esi, &mut bytes).unwrap();
        Symbol { esi, bytes }
    };
    esis.into_iter().map(symbol).collect()
}
