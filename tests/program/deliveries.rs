//! What a delivery may replace, and what follows it.

use std::fs;

use nix::sys::signal::Signal;

use crate::support::*;

/// A command that notes its file in `started`, waits while `hold` exists, and notes it in `ran`.
const HOOK: &str = r#"echo "$RQCAST_NAME" >> started
while [ -e hold ]; do sleep 0.02; done
echo "$RQCAST_NAME" >> ran"#;

fn lines(place: &Place, name: &str) -> Vec<String> {
    fs::read_to_string(place.path(name)).unwrap_or_default().lines().map(String::from).collect()
}

/// Writes a tree that is sent as one bundle.
fn small_files(place: &Place, count: usize) {
    for number in 0..count {
        place.file(&format!("tree/{number}"), 10);
    }
}

#[test]
fn a_special_file_or_a_link_to_one_is_not_replaced() {
    let place = Place::new();
    small_files(&place, 20);
    let large = place.file("large", 1_000_000);
    place.packets("--repair 0% large tree");
    for (make, kind) in
        [("mkfifo", "a FIFO"), ("ln -s /dev/null", "a device"), ("ln -s $PWD/socket", "a socket")]
    {
        place.sh("rm -rf out socket; mkdir -p out/tree");
        let _socket = std::os::unix::net::UnixListener::bind(place.path("socket")).unwrap();
        place.sh(&format!("{make} out/large; {make} out/tree/7"));
        let receiver = place.run("recv --pcap sent.pcap --out out --json", 3);
        receiver.logged(&format!("large: {kind}")).logged(&format!("tree/7: {kind}"));
        assert!(!place.path("out/large").is_file() && !place.path("out/tree/7").is_file());
        assert_eq!(receiver.events("delivered").len(), 19);
        assert!(receiver.events("receiving").iter().all(|event| event["name"] != "large"));
    }

    place.sh("rm out/large; echo kept > other; ln -s ../other out/large; rm out/tree/7");
    place.run("recv --pcap sent.pcap --out out", 0);
    assert!(place.holds("out/large", large) && place.holds("other", "kept\n"));
}

#[test]
fn a_tree_with_its_own_link_to_a_device_can_be_sent_again() {
    let place = Place::new();
    small_files(&place, 20);
    place.sh("ln -s /dev/null tree/masked");
    for version in ["first", "second"] {
        place.write("tree/0", version);
        place.replay(place.packets("--repair 0% tree"), "--out out", 0);
        assert!(place.holds("out/tree/0", version) && place.path("out/tree/masked").is_symlink());
    }
}

#[test]
fn names_that_differ_in_case_both_arrive_where_case_matters() {
    let place = Place::new();
    for version in ["first", "second"] {
        let names = ["tree/a", "tree/A", "tree/é", "tree/É", "tree/d/x", "tree/D/x"];
        for name in names {
            place.write(name, format!("{version} {name}"));
        }
        place.replay(place.packets("--repair 0% tree"), "--out out", 0);
        for name in names {
            assert!(place.holds(format!("out/{name}"), format!("{version} {name}")));
        }
    }
}

#[test]
fn names_that_collide_fail_and_new_versions_do_not() {
    if !has(&["mkfs.exfat", "mount.exfat-fuse", "losetup"]) {
        return;
    }
    let place = Place::new();
    small_files(&place, 20);
    for name in [
        "tree/A", "tree/a", "tree/É", "tree/é", "tree/D/x", "tree/d/x", "1/Note", "2/Note",
        "3/note",
    ] {
        place.write(name, name);
    }
    // The mount goes with its namespace, and the loop device with the mount.
    place.write(
        "script",
        r#"truncate -s 16M image; mkfs.exfat image > /dev/null; mkdir usb
        device=$(losetup --find --show image); trap 'umount usb; losetup -d $device' EXIT
        mount.exfat-fuse $device usb > /dev/null 2>&1; echo mounted
        for path in tree 1/Note 2/Note 3/note; do
            $RQCAST send --pcap sent.pcap --repair 0% $path
            $RQCAST recv --pcap sent.pcap --out usb/out >> sums 2>> errors || echo $path failed
        done
        grep -v /Note sums | sha256sum --check --quiet; cat usb/out/Note"#,
    );
    let output = place.sh("unshare --mount sh -e script || true");
    if !output.starts_with("mounted") {
        return crate::lan::skip_for_privilege("it needs to be root, with FUSE and loop devices");
    }
    assert_eq!(output, "mounted\ntree failed\n3/note failed\n2/Note");
    assert_eq!(lines(&place, "sums").len(), 20 + 3 + 2);
    let is_collision = |line: &&String| line.contains("for another name");
    assert_eq!(lines(&place, "errors").iter().filter(is_collision).count(), 4);
}

#[test]
fn a_command_that_fails_has_an_event_and_is_not_run_again() {
    let place = Place::new();
    place.file("a", 10);
    place.packets("--repair 0% a");
    for (command, reason) in [("false", "exit status: 1"), ("missing", "cannot run missing")] {
        let arguments = format!("recv --pcap sent.pcap --out {command} --json --exec {command}");
        let events = place.run(&arguments, 0).events("exec_failed");
        assert_eq!(events.len(), 1);
        assert_eq!(events[0]["name"], "a");
        assert!(events[0]["reason"].as_str().unwrap().contains(reason));
        assert!(place.run(&arguments, 0).events("exec_failed").is_empty());
    }
}

#[test]
fn another_try_is_promised_only_by_a_receiver_that_will_make_it() {
    isolated(|place| {
        let content = place.file("a", 1000);
        place.sh("mkdir out; mkfifo out/a");
        let _sender = place.start("send --rate 1M a");
        let once = place.run("recv --out out --once --json", 1);
        assert_eq!(once.events("failed")[0]["retrying"], false);
        once.logged("incomplete: a");

        let standing = place.listen("--out out");
        standing.await_log("will try again");
        place.sh("rm out/a");
        place.await_file("out/a", content);
    });
}

#[test]
fn commands_that_a_kill_left_undone_run_at_the_next_start() {
    let place = Place::new();
    small_files(&place, 20);
    place.write("hook", HOOK);
    place.write("hold", "");
    place.packets("--repair 0% tree");
    let arguments = "recv --pcap sent.pcap --out out --exec 'sh hook'";
    let receiver = place.start(arguments);
    wait_until("a command", || !lines(&place, "started").is_empty());
    drop(receiver);
    place.sh("rm hold");
    wait_until("its end", || !lines(&place, "ran").is_empty());

    // A run without a command leaves them for one that has it.
    place.run("recv --pcap sent.pcap --out out", 0);
    place.run(arguments, 0);
    let mut ran = lines(&place, "ran");
    assert_eq!(ran.len(), 21);
    ran.sort();
    ran.dedup();
    assert_eq!(ran.len(), 20);
    assert!(place.list("out/.rqcast/pending-v1").is_empty());
}

#[test]
fn a_running_command_holds_up_neither_a_stop_nor_the_next_receiver() {
    isolated(|place| {
        place.write("hook", HOOK);
        place.write("hold", "");
        let send = |name: &str| {
            let content = place.file(name, 1000);
            let _sender = place.start(&format!("send --rate 1M {name}"));
            place.await_file(&format!("out/{name}"), content);
        };
        let mut first = place.listen("--out out --exec 'sh hook'");
        send("a");
        send("b");
        first.await_log("on a; later commands wait for it");
        first.signal(Signal::SIGTERM);
        first.await_log("waiting for --exec");

        let _second = place.listen("--out out --exec 'sh hook'");
        send("c");
        assert!(first.is_running());
        assert_eq!(lines(place, "started"), ["a"]);
        place.sh("rm hold");
        first.exits(0);
        wait_until("the commands", || lines(place, "ran").len() >= 3);
        assert_eq!(lines(place, "ran"), ["a", "b", "c"]);
    });
}

#[test]
fn lines_that_a_blocked_output_never_took_are_printed_at_the_next_start() {
    let place = Place::new();
    // Their lines are more than a pipe holds.
    small_files(&place, 1500);
    place.packets("--repair 0% tree");
    let mut receiver = std::process::Command::new(PROGRAM)
        .args(["recv", "--pcap", "sent.pcap", "--out", "out"])
        .current_dir(place.path(""))
        .stdout(std::process::Stdio::piped())
        .stderr(fs::File::create(place.path("log")).unwrap())
        .spawn()
        .unwrap();
    let is_warning = |line: &String| line.contains("the output has been blocked");
    wait_until("the warning", || lines(&place, "log").iter().any(is_warning));
    assert_eq!(place.list("out/tree").len(), 1500);
    receiver.kill().unwrap();
    receiver.wait().unwrap();
    let before = std::io::read_to_string(receiver.stdout.take().unwrap()).unwrap();

    let after = place.run("recv --pcap sent.pcap --out out", 0).stdout();
    let all: std::collections::HashSet<&str> = before.lines().chain(after.lines()).collect();
    assert_eq!(all.len(), 1500);
    assert!(before.lines().count() + after.lines().count() <= 1501);
}

#[test]
fn a_newer_version_waits_until_the_command_for_the_older_one_has_ended() {
    isolated(|place| {
        place.write("hook", "touch started; until [ -e go ]; do sleep 0.05; done\necho $RQCAST_SHA256 $(sha256sum < $2) $1 >> runs");
        let receiver = place.listen("--json --out out --exec 'sh hook #word'");
        let old = place.file("a", 1000);
        place.run("send --repair 0% a", 0);
        wait_until("the command", || place.path("started").exists());
        let new = place.file("a", 1001);
        place.run("send --repair 0% --duration 10s a", 0);
        wait_until("the new version", || receiver.events("receiving").len() == 2);
        assert!(place.holds("out/a", old));
        place.write("go", "");
        place.await_file("out/a", new);
        let runs = || std::fs::read_to_string(place.path("runs")).unwrap_or_default();
        wait_until("both commands", || runs().lines().count() == 2);
        for run in runs().lines() {
            let words: Vec<&str> = run.split(' ').collect();
            assert!(words[0] == words[1] && words[3] == "#word", "{run}");
        }
    });
}
