//! One block at a time, through `BlockEncoder` and `BlockDecoder`.
//!
//! Encoding is from a block's bytes to the repair symbols that make up for the loss. Decoding is from
//! the symbols that are left to the block's bytes, planning included.

use std::time::{Duration, Instant};

use fastrand::Rng;
use rqcast::fec::{Kernel, Scheme};

use crate::Filter;
use crate::contenders::{Contender, Ours, RaptorCodeCrate, RaptorqCrate, ReedSolomonCrate};
use crate::timing::{self, Stopwatch};
use crate::trial::{Case, Trial};

struct Size {
    k: usize,
    symbol_size: usize,
}

/// The values of K are about evenly spread on a logarithmic scale. Most symbols are no whole number
/// of cache lines.
const RAPTORQ_SIZES: &[Size] = &[
    Size { k: 300, symbol_size: 1_316 },
    Size { k: 650, symbol_size: 1_024 },
    Size { k: 1_400, symbol_size: 1_200 },
    // This is what `rqcast send` uses on Ethernet.
    Size { k: 2_800, symbol_size: 1_452 },
    Size { k: 6_500, symbol_size: 1_100 },
    Size { k: 14_500, symbol_size: 1_400 },
    Size { k: 32_000, symbol_size: 1_280 },
];
const RAPTOR_SIZES: &[Size] = &[Size { k: 2_800, symbol_size: 1_452 }];
const LOSS_PERCENTS: [usize; 2] = [5, 20];

/// A block of up to this many bytes stays in cache from one step to the next.
const CACHED_BYTES: usize = 5 << 20;

/// The speeds of one case, with one for each column.
struct Speeds {
    encode: Vec<f64>,
    decode: Vec<f64>,
}

/// What one contender made of one trial.
struct Turn {
    repair: Vec<u8>,
    encode: Duration,
    decode: Duration,
}

pub(crate) fn report(filter: &Filter) {
    report_scheme(Scheme::RaptorQ, RAPTORQ_SIZES, filter);
    report_scheme(Scheme::Raptor, RAPTOR_SIZES, filter);
}

fn report_scheme(scheme: Scheme, sizes: &[Size], filter: &Filter) {
    let mut cases = Vec::new();
    for &Size { k, symbol_size } in sizes {
        cases.extend(LOSS_PERCENTS.map(|loss_percent| Case {
            scheme,
            k,
            symbol_size,
            loss_percent,
        }));
    }
    cases.retain(|case| filter.wants(&case.name()));
    if cases.is_empty() {
        return;
    }
    let columns = column_names(scheme);
    timing::print_heading(&columns);
    let mut rows = Vec::new();
    for &case in &cases {
        let speeds = measure(case);
        timing::print_row(&format!("encode {}", case.name()), &speeds.encode);
        rows.push(speeds);
    }
    for (case, speeds) in cases.iter().zip(&rows) {
        timing::print_row(&format!("decode {}", case.name()), &speeds.decode);
    }

    println!("\nGeometric means of these {} cases, over {}", cases.len(), columns[0]);
    for (column, name) in columns.iter().enumerate().skip(1) {
        let encode = geometric_mean(rows.iter().map(|row| row.encode[column] / row.encode[0]));
        let decode = geometric_mean(rows.iter().map(|row| row.decode[column] / row.decode[0]));
        println!("{name:<20}encode {encode:>5.2}x  decode {decode:>5.2}x");
    }
}

fn geometric_mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len() as f64;
    ratios.product::<f64>().powf(1.0 / count)
}

/// Names the [`contenders`], in their order.
fn column_names(scheme: Scheme) -> Vec<&'static str> {
    let mut names = match scheme {
        Scheme::Raptor => vec!["raptor-code"],
        _ => vec!["raptorq", "reed-solomon-simd"],
    };
    names.extend(Kernel::available().map(Kernel::name));
    names
}

fn contenders(case: Case) -> Vec<Box<dyn Contender>> {
    let mut contenders: Vec<Box<dyn Contender>> = match case.scheme {
        Scheme::Raptor => vec![Box::new(RaptorCodeCrate)],
        _ => vec![Box::new(RaptorqCrate), Box::new(ReedSolomonCrate::new(case))],
    };
    for kernel in Kernel::available() {
        contenders.push(Box::new(Ours(kernel)));
    }
    contenders
}

/// All contenders get the same fresh data in a trial, and the first turn goes round.
fn measure(case: Case) -> Speeds {
    let mut contenders = contenders(case);
    let mut encode_times = vec![Vec::new(); contenders.len()];
    let mut decode_times = vec![Vec::new(); contenders.len()];
    let mut rng = Rng::new();
    let mut last = Trial::new(case, &mut rng);
    // This leaves each one's plans in its cache.
    for contender in &mut contenders {
        take_turn(contender.as_mut(), &last);
    }
    let start = Instant::now();
    while timing::needs_another_trial(start, encode_times[0].len()) {
        let trial = Trial::new(case, &mut rng);
        let first = encode_times[0].len() % contenders.len();
        // A set of symbols without full rank is no trial, for anyone.
        let Some(turns) = take_turns(&mut contenders, first, &last, &trial) else { continue };
        for (column, turn) in turns.iter().enumerate() {
            let is_right =
                !contenders[column].follows_the_scheme() || turn.repair == turns[0].repair;
            assert!(is_right, "the encoders differ");
            encode_times[column].push(turn.encode);
            decode_times[column].push(turn.decode);
        }
        last = trial;
    }
    let speed = |times: Vec<Duration>| timing::median_speed(case.block_length(), times.into_iter());
    Speeds {
        encode: encode_times.into_iter().map(speed).collect(),
        decode: decode_times.into_iter().map(speed).collect(),
    }
}

/// Gives each contender its turn, from the `first` on, and returns them in the contenders' order.
///
/// Where a block fits in cache, each is timed as it goes from one block to the next: off the clock it
/// first does the `last` trial again. Otherwise it would pay for the caches that another has emptied.
fn take_turns(
    contenders: &mut [Box<dyn Contender>],
    first: usize,
    last: &Trial,
    trial: &Trial,
) -> Option<Vec<Turn>> {
    let mut turns = Vec::new();
    for column in (first..contenders.len()).chain(0..first) {
        let contender = contenders[column].as_mut();
        if trial.block.len() <= CACHED_BYTES {
            take_turn(contender, last);
        }
        turns.push(take_turn(contender, trial)?);
    }
    turns.rotate_right(first);
    Some(turns)
}

fn take_turn(contender: &mut dyn Contender, trial: &Trial) -> Option<Turn> {
    let mut clock = Stopwatch::default();
    let repair = contender.encode(trial, &mut clock);
    let decode = contender.decode(trial, trial.receive(&repair))?;
    Some(Turn { repair, encode: clock.total(), decode })
}
