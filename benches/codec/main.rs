//! Our codecs beside the `raptorq` and `raptor-code` crates, taking turns on one thread.
//!
//! `cargo bench --bench codec -- WORD` runs only the rows whose name has that word in it.

mod contenders;
mod memory;
mod trial;

use std::time::{Duration, Instant};

use contenders::{Contender, Encoding, T};
use fastrand::Rng;
use rqcast::fec::{Kernel, Scheme};
use trial::{Trial, Work};

/// The last line of the output is the geometric mean over these values of K.
const HEADLINE_SIZES: [usize; 3] = [1_000, 10_000, 50_000];
const SMALL_SIZES: [usize; 2] = [10, 100];
const RAPTOR_SIZES: [usize; 2] = [1_000, 8_192];
/// A block of up to this many symbols fits in cache.
const CACHED_SYMBOLS: usize = 1_000;

/// Each row is measured for at least this long, and at least so many times.
const MIN_TIME: Duration = Duration::from_secs(2);
const MIN_TRIALS: usize = 7;
/// Raptor's peer is too slow for more.
const MIN_RAPTOR_TRIALS: usize = 3;

/// This is just under the largest block by which glibc adjusts its threshold for mapping memory.
const LARGE_ALLOCATION: usize = 31 << 20;

const ENCODE: Work = Work::Encode(Encoding::Planned);
const ENCODE_KEPT: Work = Work::Encode(Encoding::Kept);
const ENCODE_UNPLANNED: Work = Work::Encode(Encoding::Unplanned);
const DECODE: Work = Work::Decode { loss_percent: 10 };

/// One line of the output.
#[derive(Clone, Copy)]
struct Row {
    scheme: Scheme,
    work: Work,
    k: usize,
}

impl Row {
    fn all() -> Vec<Self> {
        let light_loss = Work::Decode { loss_percent: 1 };
        let total_loss = Work::Decode { loss_percent: 100 };
        let mut rows = Vec::new();
        for work in [ENCODE, DECODE, ENCODE_KEPT, ENCODE_UNPLANNED, light_loss, total_loss] {
            let sizes = SMALL_SIZES.into_iter().chain(HEADLINE_SIZES);
            rows.extend(sizes.map(|k| Self { scheme: Scheme::RaptorQ, work, k }));
        }
        for work in [ENCODE, ENCODE_KEPT, ENCODE_UNPLANNED, DECODE] {
            rows.extend(RAPTOR_SIZES.map(|k| Self { scheme: Scheme::Raptor, work, k }));
        }
        rows
    }

    fn name(self) -> String {
        let Self { scheme, work, k } = self;
        match work {
            ENCODE => format!("{scheme} encode K={k}"),
            ENCODE_KEPT => format!("{scheme} encode, kept K={k}"),
            ENCODE_UNPLANNED => format!("{scheme} encode, no plan K={k}"),
            Work::Decode { loss_percent } => format!("{scheme} decode, {loss_percent}% lost K={k}"),
        }
    }
}

fn main() {
    if memory::run_as_child() {
        return;
    }
    // glibc keeps freed memory only once it has seen a large block freed. Until then the peers,
    // which allocate for each symbol, would pay for page faults that later rows are spared.
    drop(std::hint::black_box(vec![0u8; LARGE_ALLOCATION]));
    let filter = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();

    println!("MB/s of source data at T = {T}, and the ratio to the peer; medians\n");
    let kernels: String =
        Kernel::available().map(|kernel| format!("{:>18}", kernel.name())).collect();
    println!("{:<36}{:>7}{kernels}", "", "peer");
    let mut encode_ratios = Vec::new();
    let mut decode_ratios = Vec::new();
    for row in Row::all().into_iter().filter(|row| row.name().contains(&filter)) {
        let speeds = measure(row);
        let (peer, ours) = speeds.split_first().unwrap();
        let cells: String =
            ours.iter().map(|speed| format!("{speed:>10.0} {:>6.1}x", speed / peer)).collect();
        println!("{:<36}{peer:>7.0}{cells}", row.name());
        if row.scheme == Scheme::RaptorQ && HEADLINE_SIZES.contains(&row.k) {
            match row.work {
                ENCODE => encode_ratios.push(ours[0] / peer),
                DECODE => decode_ratios.push(ours[0] / peer),
                _ => {}
            }
        }
    }
    if "memory".contains(&filter) {
        memory::report();
    }
    if let Some(encode) = headline(&encode_ratios)
        && let Some(decode) = headline(&decode_ratios)
    {
        println!("\nencode {encode:.1}x decode {decode:.1}x");
    }
}

/// Returns the geometric mean of the ratios, unless the filter left some of them out.
fn headline(ratios: &[f64]) -> Option<f64> {
    let product: f64 = ratios.iter().product();
    (ratios.len() == HEADLINE_SIZES.len()).then(|| product.powf(1.0 / ratios.len() as f64))
}

/// Returns the median speed of the peer, then of each kernel. All get the same fresh data in a trial,
/// and the first turn goes round.
///
/// Where a block fits in cache, each is timed as it goes from one block to the next: off the clock it
/// first does the last trial again. Otherwise whoever follows the peer would pay for cold caches.
fn measure(Row { scheme, work, k }: Row) -> Vec<f64> {
    let is_raptor = scheme == Scheme::Raptor;
    let peer = if is_raptor { Contender::RaptorCodeCrate } else { Contender::RaptorqCrate };
    let min_trials = if is_raptor { MIN_RAPTOR_TRIALS } else { MIN_TRIALS };
    let mut contenders = vec![peer];
    contenders.extend(Kernel::available().map(|kernel| Contender::Ours(scheme, kernel)));
    let mut times = vec![Vec::new(); contenders.len()];
    let mut rng = Rng::new();
    let mut last = Trial::new(scheme, work, k, &mut rng);
    // This leaves our plans in the cache.
    for &contender in &contenders[1..] {
        last.perform(contender);
    }
    let start = Instant::now();
    while times[0].len() < min_trials || start.elapsed() < MIN_TIME {
        let trial = Trial::new(scheme, work, k, &mut rng);
        let first_turn = times[0].len();
        let turns = (0..contenders.len()).map(|turn| (first_turn + turn) % contenders.len());
        let take_turn = |index: usize| {
            if k <= CACHED_SYMBOLS {
                last.perform(contenders[index]);
            }
            trial.perform(contenders[index])
        };
        // A set without full rank is no trial, for anyone.
        let Some(outcomes) = turns.clone().map(take_turn).collect::<Option<Vec<_>>>() else {
            continue;
        };
        assert!(
            outcomes.windows(2).all(|pair| pair[0].result == pair[1].result),
            "encoders differ"
        );
        for (index, outcome) in turns.zip(outcomes) {
            times[index].push(outcome.time);
        }
        last = trial;
    }
    let speed = |mut times: Vec<Duration>| {
        times.sort();
        (k * T) as f64 / times[times.len() / 2].as_secs_f64() / 1e6
    };
    times.into_iter().map(speed).collect()
}
