//! Hosts by name: who has the delivery, who has failed, and why.

use serde_json::{Value, json};

use crate::support::{Process, isolated, wait_until};

/// The summary's hosts, each as its entry, its state and its reason.
fn hosts(sender: &Process) -> Value {
    let last: Value = serde_json::from_str(sender.stdout().lines().last().unwrap()).unwrap();
    assert_eq!(sender.events("summary"), std::slice::from_ref(&last));
    last["hosts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|host| json!([host["host"], host["state"], host["reason"]]))
        .collect()
}

#[test]
fn a_host_needs_no_room_for_a_file_that_it_has_and_uses_a_disk_that_has_grown() {
    isolated(|place| {
        // A file of this size is offered before its digest is known.
        let content = place.file("lab.img", 6_000_000);
        place.sh("mkdir out; mount -t tmpfs -o size=1m none out");
        let _receiver = place.listen("--host-name pc --out out");
        place.sh("mount -o remount,size=11m out");
        for _ in 0..2 {
            place.run("send --hosts pc --drop-after 20s lab.img", 0);
            assert!(place.holds("out/lab.img", &content));
        }
    });
}

#[test]
fn every_listed_host_is_named_with_its_reason() {
    isolated(|place| {
        let content = place.file("lab.img", 2_000_000);
        place.write("room.txt", "\u{feff}# room 12\r\nGOOD\r\nfull # a small disk\r\nlimit\r\nblocked\r\nscript\r\ndisk\r\nlocked\r\noff\r\n");
        place.sh("mkdir full blocked; mount -t tmpfs -o size=1m none full; mkfifo blocked/lab.img; truncate -s 1M disk
                  $RQCAST keygen other");
        let _receivers = [
            "good --out good",
            "stray --out stray",
            "full --out full",
            "limit --out limit --max-size 1M",
            "blocked --out blocked --once",
            "script --out script --on-complete 'sh -c \"exit 7\"'",
            "disk --to disk",
            "locked --out locked --trust other.pub",
        ]
        .map(|flags| place.listen(&format!("--host-name {flags}")));
        let sender =
            place.run("send --json --hosts @room.txt --wait 3s --drop-after 3s lab.img", 3);
        let mut found = hosts(&sender);
        assert!(found[1][2].take().as_str().unwrap().starts_with("no space: needs 2.0 MB, "));
        let expected = json!([
            ["GOOD", "ok", null],
            ["full", "failed", null],
            ["limit", "failed", "too large: a file has 2.0 MB, and its limit is 1.0 MB"],
            ["blocked", "failed", "something is in the way of a file"],
            ["script", "failed", "its command exited 7"],
            ["disk", "failed", "bad device: too small, needs 2.0 MB and holds 1.0 MB"],
            ["locked", "unheard", null],
            ["off", "unheard", null],
        ]);
        assert_eq!(found, expected);
        sender.logged("2 hosts stayed unheard").logged("the same keys");
        assert!(place.holds("good/lab.img", content));
    });
}

#[test]
fn a_receiver_that_cannot_start_or_is_stopped_says_so() {
    isolated(|place| {
        place.file("lab.img", 4_000_000);
        let stopped = place.listen("--host-name b --out b");
        let sender = place.start("send --rate 1M --hosts a,b lab.img");
        stopped.await_log("receiving");
        place.run("recv --host-name a --to /dev/null", 1);
        stopped.stop(0);
        let table = "a  failed      bad device: it cannot be written or read back\nb  failed      it was stopped\n";
        assert_eq!(sender.exits(3).stdout(), table);
    });
}

#[test]
fn the_command_runs_once_for_each_change_and_again_after_a_failure() {
    isolated(|place| {
        place.write("install", "echo run >>runs; test -e works");
        let runs = || place.sh("cat runs").lines().count();
        place.file("app/a", 1000);
        let receiver = place.listen("--host-name pc --out out --on-complete 'sh install' --json");
        receiver.await_log("anyone who can reach this group can make --on-complete run");
        place.run("send --hosts pc app", 3);
        assert_eq!(runs(), 1);
        place.write("works", "");
        place.run("send --hosts pc app", 0);
        place.run("send --hosts pc app", 0);
        assert_eq!((runs(), receiver.events("on_complete").len()), (2, 2));
        receiver.stop(0);

        let receiver = place.listen("--host-name pc --out out --on-complete 'sh install'");
        place.run("send --hosts pc app", 0);
        assert_eq!(runs(), 2);
        place.file("app/a", 1001);
        place.run("send --repair 50% app", 0);
        wait_until("the command", || runs() == 3);
        drop(receiver);

        place.sh("truncate -s 1M disk; rm works");
        let receiver = place.listen("--host-name pc --to disk --on-complete 'sh install'");
        place.run("send --hosts pc app/a", 3);
        receiver.exits(1);
        assert_eq!(runs(), 4);
    });
}

#[test]
fn a_hot_folder_clears_a_file_only_when_every_listed_host_has_it() {
    isolated(|place| {
        let content = place.file("outbox/a", 1000);
        let _others =
            ["a", "stray"].map(|name| place.listen(&format!("--host-name {name} --out {name}")));
        let sender = place.start("send --watch outbox --delete-sent --hosts a,b");
        sender.await_log("has everything (1 of 2)");
        place.await_file("stray/a", &content);
        assert_eq!(place.list("outbox"), ["a"]);
        let _last = place.listen("--host-name b --out b");
        sender.await_log("is sent, and deleted");
        assert!(place.holds("b/a", &content));
    });
}

#[test]
fn the_same_bytes_from_a_later_sender_are_confirmed_to_an_earlier_one() {
    isolated(|place| {
        place.file("tree/large", 600_000);
        for index in 0..20 {
            place.file(&format!("tree/{index}"), 100);
        }
        let first = place.start("send --group 239.1.1.7 --expect 1 tree");
        first.await_log("to send;");
        let receiver = place.listen("--out out --once");
        place.run("send --expect 1 tree", 0);
        receiver.exits(0);
        place.run("recv --out out --group 239.1.1.7 --once", 0);
        first.exits(0);
    });
}

#[test]
fn every_run_ends_with_a_summary_also_after_an_error() {
    isolated(|place| {
        for (arguments, code, outcome) in [
            ("send --json missing", 1, "error"),
            ("send --json --hosts a --expect 1 missing", 2, "error"),
            ("recv --json --out out --timeout 100ms", 3, "incomplete"),
            ("doctor --json --secret missing", 2, "error"),
        ] {
            let summary = place.run(arguments, code).events("summary").pop().unwrap();
            assert!(summary["outcome"] == outcome && summary["time"].is_string(), "{summary}");
        }
    });
}
