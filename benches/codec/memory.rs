//! The memory that one decode takes, as the growth of a fresh process's peak resident size.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use fastrand::Rng;
use rqcast::fec::{BlockDecoder, Kernel, Scheme};

use crate::contenders::{Contender, Ours};
use crate::timing::Stopwatch;
use crate::trial::{Case, Trial};

/// The symbol size.
const T: usize = 1_408;

/// This variable gives the child process its K.
const CHILD: &str = "RQCAST_BENCH_DECODE";

pub(crate) fn report() {
    if peak_resident().is_none() {
        println!("\nMemory is measured on Linux only.");
        return;
    }
    println!("\nPeak memory of a decode, over the block's size");
    for k in [10_000, 50_000] {
        for loss_percent in [10, 100] {
            let case = Case { scheme: Scheme::RaptorQ, k, symbol_size: T, loss_percent };
            let trial = Trial::new(case, &mut Rng::new());
            let repair = Ours(Kernel::best()).encode(&trial, &mut Stopwatch::default());
            let mut child = Command::new(std::env::current_exe().unwrap())
                .env(CHILD, k.to_string())
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            let mut input = child.stdin.take().unwrap();
            for symbol in trial.receive(&repair) {
                input.write_all(&[&symbol.esi.to_le_bytes(), &symbol.bytes[..]].concat()).unwrap();
            }
            drop(input);
            let output = child.wait_with_output().unwrap().stdout;
            let (growth, decoded) = output.split_first_chunk().unwrap();
            assert!(decoded == trial.block, "the decoder returned wrong bytes");
            let ratio = u64::from_le_bytes(*growth) as f64 / trial.block.len() as f64;
            println!("{:<40}{ratio:>12.2}", case.name());
        }
    }
}

/// Says whether this process is the child. If so, it first decodes the symbols on standard input, and
/// writes the growth and the block.
pub(crate) fn run_as_child() -> bool {
    let Ok(k) = std::env::var(CHILD) else { return false };
    let before = peak_resident().unwrap();
    let mut decoder =
        BlockDecoder::new(Scheme::RaptorQ, k.parse::<usize>().unwrap() * T, T).unwrap();
    let mut record = [0; size_of::<u32>() + T];
    while std::io::stdin().read_exact(&mut record).is_ok() {
        let (esi, symbol) = record.split_first_chunk().unwrap();
        decoder.push(u32::from_le_bytes(*esi), symbol).unwrap();
    }
    let block = decoder.decode().unwrap();
    let mut output = std::io::stdout();
    output.write_all(&(peak_resident().unwrap() - before).to_le_bytes()).unwrap();
    output.write_all(block).unwrap();
    true
}

fn peak_resident() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with("VmHWM:"))?;
    let kibibytes: u64 = line.split_whitespace().nth(1)?.parse().ok()?;
    Some(kibibytes * 1024)
}
