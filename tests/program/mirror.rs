//! `--mirror` and `--preserve`, with rsync as the judge.

use std::fmt::Write;
use std::process::Command;

use fastrand::Rng;

use crate::lan;
use crate::service::start_daemon;
use crate::support::*;

/// Both ends of a delivery with powers need these, after [`make_key`].
pub(crate) const SIGNED: &str = "--sign-key release.key";
pub(crate) const TRUSTING: &str = "--trust release.pub --out out";

/// So few names make two random trees collide often, in every pair of kinds.
const NAMES: [&str; 5] = ["a", "b", "c d", ".e", "f.g"];
/// The last of these sizes travels alone, and the others in bundles.
const SIZES: [usize; 5] = [0, 10, 3000, 40_000, 600_000];
/// This is `cap_net_raw=ep`.
const CAPABILITY: &str = "0x0100000200200000000000000000000000000000";

pub(crate) fn make_key(place: &Place) {
    place.run("keygen release", 0);
}

/// The packets of one signed send, with no repair.
pub(crate) fn signed(place: &Place, arguments: &str) -> Vec<Vec<u8>> {
    place.packets(&format!("{SIGNED} --repair 0% {arguments}"))
}

/// Delivers one way, through a capture.
pub(crate) fn deliver(place: &Place, sending: &str, receiving: &str, code: i32) -> Process {
    place.replay(signed(place, sending), &format!("{TRUSTING} --json {receiving}"), code)
}

/// What rsync would change to make `out/app` equal to `app`.
pub(crate) fn differences(place: &Place, flags: &str) -> String {
    place.sh(&format!("rsync {flags} --numeric-ids --delete --dry-run -i app/ out/app/"))
}

pub(crate) fn names(process: &Process, event: &str) -> Vec<String> {
    let name = |event: &serde_json::Value| event["name"].as_str().unwrap().to_owned();
    let mut names: Vec<String> = process.events(event).iter().map(name).collect();
    names.sort();
    names
}

/// The program in a user namespace with no mapping, where it has no privilege.
fn unprivileged() -> Command {
    let mut command = Command::new("unshare");
    command.args(["--user", PROGRAM]);
    command
}

/// Makes a random tree, whose links may point to the directory `out/bystander`.
struct RandomTree<'a> {
    place: &'a Place,
    rng: Rng,
    /// Whether it has owners and capabilities, which only root can give.
    is_privileged: bool,
    files: Vec<String>,
    /// This gives everything its attributes, once it is all there.
    script: String,
}

impl<'a> RandomTree<'a> {
    fn make(place: &'a Place, top: &str, seed: u64, is_privileged: bool) {
        place.sh(&format!("rm -rf {top}"));
        let rng = Rng::with_seed(seed);
        let mut tree = Self { place, rng, is_privileged, files: Vec::new(), script: String::new() };
        tree.add_file(&format!("{top}/always"));
        tree.add_directory(top, 3);
        place.sh(&tree.script);
    }

    fn add_directory(&mut self, path: &str, depth: u32) {
        std::fs::create_dir_all(self.place.path(path)).unwrap();
        for name in NAMES {
            let child = format!("{path}/{name}");
            match self.rng.u8(..10) {
                0..3 if depth > 0 => self.add_directory(&child, depth - 1),
                0..6 => self.add_file(&child),
                6 => self.add_link(&child),
                7 => {
                    let first = self.place.path(self.rng.choice(&self.files).unwrap());
                    std::fs::hard_link(first, self.place.path(&child)).unwrap();
                }
                _ => {}
            }
        }
        self.sometimes("setfacl -d -m u:0:rx", path);
        self.add_attributes(path, &["755", "700", "2775", "1777"]);
    }

    fn add_file(&mut self, path: &str) {
        // There are few contents too, so that many are found under other names.
        let size = self.rng.choice(SIZES).unwrap();
        self.place.write(path, random_bytes(self.rng.u64(..3), size));
        self.add_attributes(path, &["644", "600", "755", "4755", "2711"]);
        if self.is_privileged {
            self.sometimes(&format!("setfattr -n security.capability -v {CAPABILITY}"), path);
        }
        self.files.push(path.into());
    }

    fn add_link(&mut self, path: &str) {
        let outside = ["out/bystander", "out/bystander/a"].map(|name| self.place.path(name));
        let target = self.rng.choice([&*outside[0], &outside[1], "a".as_ref(), "..".as_ref()]);
        std::os::unix::fs::symlink(target.unwrap(), self.place.path(path)).unwrap();
        self.add_owner_and_time(path);
    }

    fn add_attributes(&mut self, path: &str, modes: &[&str]) {
        self.add_owner_and_time(path);
        let value = "x".repeat(self.rng.choice([1, 2, 300]).unwrap());
        self.sometimes(&format!("setfattr -n user.colour -v {value}"), path);
        self.sometimes("setfacl -m g:0:r", path);
        writeln!(self.script, "chmod {} '{path}'", self.rng.choice(modes).unwrap()).unwrap();
    }

    fn add_owner_and_time(&mut self, path: &str) {
        if self.is_privileged {
            self.sometimes("chown -h 1234:4321", path);
        }
        let time = 1_700_000_000 + 100 * self.rng.u32(..2);
        writeln!(self.script, "touch -h -d @{time} '{path}'").unwrap();
    }

    fn sometimes(&mut self, command: &str, path: &str) {
        if self.rng.u8(..4) == 0 {
            writeln!(self.script, "{command} '{path}'").unwrap();
        }
    }
}

/// Has `update` turn each of some random trees into the next. The first is not one that rqcast has delivered.
fn follow_random_trees(
    place: &Place,
    seeds: std::ops::Range<u64>,
    is_privileged: bool,
    update: impl Fn(u64),
) {
    make_key(place);
    for name in NAMES {
        place.write(format!("out/bystander/{name}"), name);
    }
    let bystander = || place.sh("find out/bystander -printf '%p %i %n %s %m %U %T@ %C@\n' | sort");
    let before = bystander();
    RandomTree::make(place, "out/app", !seeds.start, is_privileged);
    for seed in seeds {
        RandomTree::make(place, "app", seed, is_privileged);
        update(seed);
        assert_eq!(bystander(), before, "seed {seed}");
    }
}

fn has_judge() -> bool {
    has(&["rsync", "setfacl", "setfattr"])
}

fn preserves_all_of_random_trees(flag: &str, seeds: std::ops::Range<u64>) {
    let place = Place::new();
    if !has_judge() {
        return;
    } else if place.sh("touch probe; chown 1234 probe || echo refused").contains("refused") {
        return lan::skip_for_privilege("only root can give files away");
    }
    follow_random_trees(&place, seeds, true, |seed| {
        let _receiver = deliver(&place, "app", &format!("{flag} --preserve all"), 0);
        assert_eq!(differences(&place, "-aHAXc"), "", "seed {seed}");
    });
}

#[test]
fn a_mirror_that_preserves_all_leaves_rsync_nothing_to_do() {
    preserves_all_of_random_trees("--mirror", 0..12);
}

#[test]
fn a_release_that_preserves_all_leaves_rsync_nothing_to_do() {
    preserves_all_of_random_trees("--atomic", 100..112);
}

#[test]
fn a_directory_that_is_closed_to_its_owner_stays_so_only_where_owners_are_preserved() {
    for (flags, modes) in [
        ("--mirror --preserve all", "0 311 "),
        ("--atomic --preserve owner", "0 311 "),
        ("--mirror", "500 711 "),
    ] {
        let place = Place::new();
        if place.sh("touch probe; chown 1234 probe || echo refused").contains("refused") {
            return lan::skip_for_privilege("only root can give files away");
        }
        make_key(&place);
        place.sh("mkdir -p app/a app/b; chmod 000 app/a; chmod 311 app/b");
        for content in ["first", "the second"] {
            place.write("app/a/file", content);
            let _receiver = deliver(&place, "app", flags, 0);
            assert!(place.holds("out/app/a/file", content), "{flags}");
            assert_eq!(place.sh("stat --printf '%a ' out/app/a out/app/b"), modes, "{flags}");
        }
    }
}

#[test]
fn a_receiver_that_stays_and_answers_follows_random_trees() {
    if !has_judge() {
        return;
    }
    isolated(|place| {
        let receiver = std::cell::OnceCell::new();
        follow_random_trees(place, 200..208, false, |seed| {
            let flags = format!("{TRUSTING} --mirror --preserve special,hardlinks,xattrs");
            receiver.get_or_init(|| place.listen(&flags));
            let _sender = place.run(&format!("send {SIGNED} --rate 200M --expect 1 app"), 0);
            assert_eq!(differences(place, "-aHAXc"), "", "seed {seed}");
        });
    });
}

#[test]
fn a_plain_mirror_has_the_names_contents_and_times_of_random_trees() {
    if !has_judge() {
        return;
    }
    let place = Place::new();
    follow_random_trees(&place, 300..312, false, |seed| {
        let _receiver = deliver(&place, "app", "--mirror", 0);
        assert_eq!(differences(&place, "-rlc"), "", "seed {seed}");
    });
}

#[test]
fn a_replayed_manifest_neither_deletes_nor_brings_back() {
    for flag in ["--mirror", "--atomic"] {
        let place = Place::new();
        make_key(&place);
        let replay = |packets: &Vec<Vec<u8>>| {
            place.replay(packets.clone(), &format!("{TRUSTING} --json {flag}"), 0)
        };
        place.write("app/stays", "1");
        place.write("app/old", "2");
        place.file("app/old-large", 600_000);
        let first = signed(&place, "app");
        place.sh("rm app/old*; echo 3 > app/new");
        let second = signed(&place, "app");
        replay(&first);
        assert_eq!(names(&replay(&second), "deleted"), ["app/old", "app/old-large"]);

        place.write("out/app/local", "4");
        for packets in [&first, &second] {
            let _receiver = replay(packets);
            assert_eq!(place.list("out/app"), ["local", "new", "stays"], "{flag}");
        }
        assert_eq!(names(&deliver(&place, "app", flag, 0), "deleted"), ["app/local"]);
    }
}

#[test]
fn a_source_that_is_empty_or_has_lost_a_mount_deletes_nothing() {
    isolated(|place| {
        make_key(place);
        for (flag, code) in [("--mirror", 0), ("--atomic", 3)] {
            place.sh("rm -rf out; mkdir -p app/data; mount -t tmpfs none app/data; echo 1 > app/data/a; echo 2 > app/b");
            deliver(place, "app", flag, 0);
            place.sh("umount app/data");
            for _ in 0..2 {
                deliver(place, "app", flag, code).logged("no longer has anything mounted");
                assert!(place.holds("out/app/data/a", "1\n"));
            }
            place.sh("rm -r app/*");
            deliver(place, "app", flag, code).logged("has no file at the sender");
            assert!(place.holds("out/app/data/a", "1\n") && place.holds("out/app/b", "2\n"));
        }
    });
}

#[test]
fn nothing_is_deleted_below_what_the_sender_cannot_read() {
    isolated(|place| {
        make_key(place);
        place.sh("mkdir -p app/locked; echo 1 | tee app/locked/a app/secret app/gone app/b");
        deliver(place, "app", "--mirror", 0);
        place.sh("chmod 0 app/locked app/secret; rm app/gone");
        let sending = format!("send {SIGNED} --repair 0% --pcap part.pcap app");
        place.spawn(unprivileged(), &sending).exits(1);
        for flag in ["--atomic", "--mirror"] {
            let mut receiver = place.start(&format!("recv --pcap part.pcap {TRUSTING} {flag}"));
            wait_until("the exit", || !receiver.is_running());
            receiver.logged("could not read");
            assert!(place.holds("out/app/locked/a", "1\n") && place.holds("out/app/secret", "1\n"));
            assert_eq!(place.path("out/app/gone").exists(), flag == "--atomic");
        }
    });
}

#[test]
fn what_is_excluded_mounted_or_special_stays() {
    isolated(|place| {
        make_key(place);
        place.sh("mkdir -p app out/app/gone out/app/mounted; echo 1 > app/a; cd out/app; mkfifo gone/pipe
                  mount -t tmpfs none mounted; touch mounted/b gone/c gone/d.log e.local ../beside");
        let receiver = deliver(place, "--exclude *.log app", "--mirror --exclude *.local", 0);
        assert_eq!(names(&receiver, "deleted"), ["app/gone/c"]);
        assert_eq!(place.list("out/app"), ["a", "e.local", "gone", "mounted"]);
        assert_eq!(place.list("out/app/gone"), ["d.log", "pipe"]);
        assert!(place.holds("out/app/mounted/b", "") && place.holds("out/beside", ""));
        place.sh("umount out/app/mounted");
    });
}

#[test]
fn nothing_is_deleted_before_all_has_come() {
    let place = Place::new();
    make_key(&place);
    place.file("box/app/large", 600_000);
    place.write("out/app/local", "1");
    let mut packets = signed(&place, "box/app");
    let middle = packets.len() / 2;
    packets.drain(middle..middle + 20);
    place.replay(packets, &format!("{TRUSTING} --mirror"), 3);
    assert_eq!(place.list("out/app"), ["local"]);
}

#[test]
fn nothing_is_deleted_for_a_hot_folder_and_the_receiver_says_so_once() {
    isolated(|place| {
        make_key(place);
        place.write("out/app/local", "1");
        let receiver = place.listen(&format!("{TRUSTING} --mirror"));
        for name in ["first", "second"] {
            place.write(format!("box/app/{name}"), name);
            let sender = place.start(&format!("send {SIGNED} --watch box --expect 1"));
            place.await_file(&format!("out/app/{name}"), name);
            sender.await_log("has everything");
        }
        assert_eq!(receiver.stop(0).log().matches("sends no manifest").count(), 1);
        assert_eq!(place.list("out/app"), ["first", "local", "second"]);
    });
}

#[test]
fn a_change_of_kind_fails_once_by_name_without_the_flag() {
    isolated(|place| {
        place.sh("mkdir -p app/was-file out/app/was-directory; touch out/app/was-file out/app/was-directory/a
                  echo 1 | tee app/was-file/b app/was-directory app/other");
        let receiver = place.listen("--out out --json");
        let sender = place.run("send --json --hosts 127.0.0.1 app", 3);
        assert_eq!(sender.events("host_failed").len(), 1);
        let receiver = receiver.stop(0);
        // The bundle and the manifest fail too, for their members' sake.
        let mut failed = names(&receiver, "failed");
        failed.retain(|name| name.starts_with("app/"));
        assert_eq!(failed, ["app/was-directory", "app/was-file"]);
        assert!(place.holds("out/app/other", "1\n") && place.holds("out/app/was-directory/a", ""));
    });
}

#[test]
fn the_powers_need_trust_and_a_secret_is_not_enough() {
    let place = Place::new();
    place.run("keygen --secret lab", 0);
    for power in ["--mirror", "--atomic", "--preserve hardlinks"] {
        for secret in ["", "--secret lab.secret"] {
            let arguments = format!("recv --group 127.0.0.1 --out out {power} {secret}");
            place.run(&arguments, 2).logged("needs --trust");
        }
    }
}

#[test]
fn a_receiver_that_cannot_give_files_away_says_so_at_the_start() {
    isolated(|place| {
        make_key(place);
        // This namespace has only one user.
        place.run(&format!("recv {TRUSTING} --preserve owner"), 1).logged("CAP_CHOWN");
    });
}

#[test]
fn a_planted_file_never_gets_a_special_bit() {
    let place = Place::new();
    make_key(&place);
    place.sh("mkdir -p app out/app; echo 1 | tee app/tool planted; chmod 755 planted; chmod 4755 app/tool
              ln planted out/app/tool");
    deliver(&place, "app", "--preserve special", 0);
    assert_eq!(place.sh("stat -c '%a %h' planted out/app/tool"), "755 1\n4755 1\n");
}

#[test]
fn hosts_that_lose_packets_follow_a_tree_that_changes_while_it_is_sent() {
    isolated(|place| {
        make_key(place);
        place.sh("mkdir -p app/kind; echo 1 | tee app/kind/a app/gone app/stays");
        place.file("app/large", 600_000);
        let _relay = Relay::losing(10);
        let outs = ["mirror", "atomic"];
        let _receivers = outs
            .map(|out| place.listen(&format!("--trust release.pub --silent --out {out} --{out}")));
        let _sender = place.start(&format!("send {SIGNED} {VIA_RELAY} --rate 10M app"));
        for change in [
            "true",
            "rm app/gone",
            "rm -r app/kind; echo 2 > app/kind",
            "mv app/large app/renamed",
            "echo 1 > app/gone; chmod 700 app",
        ] {
            place.sh(change);
            let list = |top: &str| {
                place.sh(&format!(
                    "find {top} ! -type d -printf '%P %s\n' -o -printf '%P %m\n' | sort"
                ))
            };
            for out in outs {
                wait_until(change, || list(&format!("{out}/app")) == list("app"));
            }
        }
    });
}

#[test]
fn a_receiver_without_privileges_updates_directories_that_are_read_only() {
    isolated(|place| {
        make_key(place);
        for flag in ["--mirror", "--atomic --keep 1"] {
            place.sh("rm -rf out");
            for name in ["first", "second", "third"] {
                place.sh(&format!(
                    "rm -rf app; mkdir -p app/{name} app/both; echo {name} | tee app/{name}/a app/both/{name}
                     echo 1 > app/both/same; chmod -R a-w app"
                ));
                signed(place, "app");
                let receiving = format!("recv --pcap sent.pcap {TRUSTING} {flag}");
                place.spawn(unprivileged(), &receiving).exits(0);
                place.sh("diff -r app out/app");
                assert_eq!(place.sh("find out/app -perm -u+w; find out/.rqcast -name first"), "");
            }
        }
    });
}

#[test]
fn the_powers_and_the_patterns_are_config_keys() {
    isolated(|place| {
        make_key(place);
        place.sh("mkdir -p app out/app old; echo 1 | tee app/a app/b.log app/c.doc out/app/gone; ln app/a app/d
                  echo '*.doc' > patterns");
        let _daemon = start_daemon(
            place,
            "both",
            "[[recv]]\nout = 'out'\ntrust = 'release.pub'\natomic = true\nkeep = 2\npreserve = ['hardlinks', 'special']
             exclude-from = 'patterns'\nbasis = 'old'
             [[send]]\npaths = ['app']\nsign-key = 'release.key'\nexclude = '*.log'\ncopy-links = true",
        );
        place.await_file("out/app/a", "1\n");
        assert_eq!(place.list("out/app"), ["a", "d"]);
        assert_eq!(place.sh("stat -c %h out/app/d"), "2\n");
    });
}
