//! rqcast alone, with one receiver: trees, large files, real disks, sealing and the rate.
//!
//! `cargo bench --bench loads -- WORD…` runs the loads that the words name, or else all but `huge`.
//! It needs what the `lan` benchmark needs, 9 GiB of memory, and 9 GiB of disk below `target/`, or
//! 50 for `huge`.

mod support;

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{
    FILES, Lan, POLL_INTERVAL, Process, RECEIVER_STARTUP, bytes_from_sender, ideal, on_lan, sh,
};

const RUNS: usize = 3;
const DISK: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/loads");

#[derive(Clone, Copy)]
enum Content {
    /// So many random files of 1 to 5 KB, a hundred to a directory.
    Files(u64),
    Mib(u64),
}

struct Load {
    name: &'static str,
    content: Content,
    /// Where both ends keep it.
    place: &'static str,
    mbit: u64,
    /// In percent.
    loss: u32,
    order: &'static str,
    is_sealed: bool,
    runs: usize,
}

const TREE: Load = Load {
    name: "tree",
    content: Content::Files(10_000),
    place: FILES,
    mbit: 200,
    loss: 10,
    order: "interleaved",
    is_sealed: false,
    runs: RUNS,
};
const PLAIN: Load = Load { name: "plain", content: Content::Mib(128), loss: 5, ..TREE };
const IMAGE: Load = Load { name: "image", content: Content::Mib(4096), mbit: 1000, ..PLAIN };
const LOADS: [Load; 9] = [
    TREE,
    Load { name: "tree-disk", place: DISK, ..TREE },
    Load { name: "forest", content: Content::Files(100_000), ..TREE },
    PLAIN,
    Load { name: "sealed", is_sealed: true, ..PLAIN },
    IMAGE,
    Load { name: "image-disk", place: DISK, ..IMAGE },
    Load { name: "sequential", place: DISK, order: "sequential", ..IMAGE },
    Load { name: "huge", content: Content::Mib(24 << 10), place: DISK, runs: 1, ..IMAGE },
];

struct Measurement {
    seconds: f64,
    /// The peak of resident memory at each end.
    sender_mib: u64,
    receiver_mib: u64,
}

fn main() {
    let words = support::enter();
    let picks =
        |name: &str| words.iter().any(|word| word == name) || (words.is_empty() && name != "huge");
    println!(
        "Seconds until `recv --once` exits, that over the ideal, and peak MiB; median of {RUNS}\n"
    );
    for load in LOADS.iter().filter(|load| picks(load.name)) {
        on_lan(2, load.mbit, |lan| load.measure(lan));
    }
    if picks("rate") {
        on_lan(2, 0, measure_rates);
    }
}

impl Load {
    fn measure(&self, lan: &Lan) {
        lan.set_loss(2, self.loss);
        sh(&format!("rm -rf '{DISK}'; mkdir -p '{DISK}'"));
        std::env::set_current_dir(self.place).unwrap();
        let ideal = ideal(self.content.write(), self.mbit, self.loss);
        sh(&format!("'{}' keygen --secret lab", env!("CARGO_BIN_EXE_rqcast")));
        let patience = 10.0 + 5.0 * ideal;
        let mut runs: Vec<_> = (0..self.runs).map(|_| self.run(lan, patience)).collect();
        runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let Measurement { seconds, sender_mib, receiver_mib } = runs[runs.len() / 2];
        let median = seconds / ideal;
        let best = runs[0].seconds / ideal;
        let worst = runs[runs.len() - 1].seconds / ideal;
        println!(
            "{:<12}{seconds:>7.2} s  {median:.3}x ({best:.2} to {worst:.2})  \
             sender {sender_mib}  receiver {receiver_mib}",
            self.name
        );
        std::env::set_current_dir("/").unwrap();
        fs::remove_dir_all(DISK).unwrap();
    }

    /// Delivers the load once. It is a failure if that takes more than `patience` seconds.
    fn run(&self, lan: &Lan, patience: f64) -> Measurement {
        // A large file is read from the disk itself.
        sh("rm -rf out; sync; if [ -f payload ]; then dd if=payload iflag=nocache count=0; fi");
        let Self { mbit, order, .. } = self;
        let seal = if self.is_sealed { "--secret lab.secret" } else { "" };
        let mut receiver = Process::start(lan, 2, &format!("rqcast recv --once --out out {seal}"));
        sleep(RECEIVER_STARTUP);
        let mut sender_mib = 0;
        let mut receiver_mib = 0;
        let start = Instant::now();
        let line = format!("rqcast send --rate {mbit}M --order {order} {seal} payload");
        let sender = Process::start(lan, 1, &line);
        while receiver.0.try_wait().unwrap().is_none() {
            assert!(start.elapsed().as_secs_f64() < patience, "{} does not finish", self.name);
            sender_mib = sender.mib("VmHWM").unwrap_or(sender_mib);
            receiver_mib = receiver.mib("VmHWM").unwrap_or(receiver_mib);
            sleep(POLL_INTERVAL);
        }
        let seconds = start.elapsed().as_secs_f64();
        drop(sender);
        sh("if [ -f payload ]; then cmp payload out/payload; else diff -r payload out/payload; fi");
        Measurement { seconds, sender_mib, receiver_mib }
    }
}

impl Content {
    /// Makes `payload`, and returns its bytes.
    fn write(self) -> u64 {
        match self {
            Self::Mib(mib) => {
                sh(&format!("head -c {mib}M /dev/urandom > payload"));
                mib << 20
            }
            Self::Files(count) => {
                let mut rng = fastrand::Rng::with_seed(1);
                let mut total = 0;
                for number in 0..count {
                    let mut bytes = vec![0; rng.usize(1000..=5000)];
                    rng.fill(&mut bytes);
                    let directory = format!("payload/{}", number / 100);
                    fs::create_dir_all(&directory).unwrap();
                    fs::write(format!("{directory}/{number}"), &bytes).unwrap();
                    total += bytes.len() as u64;
                }
                total
            }
        }
    }
}

/// Prints the achieved rate over `--rate`, by the counter of the sender's port at the switch.
fn measure_rates(lan: &Lan) {
    // Setting a loss turns offloading off, so that the port sees single frames.
    lan.set_loss(2, 0);
    sh(&format!("head -c 100M /dev/urandom > {FILES}/payload"));
    for kbit in [100, 1000, 50_000, 200_000, 1_000_000] {
        let _sender =
            Process::start(lan, 1, &format!("rqcast send --rate {kbit}k {FILES}/payload"));
        sleep(Duration::from_secs(1));
        let before = bytes_from_sender();
        let start = Instant::now();
        // This is long enough for a few hundred packets.
        sleep(Duration::from_secs(if kbit < 1000 { 40 } else { 5 }));
        let after = bytes_from_sender();
        let achieved = (after - before) * 8.0 / start.elapsed().as_secs_f64();
        println!("rate {kbit:>7}k  {:.4}x", achieved / 1e3 / f64::from(kbit));
    }
}
