//! Delivery time over a LAN of namespaces, beside whichever of UFTP, udpcast, NORM and flute are
//! installed.
//!
//! `cargo bench --bench lan -- WORD…` runs only the races and the tools that the words name.
//! It needs `unshare`, `ip`, `tc`, `nft` and `ethtool`, and 4 GiB of memory for the files.

mod support;

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{Lan, Process, ideal, lan, log_of, on_lan, sh};

const RUNS: usize = 3;
const PATIENCE: Duration = Duration::from_secs(30);
const FILE: &str = "/run/files/payload";
/// normCast gives up on a large file unless a small one goes before it.
const LEADER: &str = "/run/files/leader";
const NORM: &str = "addr 239.1.1.1/6003 interface eth0 buffer 67108864";

struct Race {
    name: &'static str,
    mib: u64,
    /// The link's rate; 0 for none.
    mbit: u64,
    /// In percent, for each receiver.
    loss: &'static [u32],
    /// The seconds by which the last receiver starts late, and for which it hears nothing.
    late: u64,
    outage: u64,
}

const PLAIN: Race = Race { name: "clean", mib: 128, mbit: 200, loss: &[0; 4], late: 0, outage: 0 };
const RACES: [Race; 7] = [
    PLAIN,
    Race { name: "lossy", loss: &[0, 1, 5, 10], ..PLAIN },
    Race { name: "crowd", mib: 64, mbit: 100, loss: &[10; 16], ..PLAIN },
    Race { name: "late", loss: &[5, 5], late: 2, ..PLAIN },
    Race { name: "outage", loss: &[1, 1], outage: 2, ..PLAIN },
    Race { name: "gigabit", mib: 1024, mbit: 1000, loss: &[5, 5], ..PLAIN },
    Race { name: "unlimited", mib: 1024, mbit: 0, loss: &[0], ..PLAIN },
];

/// Each tool's name and its sending program.
const TOOLS: [(&str, &str); 5] = [
    ("rqcast", ""),
    ("uftp", "uftp"),
    ("udpcast", "udp-sender"),
    ("norm", "normCast"),
    ("flute", "flute-sender"),
];

fn main() {
    let words = support::enter();
    let picks = |name: &str, all: &[&str]| {
        words.iter().any(|word| word == name) || !words.iter().any(|word| all.contains(&&**word))
    };
    let is_there = |program: &str| program.is_empty() || lan::is_installed(program);
    let tools = TOOLS
        .iter()
        .filter(|tool| is_there(tool.1) && picks(tool.0, &TOOLS.map(|tool| tool.0)))
        .map(|tool| tool.0);
    println!(
        "Seconds until the last receiver has the file, and that over the ideal; median of {RUNS}\n"
    );
    println!("{:<10}{}", "", tools.clone().map(|tool| format!("{tool:>18}")).collect::<String>());
    for race in RACES.iter().filter(|race| picks(race.name, &RACES.map(|race| race.name))) {
        on_lan(race.loss.len() + 1, race.mbit, |lan| {
            sh(&format!("head -c {}M /dev/urandom > {FILE}", race.mib));
            sh(&format!("head -c 100000 /dev/zero > {LEADER}"));
            print!("{:<10}", race.name);
            for tool in tools.clone() {
                print!("{:>18}", race.describe(race.median(lan, tool)));
            }
            println!();
        });
    }
}

impl Race {
    fn worst_loss(&self) -> u32 {
        *self.loss.iter().max().unwrap()
    }

    fn median(&self, lan: &Lan, tool: &str) -> f64 {
        let mut times: Vec<f64> = Vec::new();
        // Two failures decide it.
        while times.len() < RUNS
            && times.iter().filter(|time| time.is_infinite()).count() <= RUNS / 2
        {
            times.push(self.run(lan, tool).unwrap_or(f64::INFINITY));
        }
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    }

    fn describe(&self, seconds: f64) -> String {
        let bytes = self.mib << 20;
        let ideal = ideal(bytes, self.mbit, self.worst_loss()) + self.outage as f64;
        match self.mbit {
            _ if seconds.is_infinite() => "unfinished".into(),
            0 => format!("{seconds:.1} s {:.0} MB/s", bytes as f64 / seconds / 1e6),
            _ => format!("{seconds:.1} s {:.3}x", seconds / ideal),
        }
    }

    /// The peers are told the rate, the receivers and the loss in advance.
    fn sender(&self, tool: &str) -> String {
        let (kbit, present) = (self.mbit * 965, self.loss.len() - usize::from(self.late > 0));
        let or = |limited: String, unlimited: &str| {
            if self.mbit > 0 { limited } else { unlimited.into() }
        };
        match tool {
            "rqcast" => {
                format!("rqcast send --rate {} {FILE}", or(format!("{}M", self.mbit), "max"))
            }
            "uftp" => {
                let hosts = (2..2 + present)
                    .map(|host| format!("10.9.0.{host}"))
                    .collect::<Vec<_>>()
                    .join(",");
                format!(
                    "uftp -I eth0 -H {hosts} -R {} -b 1420 -B 4194304 -s 50 -r 0.01:0.01:1 {FILE}",
                    or(kbit.to_string(), "-1")
                )
            }
            "udpcast" => format!(
                "udp-sender --file {FILE} --interface eth0 --full-duplex --nokbd --no-progress --min-receivers {present} \
                 --mcast-data-address 239.1.1.1 --rexmit-hello-interval 50 {}",
                or(format!("--max-bitrate {}m", self.mbit), "")
            ),
            "norm" => format!(
                "normCast id 1 send {LEADER},{FILE} {NORM} rate {}000 segment 1420 block 200 parity 48 txsockbuffer 4194304",
                or(kbit.to_string(), "4000000")
            ),
            _ => {
                let kbit = or(kbit.to_string(), "4000000");
                let parity = (4096.0 * (103.0 / f64::from(100 - self.worst_loss()) - 1.0)) as u32;
                format!(
                    "flute-sender -d 239.1.1.1 -b {kbit} --fec raptorq --source-block-length 4096 --parity-symbols {parity} --max-transfer-count 100 {FILE}"
                )
            }
        }
    }

    fn run(&self, lan: &Lan, tool: &str) -> Option<f64> {
        let hosts = 2..2 + self.loss.len();
        let (last, out) = (hosts.end - 1, |host| format!("/run/files/{host}"));
        let receiver = |host| match tool {
            "rqcast" => format!("rqcast recv --out {}", out(host)),
            "uftp" => format!("uftpd -d -q -t -I eth0 -B 4194304 -D {}", out(host)),
            "udpcast" => format!(
                "udp-receiver --file {}/payload --interface eth0 --nosync --nokbd --no-progress",
                out(host)
            ),
            "norm" => format!("normCast id {host} recv {} {NORM} rxsockbuffer 4194304", out(host)),
            _ => format!("flute-receiver -g 239.1.1.1 -i 10.9.0.{host} {}", out(host)),
        };
        for host in hosts.clone() {
            lan.set_loss(host, 0);
            sh(&format!("rm -rf {0}; mkdir {0}", out(host)));
        }
        let early = hosts.clone().filter(|&host| host < last || self.late == 0);
        let mut running: Vec<Process> =
            early.map(|host| Process::start(lan, host, &receiver(host))).collect();
        sleep(Duration::from_millis(500));
        let mut start = Instant::now();
        running.push(Process::start(lan, 1, &self.sender(tool)));
        // Loss starts a moment later, which spares the peers' handshakes.
        sleep(Duration::from_millis(200));
        hosts.clone().zip(self.loss).for_each(|(host, &loss)| lan.set_loss(host, loss));
        if self.late > 0 {
            sleep(Duration::from_secs(self.late).saturating_sub(start.elapsed()));
            start = Instant::now();
            running.push(Process::start(lan, last, &receiver(last)));
        }
        if self.outage > 0 {
            sleep(Duration::from_secs(1));
            lan.set_loss(last, 100);
            sleep(Duration::from_secs(self.outage));
            lan.set_loss(last, self.loss[last - 2]);
        }
        for host in hosts.clone() {
            while !self.has_arrived(tool, host) {
                PATIENCE.checked_sub(start.elapsed())?;
                sleep(Duration::from_millis(5));
            }
        }
        let seconds = start.elapsed().as_secs_f64();
        drop(running);
        let is_right =
            |host| sh(&format!("cmp -s {FILE} {}/payload || echo differs", out(host))).is_empty();
        hosts.into_iter().all(is_right).then_some(seconds)
    }

    fn has_arrived(&self, tool: &str, host: usize) -> bool {
        if tool == "norm" {
            // It gives a file its name before it is whole.
            let log = fs::read_to_string(log_of(host)).unwrap_or_default();
            return log.lines().any(|line| line.contains("completed") && line.contains("payload"));
        }
        let file = fs::metadata(format!("/run/files/{host}/payload"));
        file.is_ok_and(|file| file.len() == self.mib << 20)
    }
}
