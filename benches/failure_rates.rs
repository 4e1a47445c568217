//! How often RaptorQ cannot decode from K', K' + 1 and K' + 2 random symbols (RFC 6330 §5.8).
//!
//! `cargo bench --bench failure_rates -- SCALE` multiplies the number of trials.

use std::collections::HashSet;

use fastrand::Rng;
use rqcast::fec::{BlockDecoder, Scheme};

struct Case {
    /// A K' from Table 2, so that the block has no padding symbols.
    k: usize,
    trials: u64,
}

const CASES: [Case; 5] = [
    Case { k: 10, trials: 20_000_000 },
    Case { k: 26, trials: 10_000_000 },
    Case { k: 101, trials: 2_000_000 },
    Case { k: 1_002, trials: 100_000 },
    Case { k: 10_017, trials: 5_000 },
];

/// The failures with no spare symbol, with one and with two.
type Failures = [u64; 3];

fn main() {
    let scale: f64 = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1.0);
    let threads = std::thread::available_parallelism().map_or(1, |count| count.get() as u64);
    println!("{:>7}{:>11}{:>20}{:>20}{:>20}", "K'", "trials", "K'", "K'+1", "K'+2");
    println!("{:<18}{:>20}{:>20}{:>20}", "RFC 6330's bound", "1e-2", "1e-4", "1e-6");
    for Case { k, trials } in CASES {
        let each = (trials as f64 * scale) as u64 / threads;
        let workers: Vec<_> =
            (0..threads).map(|seed| std::thread::spawn(move || failures(k, each, seed))).collect();
        let counts: Vec<Failures> =
            workers.into_iter().map(|worker| worker.join().unwrap()).collect();
        let cell = |spare: usize| {
            let count: u64 = counts.iter().map(|counts| counts[spare]).sum();
            format!("{:>20}", format!("{:.1e} ({count})", count as f64 / (each * threads) as f64))
        };
        println!("{k:>7}{:>11}{}", each * threads, (0..3).map(cell).collect::<String>());
    }
}

/// Whether a set suffices depends on its ESIs alone, so the symbols are one zero byte each.
fn failures(k: usize, trials: u64, seed: u64) -> Failures {
    let mut rng = Rng::with_seed(seed);
    let mut counts = [0; 3];
    let mut esis = HashSet::new();
    for _ in 0..trials {
        let mut decoder = BlockDecoder::new(Scheme::RaptorQ, k, 1).unwrap();
        esis.clear();
        for (spare, count) in counts.iter_mut().enumerate() {
            while esis.len() < k + spare {
                let esi = rng.u32(..Scheme::RaptorQ.encoding_symbols(k as u32));
                if esis.insert(esi) {
                    decoder.push(esi, &[0]).unwrap();
                }
            }
            if decoder.decode().is_ok() {
                break;
            }
            *count += 1;
        }
    }
    counts
}
