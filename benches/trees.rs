//! Bytes and time for the updates of a real tree, beside rsync, for 1, 4 and 16 hosts.
//!
//! `cargo bench --bench trees -- DIRECTORY [HOSTS…]` works on copies of the directory, in memory: it needs room for
//! one for each host, and two more. It also needs `unshare`, `ip`, `tc`, `nft` and `rsync`.

mod support;

use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{
    FILES, Lan, POLL_INTERVAL, Process, RECEIVER_STARTUP, bytes_from_sender, log_of, on_lan, sh,
};

const RUNS: usize = 3;
const USUAL_HOSTS: [usize; 3] = [1, 4, 16];
/// The rate of the sender's port.
const MBIT: u64 = 1000;
const PATIENCE: Duration = Duration::from_secs(120);
const SENDER: usize = 1;

/// Each is a script that runs in the sender's copy of the tree.
const CHANGES: [(&str, &str); 4] = [
    ("unchanged", "true"),
    ("all times", "find . -exec touch -h {} +"),
    ("renamed", r#"mv "$(du -s -- */ | sort -n | tail -n 1 | cut -f 2)" renamed"#),
    (
        "1% edited",
        r#"find . -type f | sort | awk 'NR % 100 == 0' | while read -r file; do echo edited >> "$file"; done"#,
    ),
];

#[derive(Clone, Copy)]
enum Tool {
    Rqcast,
    /// The sender pushes to every host's daemon at once.
    Rsync,
}

impl Tool {
    fn start_receiver(self, lan: &Lan, host: usize) -> Process {
        let line = match self {
            Self::Rqcast => format!("rqcast recv --out {FILES}/{host}"),
            Self::Rsync => {
                // Without a `uid`, a daemon that is root would turn into a user that the namespace lacks.
                let config = format!(
                    "use chroot = no\nreverse lookup = no\nmunge symlinks = no\n[out]\npath = {FILES}/{host}\nread only = no\n"
                );
                std::fs::write(format!("{FILES}/{host}.conf"), config).unwrap();
                format!(
                    "unshare --map-user 1 --map-group 1 rsync --daemon --no-detach --port 8730 --config {FILES}/{host}.conf"
                )
            }
        };
        Process::start(lan, host, &line)
    }

    fn start_senders(self, lan: &Lan, hosts: &[usize]) -> Vec<Process> {
        let push = |host| format!("rsync -rlpt {FILES}/tree rsync://10.9.0.{host}:8730/out");
        let lines = match self {
            Self::Rqcast => {
                vec![format!("rqcast send --rate auto --expect {} {FILES}/tree", hosts.len())]
            }
            Self::Rsync => hosts.iter().map(push).collect(),
        };
        lines.iter().map(|line| Process::start(lan, SENDER, line)).collect()
    }

    /// Updates copies that `cp` has made, and returns the bytes that the sender has sent and the seconds.
    fn update(self, lan: &Lan, hosts: &[usize]) -> (f64, f64) {
        for host in hosts {
            sh(&format!("cd {FILES}; rm -rf {host}; mkdir {host}; cp -a old {host}/tree"));
        }
        let _receivers: Vec<Process> =
            hosts.iter().map(|&host| self.start_receiver(lan, host)).collect();
        sleep(RECEIVER_STARTUP);
        let (bytes_before, start) = (bytes_from_sender(), Instant::now());
        for mut sender in self.start_senders(lan, hosts) {
            while sender.0.try_wait().unwrap().is_none() {
                assert!(start.elapsed() < PATIENCE, "the update does not end");
                sleep(POLL_INTERVAL);
            }
            let log = || std::fs::read_to_string(log_of(SENDER)).unwrap();
            assert!(sender.0.wait().unwrap().success(), "{}", log());
        }
        let figures = (bytes_from_sender() - bytes_before, start.elapsed().as_secs_f64());
        for host in hosts {
            let differences = sh(&format!("rsync -rlpc --dry-run -i {FILES}/tree {FILES}/{host}"));
            assert_eq!(differences, "", "host {host}");
        }
        figures
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<f64> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn main() {
    let words = support::enter();
    let Some((directory, counts)) = words.split_first() else {
        return println!("Name a tree: cargo bench --bench trees -- DIRECTORY [HOSTS…]");
    };
    let counts: Vec<usize> = counts.iter().map(|count| count.parse().unwrap()).collect();
    println!("What the sender sends, and the time until it has exited; median of {RUNS}\n");
    println!("{:<6}{:<12}{:>22}{:>22}", "hosts", "change", "rqcast", "rsync");
    for &count in if counts.is_empty() { &USUAL_HOSTS[..] } else { &counts } {
        on_lan(count + 1, MBIT, |lan| {
            let hosts: Vec<usize> = (SENDER + 1..).take(count).collect();
            sh(&format!("cp -R --preserve=mode,timestamps '{directory}' {FILES}/old"));
            for (name, script) in CHANGES {
                sh(&format!("cd {FILES}; rm -rf tree; cp -a old tree; cd tree; {script}"));
                print!("{count:<6}{name:<12}");
                for tool in [Tool::Rqcast, Tool::Rsync] {
                    let runs: Vec<_> = (0..RUNS).map(|_| tool.update(lan, &hosts)).collect();
                    let megabytes = median(runs.iter().map(|(bytes, _)| bytes / 1e6));
                    let seconds = median(runs.iter().map(|&(_, seconds)| seconds));
                    print!("{:>22}", format!("{megabytes:.2} MB, {seconds:.2} s"));
                }
                println!();
            }
        });
    }
}
