//! How often RaptorQ cannot decode from K', K' + 1 and K' + 2 random symbols (RFC 6330 §5.8).
//!
//! `cargo bench --bench failure_rates -- SCALE` multiplies the number of trials.

use std::collections::HashSet;

use fastrand::Rng;
use rqcast::fec::{BlockDecoder, Scheme};

const CASES: [(usize, u64); 5] =
    [(10, 20_000_000), (26, 10_000_000), (101, 2_000_000), (1_002, 100_000), (10_017, 5_000)];

fn main() {
    let scale: f64 = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(1.0);
    let threads = std::thread::available_parallelism().map_or(1, |count| count.get() as u64);
    println!("{:>7}{:>11}{:>20}{:>20}{:>20}", "K'", "trials", "K'", "K'+1", "K'+2");
    println!("{:<18}{:>20}{:>20}{:>20}", "RFC 6330's bound", "1e-2", "1e-4", "1e-6");
    for (k, trials) in CASES {
        let each = (trials as f64 * scale) as u64 / threads;
        let workers: Vec<_> =
            (0..threads).map(|seed| std::thread::spawn(move || failures(k, each, seed))).collect();
        let counts: Vec<[u64; 3]> =
            workers.into_iter().map(|worker| worker.join().unwrap()).collect();
        let cell = |spare: usize| {
            let count: u64 = counts.iter().map(|counts| counts[spare]).sum();
            format!("{:>20}", format!("{:.1e} ({count})", count as f64 / (each * threads) as f64))
        };
        println!("{k:>7}{:>11}{}", each * threads, (0..3).map(cell).collect::<String>());
    }
}

/// Whether a set suffices depends on its ESIs alone, so the symbols are one zero byte each.
fn failures(k: usize, trials: u64, seed: u64) -> [u64; 3] {
    let (mut rng, mut counts, mut esis) = (Rng::with_seed(seed), [0; 3], HashSet::new());
    for _ in 0..trials {
        let mut decoder = BlockDecoder::new(Scheme::RaptorQ, k, 1).unwrap();
        esis.clear();
        for (spare, count) in counts.iter_mut().enumerate() {
            while esis.len() < k + spare {
                let esi = rng.u32(..1 << 24);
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
