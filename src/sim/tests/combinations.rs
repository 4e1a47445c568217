//! Seeded combinations of the features, with loss and with restarts. The trees are on disk, and the
//! source and the sinks are the real ones.
//!
//! Each host ends with the right tree, or the sender names it. `RQCAST_SEEDS=100..200` runs other seeds.

use std::collections::BTreeMap;
use std::fs;
use std::num::NonZeroU32;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;

use super::channels::listening;
use super::{auto, fixed, random_bytes, seconds};
use crate::auth::{KeyPair, Secret, SigningKey, Trust};
use crate::base::time::Now;
use crate::event::HostState;
use crate::proto::receiver::Policy;
use crate::proto::sender::{HostList, Patience, Settings};
use crate::sim::lan::Lan;
use crate::sim::path::{Circumstances, Reach};
use crate::sim::receiver::SimulatedReceiver;
use crate::sink::{BasisSearch, DirectorySink, Powers, Rules, Store};
use crate::wire::{Patterns, Tsi};

const SEEDS: Range<u64> = 0..12;
const HOSTS: usize = 3;
const KEY_SEED: [u8; 32] = [3; 32];
/// The host with a limit refuses the tree's large file, and takes the others.
const SIZE_LIMIT: u64 = 500_000;
/// A release takes a second or two. The rest is for waiting out a restart.
const TIME_LIMIT: f64 = 60.0;

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Debug, Clone, Copy)]
enum Restart {
    Sender,
    Receiver(usize),
    Relay,
}

#[derive(Debug)]
struct Combination {
    seed: u64,
    is_signed: bool,
    is_sealed: bool,
    is_compressed: bool,
    is_listed: bool,
    has_auto_rate: bool,
    powers: Powers,
    reaches: [Reach; HOSTS],
    loss: f64,
    /// This host has [`SIZE_LIMIT`].
    limited_host: Option<usize>,
    /// Each release has these, each so many seconds after the one before.
    restarts: Vec<(f64, Restart)>,
}

impl Combination {
    fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mirror = Powers { mirrors: true, ..Powers::NONE };
        let atomic = Powers { kept_releases: NonZeroU32::new(2), ..mirror };
        let powers = rng.choice([Powers::NONE, mirror, atomic]).unwrap();
        let reaches = [
            Reach::Group,
            Reach::Dialling,
            Reach::Both { multicast_arrives: true },
            Reach::Both { multicast_arrives: false },
            Reach::BehindRelay,
        ];
        let restart = |rng: &mut Rng| {
            let kinds = [Restart::Sender, Restart::Receiver(rng.usize(..HOSTS)), Restart::Relay];
            (rng.f64(), rng.choice(kinds).unwrap())
        };
        Self {
            seed,
            is_signed: rng.bool() || powers.are_any(),
            is_sealed: rng.bool(),
            is_compressed: rng.bool(),
            is_listed: rng.bool(),
            has_auto_rate: rng.bool(),
            powers,
            reaches: std::array::from_fn(|_| rng.choice(reaches).unwrap()),
            loss: rng.choice([0.0, 0.03, 0.2]).unwrap(),
            limited_host: rng.choice([None, None, Some(0)]).unwrap(),
            restarts: (0..rng.usize(..4)).map(|_| restart(&mut rng)).collect(),
        }
    }

    /// No two runs of the sender have the same `run`.
    fn settings(&self, run: u64) -> Settings {
        let rate = if self.has_auto_rate { auto(1, 10) } else { fixed(10) };
        let mut settings = listening(rate, Some(HOSTS as u32));
        settings.policy.coding.compression_level = self.is_compressed.then_some(3);
        settings.policy.until.patience =
            Some(Patience { wait: seconds(20.0), drop_after: seconds(20.0) });
        let mut hosts = HostList::default();
        (0..HOSTS).for_each(|host| hosts.add(&host_name(host)));
        let key = SigningKey::Local(KeyPair::from_seed(KEY_SEED));
        Settings {
            tsi: Tsi(run),
            cookie_key: [run as u8; 32],
            seed: run,
            hosts: self.is_listed.then(|| Arc::new(hosts)),
            key: self.is_signed.then(|| Arc::new(key)),
            ..settings
        }
    }

    fn receiver(
        &self,
        host: usize,
        place: &Path,
    ) -> impl FnOnce(Policy, Now, u64) -> SimulatedReceiver {
        move |usual, now, seed| {
            let max_size =
                if self.limited_host == Some(host) { SIZE_LIMIT } else { usual.max_size };
            let rules = Rules {
                max_size,
                world_readable: false,
                remember: true,
                runs_commands: false,
                reads_back: false,
                excludes: Patterns::default(),
                powers: self.powers,
            };
            let store = Store::open(&place.join(host_name(host)), rules).unwrap();
            let sink = DirectorySink::new(store, None, BasisSearch::new(Vec::new()));
            let trust = self.is_signed.then(|| Trust(vec![KeyPair::from_seed(KEY_SEED).public()]));
            let policy = Policy { trust, max_size, has_powers: self.powers.are_any(), ..usual };
            SimulatedReceiver::with_sink(policy, sink, now, seed)
        }
    }

    /// The second release has a changed, a renamed and a new file, and lacks one.
    fn write_release(&self, tree: &Path, is_second: bool) {
        let mut large = random_bytes(self.seed, 700_000);
        large.extend(b"These words shrink well. ".repeat(20_000));
        if is_second {
            large.splice(300_000..300_000, random_bytes(!self.seed, 200_000));
            fs::remove_file(tree.join("small/0")).unwrap();
            fs::rename(tree.join("small/1"), tree.join("moved")).unwrap();
            fs::write(tree.join("new"), "new").unwrap();
        } else {
            fs::create_dir_all(tree.join("small")).unwrap();
            for number in 0..20 {
                fs::write(tree.join(format!("small/{number}")), random_bytes(number, 3000))
                    .unwrap();
            }
        }
        fs::write(tree.join("large"), large).unwrap();
    }

    fn run(&self, place: &Path) {
        let tree = place.join("tree");
        let mut runs = 1..;
        let mut start_sender = |lan: &mut Lan| {
            lan.restart_sender_with_tree(self.settings(runs.next().unwrap()), &tree);
        };
        let mut lan =
            Lan::with_secret(self.settings(0), 1, self.is_sealed.then_some(Secret([5; 32])));
        let path =
            Circumstances { loss: self.loss, report_loss: self.loss, ..Circumstances::default() };
        lan.add_relay(Circumstances::default());
        for (host, reach) in self.reaches.into_iter().enumerate() {
            lan.add_receiver(Circumstances { reach, ..path.clone() }, self.receiver(host, place));
        }
        let mut expected = Files::new();
        for is_second in [false, true] {
            self.write_release(&tree, is_second);
            start_sender(&mut lan);
            for &(pause, restart) in &self.restarts {
                lan.run_for(pause);
                match restart {
                    Restart::Sender => start_sender(&mut lan),
                    Restart::Receiver(host) => {
                        lan.restart_receiver(host, self.receiver(host, place))
                    }
                    Restart::Relay => lan.add_relay(Circumstances::default()),
                }
            }
            lan.run_until(lan.now().as_secs_f64() + TIME_LIMIT, Lan::is_confirmed);
            if self.powers.mirrors {
                expected.clear();
            }
            expected.extend(files_of(&tree));
            self.check_hosts(&lan, place, &expected);
        }
    }

    fn check_hosts(&self, lan: &Lan, place: &Path, expected: &Files) {
        let status = lan.status();
        for host in 0..HOSTS {
            let name = host_name(host);
            let row = status.hosts.iter().find(|row| row.host == name).unwrap();
            let files = files_of(&place.join(name).join("tree"));
            if self.limited_host == Some(host) {
                assert_eq!(row.state, HostState::Failed, "{row:?}");
                assert!(row.reason.as_ref().unwrap().starts_with("too large"), "{row:?}");
                assert!(
                    files.is_empty() || self.powers.kept_releases.is_none(),
                    "half a release is live"
                );
            } else {
                assert_eq!(row.state, HostState::Ok, "{row:?}");
                assert!(files == *expected, "host {host} has {:?}", files.keys());
            }
        }
    }
}

fn host_name(host: usize) -> String {
    format!("lab-{host:04}")
}

/// Returns the files below a directory by their relative paths. One that is not there has none.
fn files_of(directory: &Path) -> Files {
    let mut files = Files::new();
    for entry in fs::read_dir(directory).into_iter().flatten().map(Result::unwrap) {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            let below = files_of(&entry.path()).into_iter();
            files.extend(below.map(|(path, content)| (name.join(path), content)));
        } else {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
    files
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RQCAST_SEEDS") else { return SEEDS };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_host_has_the_right_tree_or_is_named_as_failed() {
    for combination in seeds().map(Combination::draw) {
        println!("{combination:?}");
        combination.run(tempfile::tempdir().unwrap().path());
    }
}
