//! Our codecs beside the `raptorq` and `raptor-code` crates, taking turns on one thread.
//!
//! `cargo bench --bench codec -- WORD` runs only the rows whose name has that word in it.

mod contenders;
mod memory;

use std::time::{Duration, Instant};

use contenders::{Contender, Encoding, Symbol, T};
use fastrand::Rng;
use rqcast::fec::{BlockEncoder, Kernel, Scheme};

const HEADLINE_SIZES: [usize; 3] = [1_000, 10_000, 50_000];
const CACHED_SYMBOLS: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Encode(Encoding),
    Decode { loss_percent: usize },
}

const ENCODE: Work = Work::Encode(Encoding { cached: true, keep: false });
const ENCODE_KEPT: Work = Work::Encode(Encoding { cached: true, keep: true });
const ENCODE_UNPLANNED: Work = Work::Encode(Encoding { cached: false, keep: false });
const DECODE: Work = Work::Decode { loss_percent: 10 };

fn main() {
    if memory::run_as_child() {
        return;
    }
    // glibc keeps freed memory only once it has seen a large block freed. Until then the peers,
    // which allocate for each symbol, would pay for page faults that later rows are spared.
    drop(std::hint::black_box(vec![0u8; 31 << 20]));
    let filter = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    let others = [
        ENCODE_KEPT,
        ENCODE_UNPLANNED,
        Work::Decode { loss_percent: 1 },
        Work::Decode { loss_percent: 100 },
    ];
    let mut rows = Vec::new();
    for work in [ENCODE, DECODE].into_iter().chain(others) {
        rows.extend([10, 100].iter().chain(&HEADLINE_SIZES).map(|&k| (Scheme::RaptorQ, work, k)));
    }
    for work in [ENCODE, ENCODE_KEPT, ENCODE_UNPLANNED, DECODE] {
        rows.extend([1_000, 8_192].map(|k| (Scheme::Raptor, work, k)));
    }

    println!("MB/s of source data at T = {T}, and the ratio to the peer; medians\n");
    let kernels: String =
        Kernel::available().map(|kernel| format!("{:>18}", kernel.name())).collect();
    println!("{:<36}{:>7}{kernels}", "", "peer");
    let mut headline = Vec::new();
    for (scheme, work, k) in rows {
        let name = match work {
            ENCODE => format!("{scheme} encode K={k}"),
            ENCODE_KEPT => format!("{scheme} encode, kept K={k}"),
            Work::Encode(_) => format!("{scheme} encode, no plan K={k}"),
            Work::Decode { loss_percent } => format!("{scheme} decode, {loss_percent}% lost K={k}"),
        };
        if !name.contains(&filter) {
            continue;
        }
        let speeds = measure(scheme, work, k);
        let cell = |speed: &f64| format!("{speed:>10.0} {:>6.1}x", speed / speeds[0]);
        println!(
            "{name:<36}{:>7.0}{}",
            speeds[0],
            speeds[1..].iter().map(cell).collect::<String>()
        );
        if scheme == Scheme::RaptorQ && HEADLINE_SIZES.contains(&k) {
            headline.push((work, speeds[1] / speeds[0]));
        }
    }
    if "memory".contains(&filter) {
        memory::report();
    }
    let mean = |wanted| {
        let ratios = headline.iter().filter(|row| row.0 == wanted).map(|row| row.1);
        (ratios.clone().count() == HEADLINE_SIZES.len()).then(|| ratios.product::<f64>().cbrt())
    };
    if let (Some(encode), Some(decode)) = (mean(ENCODE), mean(DECODE)) {
        println!("\nencode {encode:.1}x decode {decode:.1}x");
    }
}

/// The median speed of the peer, then of each kernel. All get the same fresh data in a trial, and
/// the first turn goes round.
///
/// Where a block fits in cache, each is timed as it goes from one block to the next: off the clock it
/// first does the last trial again. Otherwise whoever follows the peer would pay for cold caches.
fn measure(scheme: Scheme, work: Work, k: usize) -> Vec<f64> {
    let peer =
        if scheme == Scheme::Raptor { Contender::RaptorCodeCrate } else { Contender::RaptorqCrate };
    let mut contenders = vec![peer];
    contenders.extend(Kernel::available().map(|kernel| Contender::Ours(scheme, kernel)));
    let (mut times, mut rng) = (vec![Vec::new(); contenders.len()], Rng::new());
    let mut last = Trial::new(scheme, work, k, &mut rng);
    // This leaves our plans in the cache.
    contenders[1..].iter().for_each(|&contender| drop(last.run(contender)));
    let (fewest, start) = (if scheme == Scheme::Raptor { 3 } else { 7 }, Instant::now());
    while times[0].len() < fewest || start.elapsed() < Duration::from_secs(2) {
        let trial = Trial::new(scheme, work, k, &mut rng);
        let turns = (0..contenders.len()).map(|turn| (turn + times[0].len()) % contenders.len());
        let take_turn = |index: usize| {
            if k <= CACHED_SYMBOLS {
                last.run(contenders[index]);
            }
            Some((index, trial.run(contenders[index])?))
        };
        // A set without full rank is no trial, for anyone.
        let Some(results) = turns.map(take_turn).collect::<Option<Vec<_>>>() else { continue };
        assert!(results.windows(2).all(|pair| pair[0].1.1 == pair[1].1.1), "encoders differ");
        results.into_iter().for_each(|(index, (time, _))| times[index].push(time));
        last = trial;
    }
    let speed = |mut times: Vec<Duration>| {
        times.sort();
        (k * T) as f64 / times[times.len() / 2].as_secs_f64() / 1e6
    };
    times.into_iter().map(speed).collect()
}

struct Trial {
    work: Work,
    block: Vec<u8>,
    received: Vec<Symbol>,
}

impl Trial {
    fn new(scheme: Scheme, work: Work, k: usize, rng: &mut Rng) -> Self {
        let mut block = vec![0; k * T];
        rng.fill(&mut block);
        let received = match work {
            Work::Encode(_) => Vec::new(),
            Work::Decode { loss_percent } => receive(scheme, &block, loss_percent, rng),
        };
        Self { work, block, received }
    }

    /// The time, and any repair symbols. Nothing if the symbols do not suffice.
    fn run(&self, contender: Contender) -> Option<(Duration, Vec<u8>)> {
        let count = (self.block.len() / T).div_ceil(10) as u32;
        match self.work {
            Work::Encode(how) => Some(contender.encode(&self.block, count, how)),
            Work::Decode { .. } => {
                Some((contender.decode(&self.received, &self.block)?, Vec::new()))
            }
        }
    }
}

/// What is left of the source symbols, and repair symbols for those lost and two spare.
fn receive(scheme: Scheme, block: &[u8], loss_percent: usize, rng: &mut Rng) -> Vec<Symbol> {
    let k = block.len() / T;
    let lost = (k * loss_percent).div_ceil(100);
    let mut esis = rng.choose_multiple(0..k as u32, k - lost);
    esis.sort_unstable();
    esis.extend((k as u32 + rng.u32(..10_000)..).take(lost + 2));
    let encoder = BlockEncoder::new(scheme, block, T).unwrap();
    let symbol = |esi| {
        let mut symbol = vec![0; T];
        encoder.symbol(esi, &mut symbol).unwrap();
        (esi, symbol)
    };
    esis.into_iter().map(symbol).collect()
}
