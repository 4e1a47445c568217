//! Hosts that connect, a slow host beside a group, and a relay, on a LAN of namespaces.
//!
//! `cargo bench --bench reach -- WORD…` runs only the parts that the words name: `ports`, `held`,
//! `snooping`, `http` and `relay`. It needs `unshare`, `ip`, `tc`, `nft` and `ethtool`. The peers are
//! `curl` with Python's HTTP server, and `uftpproxyd`.

mod support;

use std::fs;
use std::ops::RangeInclusive;
use std::thread::sleep;
use std::time::{Duration, Instant};

use support::{
    FILES, Lan, POLL_INTERVAL, Process, RECEIVER_STARTUP, bytes_from_sender, ideal, lan, log_of,
    on_lan, sh,
};

const PATIENCE: Duration = Duration::from_secs(60);
const MIB: u64 = 1 << 20;

const SENDER: usize = 1;
const SEND: &str = "rqcast send --listen 0.0.0.0:4002 --rate auto";
const CONNECT: &str = "--connect 10.9.0.1";
const CONNECT_OR_JOIN: &str = "--connect 10.9.0.1 --group 239.1.1.1";

/// In the relay's race, the sender's site has UFTP's server proxy, and the other site has the rest.
const SERVER_PROXY: usize = 2;
const GATEWAY: usize = 3;
const BEHIND_GATEWAY: RangeInclusive<usize> = 4..=5;

fn main() {
    let words = support::enter();
    let is_wanted = |part: &str| words.is_empty() || words.iter().any(|word| word == part);
    if is_wanted("ports") {
        on_lan(3, 0, without_multicast);
    }
    if is_wanted("held") {
        on_lan(2, 0, held_already);
    }
    if is_wanted("snooping") {
        on_lan(4, 0, one_slow_port);
    }
    if is_wanted("http") {
        on_lan(9, 200, beside_http);
    }
    if is_wanted("relay") {
        on_lan(5, 100, beside_uftp_proxy);
    }
}

fn make_payload(bytes: u64) {
    sh(&format!("head -c {bytes} /dev/urandom > {FILES}/payload"));
}

fn copy_at(host: usize) -> String {
    format!("{FILES}/{host}/payload")
}

/// Returns the ideal seconds for so many bytes through that port.
fn limit_port(lan: &Lan, host: usize, mbit: u64, loss_percent: u32, bytes: u64) -> f64 {
    lan.set_loss(host, loss_percent);
    sh(&format!("tc qdisc add dev port{host} root tbf rate {mbit}mbit burst 32k latency 20ms"));
    ideal(bytes, mbit, loss_percent)
}

fn start_receivers(lan: &Lan, hosts: RangeInclusive<usize>, flags: &str) -> Vec<Process> {
    let start =
        |host| Process::start(lan, host, &format!("rqcast recv --out {FILES}/{host} {flags}"));
    let receivers = hosts.map(start).collect();
    sleep(RECEIVER_STARTUP);
    receivers
}

fn start_sender(lan: &Lan, flags: &str) -> Process {
    Process::start(lan, SENDER, &format!("{SEND} {flags} {FILES}/payload"))
}

/// Returns for each host the seconds from now until the condition holds of it.
fn times_until(hosts: RangeInclusive<usize>, condition: impl Fn(usize) -> bool) -> Vec<f64> {
    let start = Instant::now();
    let mut times: Vec<(usize, Option<f64>)> = hosts.map(|host| (host, None)).collect();
    while times.iter().any(|(_, time)| time.is_none()) {
        assert!(start.elapsed() < PATIENCE, "{}", fs::read_to_string(log_of(SENDER)).unwrap());
        sleep(POLL_INTERVAL);
        for (host, time) in &mut times {
            *time = time.or_else(|| condition(*host).then(|| start.elapsed().as_secs_f64()));
        }
    }
    times.into_iter().filter_map(|(_, time)| time).collect()
}

/// Returns for each host the seconds until it has the file, which is then checked and removed.
fn delivery_times(hosts: RangeInclusive<usize>) -> Vec<f64> {
    let length = |path: &str| fs::metadata(path).map_or(0, |found| found.len());
    let bytes = length(&format!("{FILES}/payload"));
    let times = times_until(hosts.clone(), |host| length(&copy_at(host)) == bytes);
    for host in hosts {
        sh(&format!("cmp {FILES}/payload {0}; rm {0}", copy_at(host)));
    }
    times
}

fn longest(times: Vec<f64>) -> f64 {
    times.into_iter().fold(0.0, f64::max)
}

fn over_ideals(times: Vec<f64>, ideals: &[f64]) -> String {
    let ratios = times.iter().zip(ideals).map(|(time, ideal)| format!("{:.3}", time / ideal));
    ratios.collect::<Vec<_>>().join(", ")
}

fn without_multicast(lan: &Lan) {
    let bytes = 48 * MIB;
    make_payload(bytes);
    let ideals = [limit_port(lan, 2, 120, 3, bytes), limit_port(lan, 3, 15, 0, bytes)];
    sh("bridge link set dev port2 mcast_flood off; bridge link set dev port3 mcast_flood off");
    let _receivers = start_receivers(lan, 2..=3, CONNECT_OR_JOIN);
    let _sender = start_sender(lan, "--expect 2");
    let has_connected = |host| fs::read_to_string(log_of(host)).unwrap().contains("by unicast");
    let fallback = times_until(2..=2, has_connected)[0];
    println!(
        "no multicast, 120M with 3% loss and 15M: unicast after {fallback:.1} s, then {} of the ideals",
        over_ideals(delivery_times(2..=3), &ideals)
    );
}

fn held_already(lan: &Lan) {
    let bytes = 20_000_000;
    make_payload(bytes);
    sh(&format!(
        "mkdir {FILES}/2; cp -a {FILES}/payload {FILES}/2; bridge link set dev port2 mcast_flood off"
    ));
    let _receiver = start_receivers(lan, 2..=2, CONNECT);
    assert!(start_sender(lan, "--expect 1 --duration 30s").0.wait().unwrap().success());
    let heard = sh("ip netns exec h2 cat /sys/class/net/eth0/statistics/rx_bytes");
    let share = heard.trim().parse::<f64>().unwrap() / bytes as f64;
    println!("a host that has the file is sent {:.2}% of it", 100.0 * share);
}

fn one_slow_port(lan: &Lan) {
    let bytes = 64 * MIB;
    make_payload(bytes);
    let ideals =
        [(2, 200), (3, 200), (4, 12)].map(|(host, mbit)| limit_port(lan, host, mbit, 0, bytes));
    // With fast leave and no flooding, a port gets a group's packets only while its host is a member.
    sh("ip link set switch type bridge mcast_query_response_interval 10
        ip link set switch type bridge mcast_snooping 1 mcast_querier 1; sleep 1
        for port in 2 3 4; do bridge link set dev port$port fastleave on mcast_flood off; done");
    let _receivers = start_receivers(lan, 2..=4, CONNECT_OR_JOIN);
    let _sender = start_sender(lan, "--min-rate 100M --expect 3");
    println!(
        "a snooping switch, 200M, 200M and 12M: {} of the ideals",
        over_ideals(delivery_times(2..=4), &ideals)
    );
}

fn beside_http(lan: &Lan) {
    const HOSTS: RangeInclusive<usize> = 2..=9;
    make_payload(32 * MIB);
    for (way, flags) in [("--connect", CONNECT), ("multicast", "")] {
        let receivers = start_receivers(lan, HOSTS, flags);
        let before = bytes_from_sender();
        let sender = start_sender(lan, "--expect 8");
        let time = longest(delivery_times(HOSTS));
        let megabytes = (bytes_from_sender() - before) / 1e6;
        println!("32 MiB to 8 hosts at 200M, by {way}: {time:.1} s, {megabytes:.0} MB");
        drop((sender, receivers));
        sh(&format!("rm -rf {FILES}/?/.rqcast"));
    }
    if lan::is_installed("curl") && lan::is_installed("python3") {
        let _server = Process::start(lan, SENDER, &format!("python3 -m http.server -d {FILES} 80"));
        sleep(2 * RECEIVER_STARTUP);
        let before = bytes_from_sender();
        let fetch =
            |host| format!("curl -s --noproxy * -o {} http://10.9.0.1/payload", copy_at(host));
        let _clients: Vec<_> = HOSTS.map(|host| Process::start(lan, host, &fetch(host))).collect();
        let time = longest(delivery_times(HOSTS));
        let megabytes = (bytes_from_sender() - before) / 1e6;
        println!("32 MiB to 8 hosts at 200M, by HTTP: {time:.1} s, {megabytes:.0} MB");
    }
}

fn beside_uftp_proxy(lan: &Lan) {
    let bytes = 32 * MIB;
    make_payload(bytes);
    for host in BEHIND_GATEWAY {
        lan.set_loss(host, 4);
    }
    // No multicast crosses between the sites.
    sh("nft 'add chain bridge lan sites { type filter hook forward priority -1; }
         add rule bridge lan sites iifname { port1, port2 } oifname { port3, port4, port5 } ip daddr 224.0.0.0/4 drop
         add rule bridge lan sites oifname { port1, port2 } iifname { port3, port4, port5 } ip daddr 224.0.0.0/4 drop'");
    let race = |name: &str, start_sender: &dyn Fn() -> Process| {
        let crossed = || {
            sh("ip netns exec h3 cat /sys/class/net/eth0/statistics/rx_bytes")
                .trim()
                .parse::<f64>()
                .unwrap()
        };
        let before = crossed();
        let _sender = start_sender();
        let time = longest(delivery_times(BEHIND_GATEWAY));
        let share = (crossed() - before) / bytes as f64;
        println!(
            "32 MiB at 100M to 2 hosts with 4% loss, by {name}: {time:.1} s, {share:.3} times the file crosses"
        );
    };

    let relay = Process::start(lan, GATEWAY, &format!("rqcast relay {CONNECT} --group 239.2.2.2"));
    let receivers = start_receivers(lan, BEHIND_GATEWAY, "--group 239.2.2.2");
    race("the relay", &|| start_sender(lan, "--expect 2"));
    drop((relay, receivers));

    if lan::is_installed("uftpproxyd") {
        let common = "-d -I eth0 -B 4194304";
        let _proxies = [(SERVER_PROXY, "-s 10.9.0.3"), (GATEWAY, "-c")].map(|(host, role)| {
            Process::start(lan, host, &format!("uftpproxyd {role} {common} -O eth0"))
        });
        let _clients: Vec<_> = BEHIND_GATEWAY
            .map(|host| {
                Process::start(lan, host, &format!("uftpd -q -t {common} -D {FILES}/{host}"))
            })
            .collect();
        sleep(4 * RECEIVER_STARTUP);
        let flags = "-I eth0 -R 96500 -b 1420 -B 4194304 -s 50 -r 0.01:0.01:1";
        race("UFTP's proxies", &|| {
            Process::start(lan, SENDER, &format!("uftp {flags} {FILES}/payload"))
        });
    }
}
