//! Delivery time over a LAN of namespaces, beside whichever of UFTP, udpcast, NORM and flute are
//! installed, and with no rate limit beside the [`floor`].
//!
//! `cargo bench --bench lan -- WORD…` runs only the races and the tools that the words name.
//! It needs `unshare`, `ip`, `tc`, `nft` and `ethtool`, and 6 GiB of memory for the files.

mod floor;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{
    FILES, Lan, POLL_INTERVAL, Process, RECEIVER_STARTUP, ideal, lan, log_of, on_lan, sh,
};

const RUNS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(30);
const FILE: &str = "/run/files/payload";
/// normCast gives up on a large file unless a small one goes before it.
const LEADER: &str = "/run/files/leader";
const NORM: &str = "addr 239.1.1.1/6003 interface eth0 buffer 67108864";

/// The peers count no headers in their rate, so they are told this many kbit for each Mbit.
const PEER_KBIT_PER_MBIT: u64 = 965;
/// The rate in kbit for a peer that must be given one, on a link that has no limit.
const UNLIMITED_KBIT: u64 = 4_000_000;
/// Loss starts this long after the sender, which spares the peers' handshakes.
const LOSS_DELAY: Duration = Duration::from_millis(200);
/// An outage starts this long after the loss.
const OUTAGE_DELAY: Duration = Duration::from_secs(1);

/// The receivers are the hosts after the sender.
const SENDER: usize = 1;
const FIRST_RECEIVER: usize = 2;

const ETHERNET_MTU: usize = 1500;
const JUMBO_MTU: usize = 9000;

struct Race {
    name: &'static str,
    mib: u64,
    /// The link's rate; 0 for none.
    mbit: u64,
    mtu: usize,
    /// In percent, for each receiver.
    loss: &'static [u32],
    /// The seconds by which the last receiver starts late, and for which it hears nothing.
    late: u64,
    outage: u64,
    /// What rqcast is told in place of the link's rate, or beside it.
    steering: Steering,
}

#[derive(Clone, Copy)]
enum Steering {
    None,
    Expect,
    AutoRate,
}

const PLAIN: Race = Race {
    name: "clean",
    mib: 128,
    mbit: 200,
    mtu: ETHERNET_MTU,
    loss: &[0; 4],
    late: 0,
    outage: 0,
    steering: Steering::None,
};
const JUMBO: Race = Race { name: "jumbo", mib: 2048, mbit: 0, mtu: JUMBO_MTU, loss: &[0], ..PLAIN };
const RACES: [Race; 14] = [
    PLAIN,
    Race { name: "lossy", loss: &[0, 1, 5, 10], ..PLAIN },
    Race { name: "crowd", mib: 64, mbit: 100, loss: &[10; 16], ..PLAIN },
    Race { name: "late", loss: &[5, 5], late: 2, ..PLAIN },
    Race { name: "outage", loss: &[1, 1], outage: 2, ..PLAIN },
    Race { name: "gigabit", mib: 1024, mbit: 1000, loss: &[5, 5], ..PLAIN },
    Race { name: "unlimited", mib: 1024, mbit: 0, loss: &[0], ..PLAIN },
    JUMBO,
    Race { name: "jumbo-loss", loss: &[2], ..JUMBO },
    Race { name: "jumbo-auto", steering: Steering::AutoRate, ..JUMBO },
    Race { name: "expect", steering: Steering::Expect, ..PLAIN },
    Race {
        name: "expect-16",
        mib: 64,
        mbit: 100,
        loss: &[10; 16],
        steering: Steering::Expect,
        ..PLAIN
    },
    Race { name: "auto", mib: 256, loss: &[0, 1, 5, 10], steering: Steering::AutoRate, ..PLAIN },
    Race {
        name: "auto-1G",
        mib: 1024,
        mbit: 1000,
        loss: &[0, 0],
        steering: Steering::AutoRate,
        ..PLAIN
    },
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Tool {
    Floor,
    Rqcast,
    Uftp,
    Udpcast,
    Norm,
    Flute,
}

impl Tool {
    const ALL: [Self; 6] =
        [Self::Floor, Self::Rqcast, Self::Uftp, Self::Udpcast, Self::Norm, Self::Flute];

    fn name(self) -> &'static str {
        match self {
            Self::Floor => "floor",
            Self::Rqcast => "rqcast",
            Self::Uftp => "uftp",
            Self::Udpcast => "udpcast",
            Self::Norm => "norm",
            Self::Flute => "flute",
        }
    }

    fn is_installed(self) -> bool {
        match self {
            Self::Floor | Self::Rqcast => true,
            Self::Uftp => lan::is_installed("uftp"),
            Self::Udpcast => lan::is_installed("udp-sender"),
            Self::Norm => lan::is_installed("normCast"),
            Self::Flute => lan::is_installed("flute-sender"),
        }
    }

    fn start_receiver(self, lan: &Lan, host: usize, length: u64) -> Process {
        let out = out_of(host);
        let line = match self {
            Self::Floor => floor::receiver(&format!("{out}/payload"), length),
            Self::Rqcast => format!("rqcast recv --out {out}"),
            Self::Uftp => format!("uftpd -d -q -t -I eth0 -B 4194304 -D {out}"),
            Self::Udpcast => format!(
                "udp-receiver --file {out}/payload --interface eth0 --nosync --nokbd --no-progress"
            ),
            Self::Norm => format!("normCast id {host} recv {out} {NORM} rxsockbuffer 4194304"),
            Self::Flute => format!("flute-receiver -g 239.1.1.1 -i 10.9.0.{host} {out}"),
        };
        Process::start(lan, host, &line)
    }
}

fn main() {
    let words = support::enter();
    if floor::run_as_child(&words) {
        return;
    }
    let mut tools = pick(&Tool::ALL, |tool| tool.name(), &words);
    tools.retain(|tool| tool.is_installed());
    println!("Seconds until the last receiver has the file; median of {RUNS}");
    println!("The ratio is to the ideal, or with no rate limit to the floor's time.\n");
    print!("{:<10}", "");
    for tool in &tools {
        print!("{:>24}", tool.name());
    }
    println!();
    for race in pick(&RACES, |race| race.name, &words) {
        on_lan(race.loss.len() + 1, race.mbit, |lan| {
            sh(&format!("head -c {}M /dev/urandom > {FILE}", race.mib));
            sh(&format!("head -c 100000 /dev/zero > {LEADER}"));
            for host in SENDER..race.receivers().end {
                sh(&format!("ip -n h{host} link set eth0 mtu {}", race.mtu));
            }
            print!("{:<10}", race.name);
            let mut floor_seconds = None;
            for &&tool in &tools {
                if !race.admits(tool) {
                    print!("{:>24}", "-");
                    continue;
                }
                let seconds = race.median(lan, tool);
                print!("{:>24}", race.describe(seconds, floor_seconds));
                if tool == Tool::Floor && seconds.is_finite() {
                    floor_seconds = Some(seconds);
                }
            }
            println!();
        });
    }
}

/// Those that the words name, or all if the words name none of them.
fn pick<'a, T>(all: &'a [T], name: fn(&T) -> &'static str, words: &[String]) -> Vec<&'a T> {
    let is_named = |one: &&T| words.iter().any(|word| word == name(one));
    let named: Vec<&T> = all.iter().filter(is_named).collect();
    if named.is_empty() { all.iter().collect() } else { named }
}

fn out_of(host: usize) -> String {
    format!("{FILES}/{host}")
}

fn has_right_copy(host: usize) -> bool {
    sh(&format!("cmp -s {FILE} {}/payload || echo differs", out_of(host))).is_empty()
}

impl Race {
    fn bytes(&self) -> u64 {
        self.mib << 20
    }

    /// The floor cannot keep to a rate, and the peers are not set up for jumbo frames.
    fn admits(&self, tool: Tool) -> bool {
        match tool {
            Tool::Floor => self.mbit == 0,
            Tool::Rqcast => true,
            _ => self.mtu == ETHERNET_MTU,
        }
    }

    fn worst_loss(&self) -> u32 {
        *self.loss.iter().max().unwrap()
    }

    fn receivers(&self) -> Range<usize> {
        FIRST_RECEIVER..FIRST_RECEIVER + self.loss.len()
    }

    /// The receivers that are there when the sender starts.
    fn punctual_receivers(&self) -> Range<usize> {
        let all = self.receivers();
        if self.late > 0 { all.start..all.end - 1 } else { all }
    }

    /// A run that fails counts as endless.
    fn median(&self, lan: &Lan, tool: Tool) -> f64 {
        let mut times = Vec::new();
        let mut failures = 0;
        // Once most of the runs have failed, the median is known.
        while times.len() < RUNS && failures <= RUNS / 2 {
            let time = self.run(lan, tool);
            failures += usize::from(time.is_none());
            times.push(time.unwrap_or(f64::INFINITY));
        }
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    }

    fn describe(&self, seconds: f64, floor_seconds: Option<f64>) -> String {
        let bytes = self.bytes();
        if seconds.is_infinite() {
            return "unfinished".into();
        }
        if self.mbit == 0 {
            let speed = format!("{seconds:.1} s {:.0} MB/s", bytes as f64 / seconds / 1e6);
            return match floor_seconds {
                Some(floor) => format!("{speed} {:.2}x", seconds / floor),
                None => speed,
            };
        }
        let ideal = ideal(bytes, self.mbit, self.worst_loss()) + self.outage as f64;
        format!("{seconds:.1} s {:.3}x", seconds / ideal)
    }

    /// The sender's command line. The peers are told the rate, the receivers and the loss in advance.
    fn sender(&self, tool: Tool) -> String {
        let mbit = self.mbit;
        let is_limited = mbit > 0;
        let kbit = if is_limited { mbit * PEER_KBIT_PER_MBIT } else { UNLIMITED_KBIT };
        match tool {
            Tool::Floor => floor::sender(FILE, self.mtu),
            Tool::Rqcast => match self.steering {
                Steering::None if is_limited => format!("rqcast send --rate {mbit}M {FILE}"),
                Steering::None => format!("rqcast send --rate max {FILE}"),
                Steering::Expect => {
                    format!("rqcast send --rate {mbit}M --expect {} {FILE}", self.loss.len())
                }
                Steering::AutoRate => format!("rqcast send --rate auto {FILE}"),
            },
            Tool::Uftp => {
                let hosts: Vec<_> =
                    self.punctual_receivers().map(|host| format!("10.9.0.{host}")).collect();
                let hosts = hosts.join(",");
                let rate = if is_limited { kbit.to_string() } else { "-1".into() };
                format!(
                    "uftp -I eth0 -H {hosts} -R {rate} -b 1420 -B 4194304 -s 50 -r 0.01:0.01:1 {FILE}"
                )
            }
            Tool::Udpcast => {
                let receivers = self.punctual_receivers().len();
                let limit =
                    if is_limited { format!("--max-bitrate {mbit}m") } else { String::new() };
                format!(
                    "udp-sender --file {FILE} --interface eth0 --full-duplex --nokbd --no-progress \
                     --min-receivers {receivers} --mcast-data-address 239.1.1.1 \
                     --rexmit-hello-interval 50 {limit}"
                )
            }
            Tool::Norm => format!(
                "normCast id 1 send {LEADER},{FILE} {NORM} rate {kbit}000 segment 1420 block 200 \
                 parity 48 txsockbuffer 4194304"
            ),
            Tool::Flute => {
                // It gets enough repair for the worst loss, and 3% more.
                let symbols_per_source_symbol = 103.0 / f64::from(100 - self.worst_loss());
                let parity = (4096.0 * (symbols_per_source_symbol - 1.0)) as u32;
                format!(
                    "flute-sender -d 239.1.1.1 -b {kbit} --fec raptorq --source-block-length 4096 \
                     --parity-symbols {parity} --max-transfer-count 100 {FILE}"
                )
            }
        }
    }

    /// The seconds until every receiver has the file, unless one never gets a right copy.
    fn run(&self, lan: &Lan, tool: Tool) -> Option<f64> {
        let last = self.receivers().end - 1;
        for host in self.receivers() {
            lan.set_loss(host, 0);
            sh(&format!("rm -rf {0}; mkdir {0}", out_of(host)));
        }
        let mut running = Vec::new();
        for host in self.punctual_receivers() {
            running.push(tool.start_receiver(lan, host, self.bytes()));
        }
        sleep(RECEIVER_STARTUP);
        let mut start = Instant::now();
        running.push(Process::start(lan, SENDER, &self.sender(tool)));
        sleep(LOSS_DELAY);
        for (host, &loss) in self.receivers().zip(self.loss) {
            lan.set_loss(host, loss);
        }
        if self.late > 0 {
            sleep(Duration::from_secs(self.late).saturating_sub(start.elapsed()));
            start = Instant::now();
            running.push(tool.start_receiver(lan, last, self.bytes()));
        }
        if self.outage > 0 {
            sleep(OUTAGE_DELAY);
            lan.set_loss(last, 100);
            sleep(Duration::from_secs(self.outage));
            lan.set_loss(last, self.loss[last - FIRST_RECEIVER]);
        }
        for host in self.receivers() {
            while !self.has_arrived(tool, host) {
                if start.elapsed() > PATIENCE {
                    return None;
                }
                sleep(POLL_INTERVAL);
            }
        }
        let seconds = start.elapsed().as_secs_f64();
        drop(running);
        let is_right = tool == Tool::Floor || self.receivers().all(has_right_copy);
        is_right.then_some(seconds)
    }

    fn has_arrived(&self, tool: Tool, host: usize) -> bool {
        if tool == Tool::Norm {
            // It gives a file its name before it is complete.
            let log = fs::read_to_string(log_of(host)).unwrap_or_default();
            return log.lines().any(|line| line.contains("completed") && line.contains("payload"));
        }
        let file = fs::metadata(format!("{}/payload", out_of(host)));
        file.is_ok_and(|file| file.len() == self.bytes())
    }
}
