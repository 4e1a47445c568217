//! Seeded combinations of the features, with loss and with restarts of either end.
//!
//! `RQCAST_SEEDS=100..200` runs other seeds.

use std::ops::Range;

use fastrand::Rng;

use crate::lan::Lan;
use crate::support::{PROGRAM, Place, Process, has, isolated, random_bytes, wait_until};

const SEEDS: Range<u64> = 0..4;

const SENDER: usize = 1;
const RELAY: usize = 2;
const HOSTS: [usize; 2] = [3, 4];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Way {
    Group,
    Connected,
    Relayed,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Restart {
    Nobody,
    Sender,
    Receiver,
    Relay,
}

#[derive(Debug)]
struct Combination {
    seed: u64,
    is_signed: bool,
    is_sealed: bool,
    is_compressed: bool,
    is_listed: bool,
    /// This is `--mirror`, `--atomic` or nothing.
    power: &'static str,
    ways: [Way; 2],
    loss_percent: u32,
    restart: Restart,
}

impl Combination {
    fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let power = rng.choice(["", "--mirror", "--atomic"]).unwrap();
        Self {
            seed,
            is_signed: rng.bool() || !power.is_empty(),
            is_sealed: rng.bool(),
            is_compressed: rng.bool(),
            is_listed: rng.bool(),
            power,
            ways: HOSTS.map(|_| rng.choice([Way::Group, Way::Connected, Way::Relayed]).unwrap()),
            loss_percent: rng.choice([0, 3, 15]).unwrap(),
            restart: rng
                .choice([Restart::Nobody, Restart::Sender, Restart::Receiver, Restart::Relay])
                .unwrap(),
        }
    }

    fn send(&self) -> String {
        let hosts = if self.is_listed { "--hosts pc3,pc4" } else { "--expect 2" };
        let flags = chosen([
            (self.is_signed, "--sign-key key.key"),
            (self.is_sealed, "--secret lab.secret"),
            (self.is_compressed, "--compress"),
        ]);
        format!("send --listen 0.0.0.0:4002 --rate 40M {hosts} {flags} {}/tree", self.seed)
    }

    fn receive(&self, index: usize) -> String {
        let way = match self.ways[index] {
            Way::Group => "--group 239.1.1.1",
            Way::Connected => "--connect 10.9.0.1",
            Way::Relayed => "--group 239.2.2.2",
        };
        let flags =
            chosen([(self.is_signed, "--trust key.pub"), (self.is_sealed, "--secret lab.secret")]);
        let (host, out) = (HOSTS[index], self.out(index));
        format!("recv {way} {flags} {} --host-name pc{host} --out {out}", self.power)
    }

    fn out(&self, index: usize) -> String {
        format!("{}/{index}", self.seed)
    }

    /// The second release has a changed, a renamed and a new file, and lacks one.
    fn write_release(&self, place: &Place, is_second: bool) {
        let tree = format!("{}/tree", self.seed);
        let mut large = random_bytes(self.seed, 1_500_000);
        large.extend(b"These words shrink well. ".repeat(40_000));
        if is_second {
            large.splice(700_000..700_000, random_bytes(!self.seed, 600_000));
            place.sh(&format!("cd {tree}; rm small/0; mv small/1 moved; ln -s large link"));
        } else {
            for number in 0..40 {
                place.write(format!("{tree}/small/{number}"), random_bytes(number, 3000));
            }
        }
        place.write(format!("{tree}/large"), large);
    }

    fn run(&self, place: &Place, lan: &Lan) {
        let start = |host, arguments: &str| place.spawn(lan.command(host, PROGRAM), arguments);
        let start_relay = || start(RELAY, "relay --connect 10.9.0.1 --group 239.2.2.2");
        let start_receiver = |index: usize| start(HOSTS[index], &self.receive(index));
        for host in HOSTS {
            lan.set_loss(host, self.loss_percent);
        }
        let mut relay = start_relay();
        let mut receivers = [0, 1].map(start_receiver);
        for is_second in [false, true] {
            self.write_release(place, is_second);
            let heard_before = runs_heard(&receivers[0]);
            let mut sender = start(SENDER, &self.send());
            wait_until("the first packet", || runs_heard(&receivers[0]) > heard_before);
            match self.restart {
                Restart::Nobody => {}
                Restart::Sender => restart(&mut sender, || start(SENDER, &self.send())),
                Restart::Receiver => restart(&mut receivers[0], || start_receiver(0)),
                Restart::Relay => restart(&mut relay, start_relay),
            }
            sender.exits(0);
            self.compare_trees(place, is_second);
        }
    }

    fn compare_trees(&self, place: &Place, is_second: bool) {
        for index in 0..HOSTS.len() {
            let (source, copy) =
                (format!("{}/tree", self.seed), format!("{}/tree", self.out(index)));
            let differences =
                place.sh(&format!("diff -r --no-dereference {source} {copy} || true"));
            let expected = if is_second && self.power.is_empty() {
                format!("Only in {copy}/small: 0\nOnly in {copy}/small: 1\n")
            } else {
                String::new()
            };
            assert_eq!(differences, expected);
        }
    }
}

fn chosen<const N: usize>(flags: [(bool, &str); N]) -> String {
    let flags = flags.into_iter().filter_map(|(is_on, flag)| is_on.then_some(flag));
    flags.collect::<Vec<_>>().join(" ")
}

fn runs_heard(receiver: &Process) -> usize {
    receiver.log().matches("heard the sender").count()
}

/// Kills the process with no warning, and then starts another.
fn restart(process: &mut Process, start: impl FnOnce() -> Process) {
    process.child.kill().unwrap();
    process.child.wait().unwrap();
    *process = start();
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RQCAST_SEEDS") else { return SEEDS };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_host_ends_with_the_senders_tree() {
    if !has(&["nft", "ethtool"]) {
        return;
    }
    isolated(|place| {
        let lan = Lan::new(4);
        place.sh("$RQCAST keygen key; $RQCAST keygen --secret lab");
        for combination in seeds().map(Combination::draw) {
            println!("{combination:?}");
            combination.run(place, &lan);
        }
    });
}
