//! A hot folder's record, and what a receiver makes of it.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::Value;

use crate::service::start_daemon;
use crate::support::*;

/// A link that loses every packet while the flag is set.
fn link() -> (Relay, Arc<AtomicBool>) {
    let is_down = Arc::new(AtomicBool::new(false));
    let flag = is_down.clone();
    (Relay::start(move |_| !flag.load(Ordering::Relaxed)), is_down)
}

fn start_sender(place: &Place, flags: &str) -> Process {
    let usual = "--watch hot --repair 25% --move-sent sent --state state --json";
    place.start(&format!("send {VIA_RELAY} {usual} {flags}"))
}

/// The exit code of `rqcast audit`, and its lines.
fn audit(place: &Place, flags: &str) -> (i32, Vec<Value>) {
    let mut audit = place.start(&format!("audit --json {flags}"));
    let code = audit.child.wait().unwrap().code().unwrap();
    (code, audit.stdout().lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

fn names(lines: &[Value], state: &str) -> BTreeSet<String> {
    let lines = lines.iter().filter(|line| line["state"] == state);
    lines.map(|line| line["name"].as_str().unwrap().into()).collect()
}

fn set<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(String::from).into()
}

#[test]
fn missed_files_are_named_until_they_are_sent_again_or_written_off() {
    isolated(|place| {
        let (_relay, is_down) = link();
        let receiver = place.listen("--silent --json --out out");
        let first = place.file("hot/first", 5000);
        let sender = start_sender(place, "");
        place.await_file("out/first", first);
        wait_until("the first entry", || {
            audit(place, "--out out").1.first().is_some_and(|line| line["number"] == 1)
        });

        is_down.store(true, Ordering::Relaxed);
        let again = place.file("hot/again", 200_000);
        place.file("hot/given up", 10);
        wait_until("the clearing", || sender.events("cleared").len() == 3);
        drop(sender);
        is_down.store(false, Ordering::Relaxed);
        let _sender = start_sender(place, "");
        wait_until("the events", || receiver.events("missed").len() == 2);
        let (code, lines) = audit(place, "--out out");
        assert_eq!((code, names(&lines, "missed")), (3, set(["again", "given up"])));
        assert_eq!(names(&lines, "delivered"), set(["first"]));
        assert_eq!(
            names(&audit(place, "--state state").1, "sent"),
            set(["first", "again", "given up"])
        );

        place.sh("mv sent/again hot/");
        place.await_file("out/again", again);
        wait_until("one missed", || {
            names(&audit(place, "--out out").1, "missed") == set(["given up"])
        });
        assert_eq!(audit(place, "--out out --write-off first").0, 2);
        let (_, lines) = audit(place, "--out out --write-off 'given up'");
        assert_eq!(names(&lines, "written-off"), set(["given up"]));
        wait_until("a clean audit", || audit(place, "--out out").0 == 0);
    });
}

#[test]
fn only_what_was_sent_before_a_receiver_first_started_is_excused() {
    isolated(|place| {
        let _link = link();
        place.file("hot/early", 100);
        let sender = start_sender(place, "");
        wait_until("the clearing", || sender.events("cleared").len() == 1);
        std::thread::sleep(Duration::from_secs(3));
        let receiver = place.listen("--out out");
        place.await_file("out/heard", place.file("hot/heard", 100));
        receiver.stop(0);

        place.file("hot/while down", 100);
        wait_until("the clearing", || sender.events("cleared").len() == 3);
        place.listen("--out out").await_log("while down");
        assert_eq!(names(&audit(place, "--out out").1, "missed"), set(["while down"]));
    });
}

#[test]
fn an_outage_that_is_shorter_than_resend_for_costs_nothing() {
    isolated(|place| {
        let (_relay, is_down) = link();
        let receiver = place.listen("--json --out out");
        is_down.store(true, Ordering::Relaxed);
        let content = place.file("hot/a", 50_000);
        let sender = start_sender(place, "--rate 5M --resend-for 8s");
        sender.await_log("sending a");
        std::thread::sleep(Duration::from_secs(4));
        assert!(place.holds("hot/a", &content));
        is_down.store(false, Ordering::Relaxed);
        place.await_file("out/a", &content);
        place.await_file("sent/a", &content);
        assert!(receiver.events("missed").is_empty());
    });
}

#[test]
fn a_sender_that_cannot_keep_its_record_warns_and_sends() {
    isolated(|place| {
        let _link = link();
        place.write("state", "This is no directory.");
        let _receiver = place.listen("--out out");
        let content = place.file("hot/a", 100);
        let sender = start_sender(place, "");
        place.await_file("out/a", content);
        wait_until("the warning", || {
            sender.events("warning").iter().any(|event| event.to_string().contains("record"))
        });
    });
}

#[test]
fn through_outages_and_kills_every_file_is_delivered_or_missed_and_never_both() {
    const FILES: usize = 10_000;
    const ROUNDS: usize = 10;
    isolated(|place| {
        let (_relay, is_down) = link();
        let mut rng = fastrand::Rng::with_seed(7);
        let listen = || place.listen("--json --silent --out out");
        let send = || start_sender(place, "--rate 100M --settle 100ms");
        place.sh("mkdir hot");
        let (mut receiver, mut sender) = (listen(), send());
        wait_until("the sender", || receiver.events("sender").len() == 1);

        for round in 0..ROUNDS {
            // The second round is always lost, so that both outcomes are tried.
            is_down.store(round == 1 || rng.u8(..3) == 0, Ordering::Relaxed);
            for number in (round..FILES).step_by(ROUNDS) {
                place.file(&format!("hot/{number}"), rng.usize(..600));
            }
            std::thread::sleep(Duration::from_millis(rng.u64(200..2500)));
            if round == 1 {
                wait_until("the clearing", || place.list("hot").is_empty());
            }
            if rng.bool() {
                drop(sender);
                sender = send();
            } else {
                drop(receiver);
                receiver = listen();
            }
        }
        is_down.store(false, Ordering::Relaxed);
        wait_until("the clearing", || place.list("hot").is_empty());

        let mut missed = BTreeSet::new();
        wait_until("a verdict on every file", || {
            std::thread::sleep(Duration::from_secs(1));
            let (_, lines) = audit(place, "--out out");
            missed = names(&lines, "missed");
            let delivered = names(&lines, "delivered");
            delivered.is_disjoint(&missed)
                && delivered.len() + missed.len() == FILES
                && delivered.into_iter().eq(place.list("out"))
        });
        assert!((FILES / ROUNDS..FILES).contains(&missed.len()));
        for name in place.list("out") {
            let sent = fs::read(place.path(format!("sent/{name}"))).unwrap();
            assert!(place.holds(format!("out/{name}"), sent));
        }
    });
}

#[test]
fn daemons_carry_one_stream_after_another_between_fifos() {
    isolated(|place| {
        place.sh("mkfifo near far");
        let mut reader = std::process::Command::new("sh");
        reader.args(["-c", "exec cat <> far"]);
        let reader = place.spawn(reader, "");
        let _receiver =
            start_daemon(place, "rx", "[[recv]]\nto = 'far'\nname = 'log'\nfrom-now = true");
        let mut writer =
            fs::File::options().read(true).write(true).open(place.path("near")).unwrap();
        let _sender =
            start_daemon(place, "tx", "[[send]]\npaths = 'near'\nstream = true\nname = 'log'");
        for line in ["first\n", "second\n"] {
            wait_until(line, || {
                std::io::Write::write_all(&mut writer, line.as_bytes()).unwrap();
                std::thread::sleep(Duration::from_millis(300));
                reader.stdout().contains(line)
            });
            // Closing the FIFO ends a stream.
            drop(writer);
            std::thread::sleep(Duration::from_secs(1));
            writer = fs::File::options().read(true).write(true).open(place.path("near")).unwrap();
        }
    });
}
