//! What a sender that listens to reports achieves on a LAN of namespaces.
//!
//! `cargo bench --bench steering -- WORD…` runs only the parts that the words name: `port`, `tcp`,
//! `pair` and `tree`. It needs `unshare`, `ip`, `tc`, `nft` and `ethtool`, and `iperf3` for `tcp`.

mod support;

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{FILES, Lan, POLL_INTERVAL, Process, RECEIVER_STARTUP, ideal, lan, on_lan, sh};

const RUNS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(60);
/// A port's queue holds a packet for one of these times, beside what its token bucket lets through.
const QUEUES: [&str; 2] = ["2ms", "200ms"];
/// A file is as large as its port carries in about this many seconds.
const FILE_SECONDS: u64 = 6;
/// Flows that share a port get this long to settle, and are then measured for this long.
const SETTLING: Duration = Duration::from_secs(2);
const SHARING: Duration = Duration::from_secs(5);
const SHARED_MBIT: u64 = 100;

const SENDER: usize = 1;
const RECEIVER: usize = 2;
const RIVAL: usize = 3;

fn main() {
    let words = support::enter();
    let is_wanted = |part: &str| words.is_empty() || words.iter().any(|word| word == part);
    println!("Medians of {RUNS}");
    if is_wanted("port") {
        for mbit in [10, 100, 500] {
            for queue in QUEUES {
                on_lan(2, 0, |lan| slow_port(lan, mbit, queue));
            }
        }
    }
    for queue in QUEUES {
        if is_wanted("tcp") && lan::is_installed("iperf3") {
            on_lan(3, 0, |lan| share(lan, queue, Rival::Tcp));
        }
        if is_wanted("pair") {
            on_lan(3, 0, |lan| share(lan, queue, Rival::Rqcast));
        }
    }
    if is_wanted("tree") {
        on_lan(5, 200, tree);
    }
}

/// Runs a trial several times, and returns the median of each of its figures.
fn medians<const N: usize>(mut trial: impl FnMut() -> [f64; N]) -> [f64; N] {
    let runs: Vec<[f64; N]> = (0..RUNS).map(|_| trial()).collect();
    std::array::from_fn(|figure| {
        let mut values: Vec<f64> = runs.iter().map(|run| run[figure]).collect();
        values.sort_by(f64::total_cmp);
        values[RUNS / 2]
    })
}

fn limit_port(lan: &Lan, mbit: u64, queue: &str) {
    // This has bursts cut into frames before the switch.
    lan.set_loss(RECEIVER, 0);
    sh(&format!(
        "tc qdisc add dev port{RECEIVER} root tbf rate {mbit}mbit burst 32k latency {queue}"
    ));
}

fn bytes_sent_by(host: usize) -> f64 {
    let count = sh(&format!("ip netns exec h{host} cat /sys/class/net/eth0/statistics/tx_bytes"));
    count.trim().parse().unwrap()
}

fn start_receiver(lan: &Lan, host: usize) -> Process {
    Process::start(lan, host, &format!("rqcast recv --out {FILES}/{host}"))
}

/// Returns the seconds until the sender has had its confirmations, and the bytes that it has sent.
fn send(lan: &Lan, arguments: &str) -> (f64, f64) {
    sleep(RECEIVER_STARTUP);
    let bytes_before = bytes_sent_by(SENDER);
    let start = Instant::now();
    let mut sender = Process::start(lan, SENDER, &format!("rqcast send {arguments}"));
    loop {
        if let Some(status) = sender.0.try_wait().unwrap() {
            assert!(status.success());
            return (start.elapsed().as_secs_f64(), bytes_sent_by(SENDER) - bytes_before);
        }
        assert!(start.elapsed() < PATIENCE);
        sleep(POLL_INTERVAL);
    }
}

fn slow_port(lan: &Lan, mbit: u64, queue: &str) {
    limit_port(lan, mbit, queue);
    let bytes = mbit * 1_000_000 / 8 * FILE_SECONDS;
    sh(&format!("head -c {bytes} /dev/urandom > {FILES}/payload"));
    let [time, wire] = medians(|| {
        sh(&format!("rm -rf {FILES}/{RECEIVER}"));
        let _receiver = start_receiver(lan, RECEIVER);
        let (seconds, sent) = send(lan, &format!("--rate auto --expect 1 {FILES}/payload"));
        sh(&format!("cmp {FILES}/payload {FILES}/{RECEIVER}/payload"));
        [seconds / ideal(bytes, mbit, 0), sent / bytes as f64]
    });
    println!(
        "port of {mbit}M, queue of {queue}: {time:.3}x the ideal, {wire:.3}x the file on the wire"
    );
}

#[derive(Clone, Copy, Debug)]
enum Rival {
    Tcp,
    Rqcast,
}

/// Has a rival start a second after our sender, and counts what of each gets through the port.
fn share(lan: &Lan, queue: &str, rival: Rival) {
    limit_port(lan, SHARED_MBIT, queue);
    sh(&format!("head -c 200M /dev/urandom > {FILES}/a; head -c 200M /dev/urandom > {FILES}/b"));
    let in_receiver = format!("ip netns exec h{RECEIVER}");
    sh(&format!(
        "{in_receiver} nft 'add table ip flows; add chain ip flows in {{ type filter hook input priority 0; }};
             add counter ip flows h{SENDER}; add rule ip flows in ip saddr 10.9.0.{SENDER} counter name h{SENDER};
             add counter ip flows h{RIVAL}; add rule ip flows in ip saddr 10.9.0.{RIVAL} counter name h{RIVAL}'"
    ));
    let bytes_from = |host: usize| -> f64 {
        let listing = sh(&format!("{in_receiver} nft list counter ip flows h{host}"));
        listing
            .split_whitespace()
            .skip_while(|&word| word != "bytes")
            .nth(1)
            .unwrap()
            .parse()
            .unwrap()
    };
    let [ours, theirs] = medians(|| {
        sh(&format!("rm -rf {FILES}/{RECEIVER}"));
        let mut running = vec![start_receiver(lan, RECEIVER)];
        let rival_line = match rival {
            Rival::Tcp => {
                running.push(Process::start(lan, RECEIVER, "iperf3 --server --one-off"));
                format!("iperf3 --client 10.9.0.{RECEIVER} --time 30 --congestion reno")
            }
            Rival::Rqcast => format!("rqcast send --rate auto {FILES}/b"),
        };
        sleep(RECEIVER_STARTUP);
        running.push(Process::start(lan, SENDER, &format!("rqcast send --rate auto {FILES}/a")));
        sleep(Duration::from_secs(1));
        running.push(Process::start(lan, RIVAL, &rival_line));
        sleep(SETTLING);
        let before = [SENDER, RIVAL].map(bytes_from);
        let start = Instant::now();
        sleep(SHARING);
        let after = [SENDER, RIVAL].map(bytes_from);
        let port_bytes = start.elapsed().as_secs_f64() * SHARED_MBIT as f64 * 1e6 / 8.0;
        [0, 1].map(|flow| 100.0 * (after[flow] - before[flow]) / port_bytes)
    });
    println!(
        "port of {SHARED_MBIT}M, queue of {queue}: rqcast gets {ours:.0}%, {rival:?} beside it {theirs:.0}%"
    );
}

/// Four receivers have all but one of 100 files, and each lacks another.
fn tree(lan: &Lan) {
    const FILE_COUNT: usize = 100;
    const FILE_BYTES: usize = 2 << 20;
    let receivers = RECEIVER..RECEIVER + 4;
    sh(&format!(
        "mkdir {FILES}/tree; for n in $(seq {FILE_COUNT}); do head -c {FILE_BYTES} /dev/urandom > {FILES}/tree/$n; done"
    ));
    let [seconds, share] = medians(|| {
        let mut running = Vec::new();
        for host in receivers.clone() {
            sh(&format!(
                "rm -rf {FILES}/{host}; mkdir {FILES}/{host}; cp -a {FILES}/tree {FILES}/{host}"
            ));
            fs::remove_file(format!("{FILES}/{host}/tree/{}", 17 * host)).unwrap();
            running.push(start_receiver(lan, host));
        }
        let (seconds, sent) = send(lan, &format!("--rate 200M --expect 4 {FILES}/tree"));
        for host in receivers.clone() {
            sh(&format!("diff -r {FILES}/tree {FILES}/{host}/tree"));
        }
        [seconds, 100.0 * sent / (FILE_COUNT * FILE_BYTES) as f64]
    });
    println!(
        "tree of {FILE_COUNT} files, of which 4 are needed: {share:.1}% of it sent, in {seconds:.1} s"
    );
}
