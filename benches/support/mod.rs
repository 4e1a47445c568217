//! What the benchmarks on the tests' LAN have in common.

#![allow(dead_code, reason = "each benchmark uses a part")]

#[path = "../../tests/support/lan.rs"]
pub(crate) mod lan;

use std::fs::File;
use std::process::{Child, Stdio};
use std::time::Duration;

pub(crate) use lan::{Lan, sh};

/// The time that receivers get to start listening, which the peers give no common sign of.
pub(crate) const RECEIVER_STARTUP: Duration = Duration::from_millis(500);

/// How often the end of a delivery is looked for, and so the precision of its time.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The bytes of a full Ethernet frame, and of the UDP payload in it.
const FRAME_BYTES: f64 = 1514.0;
const PAYLOAD_BYTES: f64 = 1472.0;

/// This directory is in memory, and lasts as long as the LAN.
pub(crate) const FILES: &str = "/run/files";

/// Starts the benchmark again in namespaces of its own, and there returns its arguments.
pub(crate) fn enter() -> Vec<String> {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if !lan::is_inside() {
        let mut inside =
            lan::respawn().expect("this kernel allows no user namespaces, or `ip` is missing");
        std::process::exit(inside.args(&words).status().unwrap().code().unwrap_or(1));
    }
    words
}

/// Runs `work` on a new LAN, where host 1 sends at no more than `mbit`, unless that is 0.
pub(crate) fn on_lan(hosts: usize, mbit: u64, work: impl FnOnce(&Lan)) {
    let lan = Lan::new(hosts);
    sh(&format!("mkdir {FILES}; mount -t tmpfs none {FILES}"));
    for host in 1..=hosts {
        sh(&format!("ip -n h{host} route add 224.0.0.0/4 dev eth0"));
    }
    if mbit > 0 {
        sh(&format!(
            "tc -n h1 qdisc add dev eth0 root tbf rate {mbit}mbit burst 256k latency 50ms"
        ));
    }
    work(&lan);
    sh(&format!(
        "nft flush ruleset; ip link del switch; umount {FILES}
         for host in $(ls /run/netns); do ip link del port${{host#h}}; ip netns del $host; done"
    ));
}

/// The seconds that the bytes take in full frames, at the link's rate less the loss.
pub(crate) fn ideal(bytes: u64, mbit: u64, loss_percent: u32) -> f64 {
    let bits = bytes as f64 * 8.0 * FRAME_BYTES / PAYLOAD_BYTES;
    bits / (mbit as f64 * 1e6) / (1.0 - f64::from(loss_percent) / 100.0)
}

pub(crate) fn log_of(host: usize) -> String {
    format!("{FILES}/{host}.log")
}

/// What host 1 has sent so far, by the counter of its port at the switch.
pub(crate) fn bytes_from_sender() -> f64 {
    let counters = std::fs::read_to_string("/proc/net/dev").unwrap();
    let (_, of_port) = counters.split_once("port1:").unwrap();
    of_port.split_whitespace().next().unwrap().parse().unwrap()
}

/// A program on one host, which is killed when this is dropped.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    /// Runs a command line, in which the program `bench` is this benchmark itself.
    pub(crate) fn start(lan: &Lan, host: usize, line: &str) -> Self {
        let mut words = line.split_whitespace();
        let program = match words.next().unwrap() {
            "rqcast" => env!("CARGO_BIN_EXE_rqcast").into(),
            "bench" => std::env::current_exe().unwrap(),
            peer => peer.into(),
        };
        let log = File::create(log_of(host)).unwrap();
        let mut command = lan.command(host, program);
        command.args(words).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        Self(command.spawn().unwrap())
    }

    /// Reads a size such as `VmRSS` or `VmHWM`, unless the process has ended.
    pub(crate) fn mib(&self, field: &str) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kib = status.split_once(&format!("{field}:"))?.1.split_whitespace().next()?;
        Some(kib.parse::<u64>().ok()? >> 10)
    }

    pub(crate) fn cpu_seconds(&self) -> f64 {
        /// In `/proc/PID/stat`, the user's and the system's time follow so many fields, in hundredths of a second.
        const FIELDS_BEFORE_TIMES: usize = 13;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.0.id())).unwrap();
        let times = stat.split_whitespace().skip(FIELDS_BEFORE_TIMES).take(2);
        times.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
