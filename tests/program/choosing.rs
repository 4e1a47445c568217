//! Choosing what is sent and taken, and finding what need not be sent.

use crate::devices::Device;
use crate::mirror::names;
use crate::steering::bytes_sent;
use crate::support::*;

fn files_in(place: &Place, directory: &str) -> String {
    place.sh(&format!("cd {directory}; find . -name .rqcast -prune -o ! -type d -printf '%P\n' | LC_ALL=C sort | xargs"))
}

#[test]
fn each_end_leaves_out_what_its_patterns_match() {
    isolated(|place| {
        for name in ["a", "a.log", "keep.log", "build/b", "src/build/c", "docs/d"] {
            place.file(&format!("app/{name}"), 100);
        }
        place.file("app/docs/large", 20_000_000);
        place.write("ignored", "# Logs stay here.\n*.log\n!keep.log\n");
        let receiver = place.listen("--out out --once --exclude docs/");
        let flags = "--exclude-from ignored --exclude /build";
        let sender = place.run(&format!("send --json --rate 5M --expect 1 {flags} app"), 0);
        receiver.exits(0);
        assert_eq!(files_in(place, "out/app"), "a keep.log src/build/c\n");
        assert!(bytes_sent(&sender) < 10_000_000);
    });
}

#[test]
fn a_dry_run_lists_what_would_be_sent_and_sends_nothing() {
    let place = Place::new();
    place.sh("mkdir -p app/sub; echo 1 | tee app/sub/a app/b.log; ln -s sub app/link");
    let sending = "send --pcap sent.pcap --repair 0% --dry-run --exclude *.log app";
    assert_eq!(place.run(sending, 0).stdout(), "app\napp/link\napp/sub\napp/sub/a\n");
    let events = place.run(&format!("{sending} --json"), 0).events("would_send");
    assert!(events[3]["name"] == "app/sub/a" && events[3]["size"] == 2);
    assert!(!place.path("sent.pcap").exists());
}

#[test]
fn a_hot_folder_sends_dot_files_only_on_request() {
    isolated(|place| {
        place.sh("mkdir -p box/site; echo 1 | tee box/.top box/site/.htaccess box/site/page");
        let _receiver = place.listen("--out out");
        let sender = place.start("send --watch box");
        place.await_file("out/site/page", "1\n");
        sender.await_log("--hidden");
        drop(sender);
        assert_eq!(files_in(place, "out"), "site/page\n");
        let _sender = place.start("send --watch box --hidden");
        place.await_file("out/site/.htaccess", "1\n");
        place.await_file("out/.top", "1\n");
    });
}

#[test]
fn links_are_copied_on_request_and_a_loop_is_refused_by_name() {
    let place = Place::new();
    let large = place.file("blobs/large", 600_000);
    place.sh(
        "mkdir -p app/sub; echo 1 > blobs/small; ln -s ../blobs/large ../blobs/small ../blobs app",
    );
    let sender = place.run("send --pcap sent.pcap --repair 0% app", 0);
    assert_eq!(sender.log().matches("--copy-links").count(), 1);

    place.replay(place.packets("--repair 0% --copy-links app"), "--out out", 0);
    assert_eq!(files_in(&place, "out/app"), "blobs/large blobs/small large small\n");
    assert_eq!(place.sh("find out/app -type l"), "");
    assert!(place.holds("out/app/large", large) && place.holds("out/app/small", "1\n"));

    place.sh("ln -s .. app/sub/up; ln -s self app/self");
    let sender = place.run("send --pcap sent.pcap --repair 0% --json --copy-links app", 1);
    assert_eq!(names(&sender, "failed"), ["app/self", "app/sub/up"]);
}

#[test]
fn a_new_name_finds_its_old_version_beside_it_or_under_a_basis() {
    isolated(|place| {
        let old = place.file("old", 12_000_000);
        let new = [&old[..5_000_000], b"new", &old[5_000_000..]].concat();
        place.write("app-2.tar", &new);
        for (out, old_name, flags) in [
            ("1", "1/app-1.tar", ""),
            ("2", "cache/deep/0123abcd", "--basis cache"),
            ("3", "slot-a", "--basis slot-a"),
        ] {
            place.write(old_name, &old);
            // This one is nearer in size, and has nothing in common.
            place.file(&format!("{out}/decoy"), new.len());
            let receiver = place.listen(&format!("--out {out} --once --json {flags}"));
            let sender = place.run("send --json --rate 5M --expect 1 app-2.tar", 0);
            assert!(receiver.exits(0).events("reused")[0]["bytes"].as_u64() > Some(10_000_000));
            assert!(bytes_sent(&sender) < 2_000_000);
            assert!(place.holds(format!("{out}/app-2.tar"), &new) && place.holds(old_name, &old));
        }
    });
}

#[test]
fn a_device_serves_as_a_basis() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    let old = place.file("old/image", 12_000_000);
    place.sh(&format!("dd if=old/image of={} bs=1M conv=fsync", device.0));
    let new = [&old[..5_000_000], b"new", &old[5_000_000..]].concat();
    place.write("image", &new);
    let difference = place.packets("--since old/image --repair 10% image");
    assert!(difference.len() * T < new.len() / 10);
    place.replay(difference, &format!("--out out --basis {}", device.0), 0);
    assert!(place.holds("out/image", new) && device.holds(&old));
}

#[test]
fn an_update_of_a_tree_costs_what_has_changed() {
    isolated(|place| {
        for number in 0..600 {
            place.file(&format!("app/{}/{number}", number / 50), 10_000);
        }
        place.sh("mkdir out; cp -a app out");
        let _receiver = place.listen("--out out");
        for change in [
            "true",
            "find app -exec touch {} +",
            "cp -a app/3 app/copy; mv app/4 app/renamed",
            "for file in app/?/?00; do echo more >> $file; done",
        ] {
            place.sh(change);
            let sender = place.run("send --json --rate 5M --expect 1 app", 0);
            assert!(bytes_sent(&sender) < 1_000_000, "{change}: {}", bytes_sent(&sender));
            place.sh("for name in $(ls app); do diff -r app/$name out/app/$name; done");
        }
    });
}
