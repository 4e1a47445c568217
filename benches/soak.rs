//! Whether a hot folder costs the same on the hundredth day.
//!
//! `cargo bench --bench soak -- MINUTES` writes a million small files an hour, for an hour by default.
//! `cargo bench --bench soak -- scale` compares the processor time for 10,000 and 100,000 files.

mod support;

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{FILES, Lan, Process, RECEIVER_STARTUP, bytes_from_sender, on_lan, sh};

const WRITES_PER_HOUR: u64 = 1_000_000;
const FILE_BYTES: usize = 1000;
const ROWS: u64 = 10;

/// Files are written, and taken from the receiver's directory, this often.
const STEP: Duration = Duration::from_millis(100);

fn main() {
    match support::enter().first().map(String::as_str) {
        Some("scale") => {
            println!("files  seconds  sender CPU  receiver CPU");
            for files in [10_000, 100_000] {
                on_lan(2, 0, |lan| measure_scale(lan, files));
            }
        }
        minutes => on_lan(2, 0, |lan| soak(lan, minutes.map_or(60, |text| text.parse().unwrap()))),
    }
}

fn start(lan: &Lan) -> (Process, Process) {
    std::env::set_current_dir(FILES).unwrap();
    sh("mkdir box out");
    let receiver = Process::start(lan, 2, "rqcast recv -q --out out");
    sleep(RECEIVER_STARTUP);
    let line = "env XDG_STATE_HOME=/run/files/state rqcast send -q --watch box --delete-sent --rate 200M --expect 1";
    let sender = Process::start(lan, 1, &line.replace("rqcast", env!("CARGO_BIN_EXE_rqcast")));
    std::env::set_current_dir("/").unwrap();
    (sender, receiver)
}

fn write_file(number: u64) {
    let mut content = [0; FILE_BYTES];
    fastrand::Rng::with_seed(number).fill(&mut content);
    fs::write(format!("{FILES}/box/{number}"), content).unwrap();
}

fn files_in(directory: &str) -> impl Iterator<Item = std::path::PathBuf> + use<> {
    let entries =
        fs::read_dir(format!("{FILES}/{directory}")).unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| !path.file_name().unwrap().as_encoded_bytes().starts_with(b"."))
}

/// Takes the delivered files away, as a consumer would, and returns their number.
fn consume() -> u64 {
    files_in("out").map(|path| fs::remove_file(path).unwrap()).count() as u64
}

fn soak(lan: &Lan, minutes: u64) {
    let (sender, receiver) = start(lan);
    let total = WRITES_PER_HOUR * minutes / 60;
    let start = Instant::now();
    let mut written = 0;
    let mut delivered = 0;
    println!(
        "For each tenth: MiB and CPU seconds at each end, the receiver's state, and bytes on the wire for each file of {FILE_BYTES}"
    );
    println!("  written  waiting  sender MiB, s  receiver MiB, s  state kB, files  wire");
    for row in 1..=ROWS {
        let before = (written, sender.cpu_seconds(), receiver.cpu_seconds(), bytes_from_sender());
        while written < total * row / ROWS {
            let due = start.elapsed().as_millis() as u64 * WRITES_PER_HOUR / 3_600_000;
            (written..due).for_each(write_file);
            written = due;
            delivered += consume();
            sleep(STEP);
        }
        let state = sh(&format!(
            "cd {FILES}/out/.rqcast; du -sk . 2>/dev/null | cut -f1; find . -type f 2>/dev/null | wc -l"
        ));
        println!(
            "{written:>9}{:>9}{:>9}{:>6.1}{:>11}{:>6.1}{:>17}{:>6.0}",
            files_in("box").count(),
            sender.mib("VmRSS").unwrap(),
            sender.cpu_seconds() - before.1,
            receiver.mib("VmRSS").unwrap(),
            receiver.cpu_seconds() - before.2,
            state.trim().replace('\n', "  "),
            (bytes_from_sender() - before.3) / (written - before.0) as f64,
        );
    }
    await_empty_folder();
    assert_eq!(delivered + consume(), written, "each file arrives once");
}

fn await_empty_folder() {
    let start = Instant::now();
    while files_in("box").next().is_some() {
        assert!(start.elapsed() < Duration::from_secs(300), "the folder is never cleared");
        sleep(STEP);
    }
}

fn measure_scale(lan: &Lan, files: u64) {
    let (sender, receiver) = start(lan);
    let start = Instant::now();
    (0..files).for_each(write_file);
    await_empty_folder();
    let seconds = start.elapsed().as_secs_f64();
    println!(
        "{files:>6}{seconds:>8.1}{:>12.2}{:>14.2}",
        sender.cpu_seconds(),
        receiver.cpu_seconds()
    );
    assert_eq!(consume(), files);
}
