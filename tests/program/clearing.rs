//! Hot folders that are cleared of what is sent.

use std::fs;

use nix::sys::signal::Signal;

use crate::lan::{Lan, sh};
use crate::mirror::{SIGNED, TRUSTING, deliver, make_key};
use crate::networks::on;
use crate::support::*;

fn await_cleared(sender: &Process, files: usize) {
    wait_until("the clearing", || sender.events("cleared").len() >= files);
}

#[test]
fn files_alone_and_in_bundles_are_deleted_once_their_repair_has_left() {
    isolated(|place| {
        let mut names: Vec<String> = (0..30).map(|number| format!("sub/dir/{number}")).collect();
        names.push("empty".into());
        let mut contents: Vec<_> =
            (0..30).map(|number| place.file(&format!("hot/{}", names[number]), 900)).collect();
        contents.push(place.file("hot/empty", 0));
        let large = place.file("hot/large", 6_000_000);
        place.sh("ln -s large hot/link; ln hot/large hot/twin; touch hot/.hidden");
        let _receiver = place.listen("--out out");
        let sender = place.start("send --watch hot --repair 10% --delete-sent --json");
        await_cleared(&sender, names.len() + 3);

        assert_eq!(place.sh("find hot ! -type d"), "hot/.hidden\n");
        for (name, content) in names.iter().zip(contents) {
            place.await_file(&format!("out/{name}"), content);
        }
        for name in ["out/large", "out/twin", "out/link"] {
            place.await_file(name, &large);
        }
        // The directories stay, and take more files.
        place.await_file("out/sub/dir/0", place.file("hot/sub/dir/0", 50));
        await_cleared(&sender, names.len() + 4);
        assert!(sender.stop(0).events("removed").is_empty());
    });
}

#[test]
fn a_move_waits_for_all_who_are_expected_and_replaces_nothing() {
    isolated(|place| {
        place.write("sent/sub/a", "earlier");
        let content = place.file("hot/sub/a", 100_000);
        let _first = place.listen("--out one");
        let sender = place.start("send --watch hot --expect 2 --move-sent sent --json");
        // Two confirmations of the first receiver show that the catalog has had its chance.
        wait_until("a confirmation", || sender.events("confirmed").len() == 1);
        place.await_file("one/b", place.file("hot/b", 10));
        wait_until("another", || sender.events("confirmed").len() >= 2);
        assert!(place.holds("hot/sub/a", &content));

        let _second = place.listen("--out two");
        await_cleared(&sender, 2);
        assert!(place.holds("two/sub/a", &content) && place.holds("sent/sub/a.1", &content));
        assert!(place.holds("sent/sub/a", "earlier"));
        assert_eq!(place.sh("find hot ! -type d"), "");
    });
}

/// Writes so many small files that they travel in a bundle.
fn write_bundled_files(place: &Place) {
    for number in 0..40 {
        place.write(format!("hot/small-{number}"), "older");
    }
}

#[test]
fn a_file_that_a_host_excludes_stays_whether_it_travels_alone_or_in_a_bundle() {
    isolated(|place| {
        write_bundled_files(place);
        place.file("hot/small.log", 100);
        place.file("hot/large.log", 600_000);
        let listen = |flags: &str| place.listen(&format!("--out out --host-name pc {flags}"));
        let sender = place.start("send --watch hot --hosts pc --delete-sent --json");
        // The second receiver finds the rest of the bundle in place. A later file that is cleared shows
        // that the sender has acted on each receiver's reports.
        for (round, later) in ["one", "two"].into_iter().enumerate() {
            let _receiver = listen("--exclude *.log");
            wait_until("the host's word", || sender.events("host_failed").len() > round);
            let content = place.file(&format!("hot/{later}"), 600_000);
            wait_until("the clearing", || !place.path("hot").join(later).exists());
            assert!(place.holds(format!("out/{later}"), content));
            assert_eq!(place.sh("ls hot/*.log | wc -l").trim(), "2");
        }
        assert!(sender.events("confirmed").is_empty());

        let _receiver = listen("");
        wait_until("an empty folder", || place.list("hot").is_empty());
        assert_eq!(place.sh("ls out/*.log out/small-* | wc -l").trim(), "42");
    });
}

#[test]
fn a_bundled_file_stays_if_the_host_keeps_a_newer_version() {
    isolated(|place| {
        write_bundled_files(place);
        make_key(place);
        let sender =
            place.start(&format!("send {SIGNED} --watch hot --expect 1 --delete-sent --json"));
        wait_until("the offer", || !sender.events("offered").is_empty());
        place.write("small-0", "newer");
        deliver(place, "small-0", "", 0);
        let _receiver = place.listen(TRUSTING);
        sender.await_log("a newer version");
        assert!(place.holds("hot/small-0", "older") && place.holds("out/small-0", "newer"));
        assert!(place.holds("out/small-1", "older"));
    });
}

#[test]
fn a_move_to_another_file_system_that_fails_is_named_and_done_later_without_sending_again() {
    isolated(|place| {
        place.sh("mkdir sent; mount -t tmpfs -o size=100k none sent");
        let content = place.file("hot/a", 600_000);
        place.sh("chmod 640 hot/a; touch -d @1000000000 hot/a; ln -s a hot/link");
        let sender = place.start("send --watch hot --repair 0% --move-sent sent --json");
        sender.await_log("a is sent, but cannot be moved to sent: No space left");
        assert!(place.holds("hot/a", &content));
        let offers = sender.events("offered").len();

        place.sh("mount -o remount,size=10m sent");
        await_cleared(&sender, 2);
        assert!(place.holds("sent/link", &content) && place.list("hot").is_empty());
        assert_eq!(place.list("sent"), ["a", "link"]);
        assert_eq!(place.sh("stat -c %a:%Y sent/a"), "640:1000000000\n");
        let sender = sender.stop(0);
        assert_eq!(sender.events("offered").len(), offers);
        assert_eq!(sender.log().matches("cannot be moved").count(), 1);
        place.sh("umount sent");
    });
}

#[test]
fn a_file_that_changes_on_its_way_is_cleared_only_after_it_is_sent_anew() {
    isolated(|place| {
        place.file("hot/a", 600_000);
        let _receiver = place.listen("--out out");
        let sender =
            place.start("send --watch hot --rate 5M --repair 5% --move-sent hot/.sent --json");
        sender.await_log("sending a");
        let newer = place.file("newer", 700_000);
        fs::rename(place.path("newer"), place.path("hot/a")).unwrap();
        wait_until("the move", || !place.path("hot/a").exists());
        place.await_file("out/a", &newer);
        assert!(place.holds("hot/.sent/a", &newer) || place.holds("hot/.sent/a.1", &newer));
    });
}

#[test]
fn nothing_is_cleared_while_a_link_is_down() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("hot/a", 10_000);
        let _receiver = on(place, &lan, 2, "recv --out out");
        sh("ip link set port1 down");
        let flags = "send --watch hot --repair 25% --delete-sent --json";
        on(place, &lan, 1, &format!("{flags} --duration 5s")).exits(1);
        assert!(place.holds("hot/a", &content));

        let sender = on(place, &lan, 1, flags);
        sender.await_log("no carrier");
        sh("ip link set port1 up");
        await_cleared(&sender, 1);
        place.await_file("out/a", content);
    });
}

#[test]
fn a_receiver_that_reads_the_withdrawal_right_after_the_symbols_still_delivers() {
    isolated(|place| {
        let content = place.file("hot/a", 60_000);
        let _relay = Relay::losing(10);
        let receiver = place.listen("--out out");
        receiver.signal(Signal::SIGSTOP);
        let flags = "--watch hot --repair 50% --delete-sent --json";
        let sender = place.start(&format!("send {VIA_RELAY} {flags}"));
        await_cleared(&sender, 1);
        // The offer that has this file in it no longer has the first.
        place.write("hot/b", "b");
        await_cleared(&sender, 2);
        receiver.signal(Signal::SIGCONT);
        place.await_file("out/b", "b");
        wait_until("the end of the download", || {
            assert!(!receiver.log().contains("withdrew"));
            place.holds("out/a", &content)
        });
    });
}

#[test]
fn a_file_that_cannot_be_deleted_is_named_and_not_sent_again() {
    isolated(|place| {
        place.sh("mkdir hot; mount -t tmpfs none hot; echo a > hot/a; mount -o remount,ro hot");
        let sender = place.start("send --watch hot --repair 0% --delete-sent --json");
        sender.await_log("a is sent, but cannot be deleted: Read-only file system");
        place.sh("mount -o remount,rw hot");
        await_cleared(&sender, 1);
        assert!(place.list("hot").is_empty());
        assert_eq!(sender.stop(0).events("offered").len(), 1);
        place.sh("umount hot");
    });
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let place = Place::new();
    place.write("hot/a", "");
    place.sh("ln -s hot alias");
    for (flags, cure) in [
        ("--watch hot --delete-sent", "give --repair or --expect"),
        ("--watch hot --move-sent sent --duration 1s", "give --repair or --expect"),
        ("hot --repair 0% --delete-sent", "give --watch"),
        ("--watch hot --repair 0% --delete-sent --move-sent sent", "not both"),
        ("--watch hot --repair 0% --move-sent hot", "outside it"),
        ("--watch hot --repair 0% --move-sent alias/new/sent", "outside it"),
        ("--watch hot --repair 0% --move-sent hot/a", "not a directory"),
    ] {
        place.run(&format!("send --group 127.0.0.1 {flags}"), 2).logged(cure);
    }
}
