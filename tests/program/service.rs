//! A service that is steered and reloaded while it runs.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::{Place, Process, isolated, wait_until};

pub(crate) fn configure(place: &Place, name: &str, tables: &str) {
    place.write(format!("{name}.toml"), format!("status-socket = '{name}.sock'\n{tables}"));
}

pub(crate) fn start_daemon(place: &Place, name: &str, tables: &str) -> Process {
    configure(place, name, tables);
    let daemon = place.start(&format!("daemon --config {name}.toml"));
    daemon.await_log(if tables.contains("[[recv]]") { "listening" } else { "sending to" });
    daemon
}

pub(crate) fn reload(daemon: &Process) {
    let reloads = || daemon.log().matches("reloaded").count();
    let before = reloads();
    daemon.signal(Signal::SIGHUP);
    wait_until("the reload", || reloads() > before);
}

fn sender_status(place: &Place) -> Value {
    let status = place.run("status --json --status-socket tx.sock", 0).stdout();
    serde_json::from_str::<Value>(&status).unwrap()["send"][0].take()
}

#[test]
fn rates_and_hosts_change_within_one_session() {
    isolated(|place| {
        let first = place.file("box/first", 300_000);
        let receiver = place.listen("--json --out out --host-name a");
        let daemon = start_daemon(place, "tx", "[[send]]\nwatch = 'box'\nrate = '20M'");
        place.await_file("out/first", &first);
        fs::remove_file(place.path("out/first")).unwrap();
        configure(place, "tx", "[[send]]\nwatch = 'box'\nrate = 'auto'\nhosts = ['a', 'b']");
        reload(&daemon);
        place.await_file("out/second", place.file("box/second", 1000));
        wait_until("both hosts", || {
            let hosts = &sender_status(place)["hosts"];
            hosts[0]["state"] == "ok" && hosts[1]["state"] == "unheard"
        });
        assert_eq!(receiver.events("sender").len(), 1);
        assert_eq!(place.list("out"), ["second"]);
    });
}

#[test]
fn a_pause_sends_no_data_and_outlasts_a_reload() {
    isolated(|place| {
        place.sh("mkdir box");
        let receiver = place.listen("--json --out out");
        let daemon = start_daemon(place, "tx", "[[send]]\nwatch = 'box'\nrate = '10k'\nexpect = 1");
        assert!(
            place.run("pause --status-socket tx.sock box", 0).stdout().ends_with("box: paused\n")
        );
        receiver.await_log("has paused");
        let content = place.file("box/file", 2_000_000);
        place.run("rate 100M --status-socket tx.sock", 0);
        configure(place, "tx", "[[send]]\nwatch = 'box'\nrate = '10k'\nexpect = 1\nttl = 2");
        reload(&daemon);
        wait_until("the second run's pause", || receiver.events("paused").len() == 2);
        std::thread::sleep(Duration::from_secs(1));
        let status = sender_status(place);
        assert!(status["paused"] == true && status["bytes"].as_u64() < Some(50_000), "{status}");
        place.run("resume --status-socket tx.sock 1", 0);
        place.await_file("out/file", &content);
        wait_until("the event", || !receiver.events("resumed").is_empty());
        assert_eq!(receiver.events("resumed").len(), 1);
        place.run("pause --status-socket tx.sock other", 2).logged("give one of");
        place.run("rate 0.1k --status-socket tx.sock", 2).logged("from 1k");
        assert_eq!(place.sh("stat -c %a tx.sock.control"), "600\n");
    });
}

#[test]
fn a_sender_on_demand_rests_and_serves_whoever_comes() {
    isolated(|place| {
        let content = place.file("model", 3_000_000);
        let _daemon = start_daemon(place, "tx", "[[send]]\npaths = 'model'\non-demand = true");
        for out in ["a", "b"] {
            std::thread::sleep(Duration::from_millis(1500));
            place.run(&format!("recv --once --out {out}"), 0);
            assert!(place.holds(format!("{out}/model"), &content));
        }
        let status = sender_status(place);
        assert!(
            status["state"] == "running" && status["bytes"].as_u64() < Some(9_000_000),
            "{status}"
        );
    });
}

#[test]
fn what_a_consumer_took_comes_back_only_with_restore() {
    isolated(|place| {
        let large = place.file("box/tree/large", 600_000);
        let small = place.file("box/tree/small", 100);
        let _sender = place.start("send --watch box --expect 1");
        place.run("recv --once --out out", 0);
        place.sh("rm -r out/tree/*");
        let again = place.run("recv --once --out out", 0);
        assert!(
            again.log().matches("was delivered before").count() == 2
                && !again.log().contains("in place")
        );
        let daemon = start_daemon(place, "rx", "[[recv]]\nout = 'out'\nrestore = true");
        for _ in 0..2 {
            place.await_file("out/tree/large", &large);
            place.await_file("out/tree/small", &small);
            place.sh("sleep 0.5; rm -r out/tree");
            reload(&daemon);
        }
    });
}

#[test]
fn a_file_is_cleared_while_the_folder_is_busy() {
    isolated(|place| {
        place.file("box/huge", 40_000_000);
        let _receiver = place.listen("--out out");
        let sender = place.start("send --watch box --rate 2M --expect 1 --delete-sent");
        sender.await_log("sending huge");
        let small = place.file("box/small", 1000);
        sender.await_log("small is sent");
        assert!(place.holds("out/small", small));
        assert_eq!(place.list("box"), ["huge"]);
    });
}
