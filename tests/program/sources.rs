//! Sources that change, vanish, or cannot be read.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::support::*;

/// Returns the FDT packets among these, as text.
fn fdt_packets(packets: &[Vec<u8>]) -> Vec<String> {
    let fdts = packets.iter().filter(|packet| !is_data(packet));
    fdts.map(|packet| String::from_utf8_lossy(packet).into_owned()).collect()
}

/// Returns the FDT instances in a capture that call the offer whole, each from its `rq:Whole` on.
fn whole_offers(place: &Place, capture: &str) -> Vec<String> {
    let bytes = fs::read(place.path(capture)).unwrap();
    let text = String::from_utf8_lossy(&bytes);
    let offers = text.split(r#"rq:Whole="true""#).skip(1);
    offers.map(|rest| rest.chars().take(40).collect()).collect()
}

fn python(place: &Place, script: &str) -> Process {
    let mut command = Command::new("python3");
    command.args(["-uc", script]);
    place.spawn(command, "")
}

#[test]
fn files_that_cannot_be_bundled_are_counted_on_the_wire_and_in_few_lines() {
    let place = Place::new();
    for index in 0..200 {
        place.file(&format!("tree/{index}"), 10);
    }
    let send = "TMPDIR=missing $RQCAST send --json --pcap x --repair 0% tree >events 2>log";
    assert_eq!(place.sh(&format!("{send} || echo $?")), "1\n");
    let offers = whole_offers(&place, "x");
    assert!(offers.len() > 1 && offers.iter().all(|offer| offer.contains(r#"Omitted="201""#)));
    assert_eq!(place.sh(r#"grep -c '"event":"failed"' events"#), "201\n");
    let log = place.sh("TMPDIR=missing $RQCAST send --pcap x --repair 0% tree 2>&1 || true");
    assert!(log.lines().count() < 12 && log.contains("196 more files left out"), "{log}");
}

#[test]
fn a_link_that_compat_cannot_carry_counts_as_left_out() {
    let place = Place::new();
    place.file("tree/a", 10);
    place.sh("ln -s a tree/link");
    let sender = place.run("send --compat --pcap x --repair 0% tree", 1);
    sender.logged("tree/link: --compat cannot carry links");
    let offers = whole_offers(&place, "x");
    assert!(!offers.is_empty() && offers.iter().all(|offer| offer.contains(r#"Omitted="1""#)));
}

#[test]
fn standard_input_that_is_empty_draws_a_warning_and_one_that_fails_is_left_out() {
    let place = Place::new();
    let send = "$RQCAST send --pcap x --repair 0% --name a -";
    assert!(place.sh(&format!("{send} </dev/null 2>&1")).contains("standard input was empty"));
    assert_eq!(place.sh(&format!("{send} <. || echo $?")), "1\n");
    assert!(whole_offers(&place, "x")[0].contains(r#"Omitted="1""#));
}

#[test]
fn a_tree_is_shown_by_its_own_name_once() {
    let place = Place::new();
    for index in 0..1500 {
        place.file(&format!("photos/{index}"), 10);
    }
    let log = place.run("send --pcap x --repair 0% photos", 0).log();
    assert!(log.matches("sending photos/").count() == 1 && !log.contains("rqcast-"), "{log}");
    let offered = place.run("send --json --pcap x --repair 0% photos", 0).events("offered");
    assert!(offered.len() > 1);
    for event in offered {
        assert!(event["tree"] == "photos" && event["name"].as_str().unwrap().ends_with(".tar.gz"));
    }
}

#[test]
fn what_is_held_back_is_named_once_and_shown_in_the_status() {
    isolated(|place| {
        place.write("c.toml", "status-socket = 's'\n[[send]]\nwatch = 'hot'");
        let daemon = place.start("daemon --config c.toml");
        let shows = |text: &str| {
            place.sh("$RQCAST status --status-socket s --json 2>&1 || true").contains(text)
        };
        daemon.await_log("the hot folder does not exist");
        wait_until("the folder in the status", || shows("the hot folder does not exist"));
        place.write("hot/growing", "");
        let _open = fs::File::create(place.path("hot/open")).unwrap();
        wait_until("the growing file to be named", || {
            let growing = fs::File::options().append(true).open(place.path("hot/growing"));
            growing.unwrap().write_all(b"line\n").unwrap();
            daemon.log().contains("waiting for growing: it keeps changing")
        });
        wait_until("the open file in the status", || shows("open for writing"));
        daemon.await_log("sending growing");
        assert_eq!(daemon.log().matches("waiting for open").count(), 1);
    });
}

#[test]
fn a_change_of_metadata_keeps_the_object_and_a_change_of_bytes_under_the_old_time_does_not() {
    isolated(|place| {
        let content = place.file("a", 5_000_000);
        let _receiver = place.listen("--out out");
        let sender = place.start("send --json --rate 20M a");
        wait_until("the digest", || sender.events("hashed").len() == 1);
        place.sh("chmod 600 a; ln a link; touch -d 2001-01-01 a");
        place.await_file("out/a", content);
        assert!(sender.events("offered").len() == 1 && sender.events("withdrawn").is_empty());

        place.sh("printf x | dd of=a conv=notrunc; touch -d 2001-01-01 a");
        place.await_file("out/a", fs::read(place.path("a")).unwrap());
        wait_until("the second offer", || sender.events("offered").len() >= 2);
        assert_eq!(sender.events("offered").len(), 2);
    });
}

#[test]
fn a_sender_restarted_after_a_chmod_has_the_same_tag() {
    let place = Place::new();
    place.file("a", 5_000_000);
    let tag = || {
        let instance = fdt_packets(&place.packets("--repair 0% a")).remove(0);
        instance.split_once("rq:Tag=").unwrap().1[..34].to_owned()
    };
    let before = tag();
    place.sh("chmod 600 a");
    assert_eq!(tag(), before);
    place.sh("printf x | dd of=a conv=notrunc");
    assert_ne!(tag(), before);
}

#[test]
fn a_write_through_a_mapping_is_noticed() {
    if !has(&["python3"]) {
        return;
    }
    isolated(|place| {
        place.file("tree/large", 600_000);
        place.file("tree/small", 100);
        // Only the first write to a page can move the times.
        let mut writer = python(
            place,
            "import mmap
maps = [mmap.mmap(f.fileno(), 0) for f in (open('tree/large', 'r+b'), open('tree/small', 'r+b'))]
for m in maps: m[:3] = b'old'
print('mapped')
input()
for m in maps: m[:3] = b'new'
print('written')",
        );
        wait_until("the mappings", || writer.stdout().contains("mapped"));
        let _receiver = place.listen("--out out");
        let _sender = place.start("send --rate 10M tree");
        let await_both = || {
            for name in ["tree/large", "tree/small"] {
                place.await_file(&format!("out/{name}"), fs::read(place.path(name)).unwrap());
            }
        };
        await_both();
        writer.child.stdin.take().unwrap().write_all(b"\n").unwrap();
        wait_until("the writes", || writer.stdout().contains("written"));
        await_both();
    });
}

#[test]
fn a_file_under_a_write_lease_is_waited_for_while_the_others_go() {
    if !has(&["python3"]) {
        return;
    }
    isolated(|place| {
        let leased = place.file("leased", 600_000);
        let free = place.file("free", 600_000);
        let holder = python(
            place,
            "import fcntl, signal
signal.signal(signal.SIGIO, signal.SIG_IGN)
f = open('leased', 'r+b')
fcntl.fcntl(f, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('leased')
input()",
        );
        wait_until("the lease", || holder.stdout().contains("leased"));
        let _receiver = place.listen("--out out");
        let sender = place.start("send --rate 10M --repair 100% leased free");
        place.await_file("out/free", free);
        sender.await_log("waiting for leased: another program");
        drop(holder);
        place.await_file("out/leased", leased);
        sender.exits(0);
    });
}

#[test]
fn a_receivers_copies_of_our_own_files_are_not_sent_again_and_its_other_files_are() {
    isolated(|place| {
        let content = place.file("share/f", 1000);
        let _own = place.listen("--out share");
        let _other = place.listen("--out out");
        let sender = place.start("send --rate 5M share");
        sender.await_log("share/share/f is skipped");
        let relayed = place.file("share/share/relayed", 10);
        place.await_file("out/share/share/relayed", relayed);
        sender.await_log("share/share/share/relayed is skipped");
        assert!(place.holds("out/share/f", content));
        assert_eq!(place.list("out/share/share"), ["relayed"]);
    });
}

#[test]
fn files_that_came_one_by_one_are_bundled_and_nobody_gets_one_twice() {
    isolated(|place| {
        fs::create_dir(place.path("hot")).unwrap();
        let receiver = place.listen("--out out --json");
        let sender = place.start("send --json --rate 5M --watch hot");
        for batch in 0..4 {
            let names: Vec<String> = (0..10).map(|index| format!("{batch}-{index}")).collect();
            for name in &names {
                place.write(format!("hot/{name}"), name);
            }
            for name in &names {
                place.await_file(&format!("out/{name}"), name);
                if batch < 2 {
                    fs::remove_file(place.path(format!("out/{name}"))).unwrap();
                }
            }
        }
        let is_bundle = |event: &serde_json::Value| event["entries"].as_u64() > Some(32);
        wait_until("a bundle", || sender.events("offered").iter().any(is_bundle));

        // A change of mode packs them once more, and does not make them new either.
        place.sh("chmod 600 hot/*; echo > hot/last");
        place.await_file("out/last", "\n");
        wait_until("the new mode", || place.sh("stat -c %a out/2-9") == "600\n");
        assert_eq!(place.list("out").len(), 21);
        assert_eq!(receiver.stop(0).events("delivered").len(), 41);
    });
}

#[test]
fn settle_holds_a_new_file_back_and_read_back_lets_good_files_through() {
    isolated(|place| {
        let content = place.file("hot/large", 600_000);
        for index in 0..20 {
            place.write(format!("hot/small/{index}"), "small");
        }
        let _receiver = place.listen("--out out --read-back");
        let patient = place.start("send --watch hot --settle 1h --duration 2s --json");
        assert!(patient.exits(0).events("offered").is_empty());
        let _prompt = place.start("send --watch hot --settle 10ms");
        place.await_file("out/large", content);
        place.await_file("out/small/19", "small");
    });
}
