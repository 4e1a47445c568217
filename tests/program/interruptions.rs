//! Kills, restarts, changes and full disks.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal;

use crate::lan::sh;
use crate::support::*;

/// The bytes in the journals of the downloads below `out`.
fn journal_bytes(place: &Place, out: &str) -> u64 {
    let partial = format!("{out}/.rqcast/partial");
    let mut bytes = 0;
    for download in place.list(&partial) {
        if let Ok(journal) = place.path(format!("{partial}/{download}/journal")).metadata() {
            bytes += journal.len();
        }
    }
    bytes
}

/// Waits until the receiver has recorded new progress, or has no more to make.
fn await_checkpoint(place: &Place, out: &str, receiver: &Process) {
    let is_delivered = || place.path(format!("{out}/a")).exists();
    wait_until("the download", || !receiver.events("receiving").is_empty() || is_delivered());
    let before = journal_bytes(place, out);
    wait_until("a checkpoint", || journal_bytes(place, out) != before || is_delivered());
}

#[test]
fn a_hundred_kills_never_leave_a_wrong_file_nor_lose_what_was_kept() {
    isolated(|place| {
        let content = place.file("a", 4_000_000);
        let relay = Relay::losing(20);
        let _sender = place.start(&format!("send {VIA_RELAY} --rate 40M --part-size 1M a"));
        let mut rng = fastrand::Rng::with_seed(1);
        let mut kills = 0;
        let mut deliveries = 0;
        let mut resumptions = 0;
        let mut kept = 0;
        // It goes on until the kills have met all that they are meant to.
        while kills < 100 || deliveries == 0 || resumptions <= 10 {
            assert!(kills < 400, "{deliveries} deliveries and {resumptions} resumptions");
            let out = deliveries.to_string();
            let mut receiver = place.start(&format!("recv --out {out} --json"));
            // Half the kills come around the start, and half some way past a checkpoint.
            if kills % 2 == 1 {
                await_checkpoint(place, &out, &receiver);
            }
            relay.await_more(rng.usize(..200));
            receiver.signal(Signal::SIGKILL);
            receiver.child.wait().unwrap();
            kills += 1;

            assert!(receiver.events("mismatch").is_empty() && receiver.events("failed").is_empty());
            if let Some(event) = receiver.events("receiving").first() {
                let resumed = event["resumed"].as_u64().unwrap();
                assert!(resumed >= kept);
                kept = resumed;
                resumptions += u32::from(resumed > 0);
            }
            if place.path(format!("{out}/a")).exists() {
                assert!(place.holds(format!("{out}/a"), &content));
                deliveries += 1;
                kept = 0;
            }
        }
        place.run(&format!("recv --out {deliveries} --once"), 0);
        assert!(place.holds(format!("{deliveries}/a"), &content));
    });
}

#[test]
fn a_restarted_sender_adds_to_what_a_receiver_holds() {
    let place = Place::new();
    let content = place.file("a", 10_000_000);
    let run = |repair: &str, seed| {
        place.packets(&format!("--repair {repair} a")).into_iter().filter(lossy(30, seed))
    };
    place.replay(run("25%", 2), "--out alone", 3);
    place.replay(run("0%", 1).chain(run("25%", 2)), "--out standing", 0);
    place.replay(run("0%", 1), "--out restarted", 3).logged("incomplete: a: ");
    place.replay(run("25%", 2), "--out restarted", 0).logged("resuming a");
    assert!(place.holds("standing/a", &content) && place.holds("restarted/a", &content));
    assert!(place.list("restarted/.rqcast/partial").is_empty());
}

#[test]
fn without_holes_a_download_needs_about_its_size_and_is_resumed() {
    if !has(&["mkfs.exfat", "mount.exfat-fuse", "losetup"]) {
        return;
    }
    let place = Place::new();
    place.file("a", 6_000_001);
    let sent = place.packets("--repair 200% --part-size 2M a");
    let is_repair = |packet: &Vec<u8>| {
        // The payload ID follows the LCT header, whose length is in words. The ESI ends it.
        let payload = &packet[usize::from(packet[2]) * 4..];
        u32::from_be_bytes([0, payload[1], payload[2], payload[3]]) > 1600
    };
    let repair = || sent.iter().filter(|packet| !is_data(packet) || is_repair(packet)).cloned();
    let capture = |name: &str, packets: Vec<Vec<u8>>, code| {
        place.replay(packets, &format!("--out {name}"), code);
        fs::rename(place.path("heard.pcap"), place.path(format!("{name}.pcap"))).unwrap();
    };
    let losing = |percent| {
        let mut survives = lossy(percent, 1);
        move |packet: &Vec<u8>| !is_data(packet) || survives(packet)
    };
    capture("lossy", sent.clone().into_iter().filter(losing(20)).collect(), 0);
    capture("late", repair().collect(), 0);
    // Neither of these is enough alone, and the source symbols of the second find their places taken.
    capture("first", repair().filter(losing(70)).collect(), 3);
    let source = place.packets("--repair 0% --part-size 2M a");
    capture("second", source.into_iter().filter(losing(20)).collect(), 3);

    // The mount goes with its namespace, and the loop device with the mount.
    place.write(
        "script",
        r#"truncate -s 16M image; mkfs.exfat image > /dev/null; mkdir usb
        device=$(losetup --find --show image); trap 'umount usb; losetup -d $device' EXIT
        mount.exfat-fuse $device usb > /dev/null 2>&1; echo mounted
        head -c $(($(stat -f -c '%a * %S' usb) - 7500000)) /dev/zero > usb/filler
        for name in lossy late first second; do
            $RQCAST recv --pcap $name.pcap --out usb/out > /dev/null 2>> errors || continue
            cmp a usb/out/a; rm -r usb/out; echo $name
        done"#,
    );
    let output = place.sh("unshare --mount sh -e script || true");
    if !output.starts_with("mounted") {
        return crate::lan::skip_for_privilege("it needs to be root, with FUSE and loop devices");
    }
    assert_eq!(output, "mounted\nlossy\nlate\nsecond\n", "{}", place.sh("cat errors"));
}

#[test]
fn damaged_state_costs_a_download_and_never_gives_a_wrong_file() {
    let place = Place::new();
    let content = place.file("a", 400_000);
    let packets = place.packets("--repair 400% a");
    for name in ["data", "journal", "spool-0", "../../ledger"] {
        for damage in [
            "truncate -s 100 $F",
            "printf damage | dd of=$F bs=1 seek=50 conv=notrunc",
            "head -c 500000 /dev/urandom > $F",
            "rm -f $F",
            "rm -f $F; mkdir $F",
            "rm -f $F; ln -s $PWD/victim $F",
        ] {
            place.sh("rm -rf out; echo untouched > victim");
            place.replay(
                packets.clone().into_iter().take(340).filter(lossy(40, 1)),
                "--out out",
                3,
            );
            place.sh(&format!("F=$(echo out/.rqcast/partial/*)/{name}; {damage}"));
            place.replay(packets[340..].to_vec(), "--out out", 0);
            assert!(
                place.holds("out/a", &content) && place.holds("victim", "untouched\n"),
                "{name}: {damage}"
            );
        }
    }
}

#[test]
fn a_second_receiver_on_one_directory_is_refused() {
    isolated(|place| {
        let _first = place.listen("--out out");
        place.run("recv --out out", 1).logged("another receiver is using out");
    });
}

#[test]
fn what_is_in_place_or_was_taken_away_is_not_fetched_again() {
    isolated(|place| {
        let content = place.file("a", 100_000);
        let relay = Relay::losing(0);
        let sender = place.start(&format!("send {VIA_RELAY} --rate 10M a"));
        place.write("had/a", &content);
        place.sh("touch -r a had/a");
        let identity = || {
            place.path("had/a").metadata().map(|found| (found.ino(), found.ctime_nsec())).unwrap()
        };
        let before = identity();
        assert_eq!(place.run("recv --out had --once", 0).logged("already in place").stdout(), "");
        assert_eq!(identity(), before);

        let receiver = place.listen("--out out");
        wait_until("the delivery", || !receiver.stdout().is_empty());
        fs::remove_file(place.path("out/a")).unwrap();
        relay.await_more(500);
        receiver.stop(0);
        place.run("recv --out out --once", 0).logged("moved away");
        assert!(place.list("out").is_empty());

        place.write("had/a", vec![0; content.len()]);
        place.run("recv --out had --once", 0);
        assert!(place.holds("had/a", &content));

        let _receiver = place.listen("--out out");
        sender.stop(0);
        let _sender = place.start("send a");
        place.await_file("out/a", content);
    });
}

#[test]
fn of_two_versions_in_the_air_the_newer_stays() {
    isolated(|place| {
        let [old, new] = ["old/a", "new/a"].map(|name| place.file(name, 300_000));
        let relay = Relay::losing(0);
        let receiver = place.listen("--out out");
        let _old = place.start(&format!("send {VIA_RELAY} --rate 20M old/a"));
        place.await_file("out/a", &old);
        let reader = fs::File::open(place.path("out/a")).unwrap();
        let newer = place.start("send new/a");
        place.await_file("out/a", &new);
        assert_eq!(reader.metadata().unwrap().nlink(), 0, "it is replaced, not written over");
        place.run("recv --out late --once", 0);
        newer.stop(0);
        relay.await_more(1000);
        assert_eq!(receiver.stop(0).stdout().lines().count(), 2);
        place.run("recv --out out --once --timeout 1s", 3).logged("older than");
        assert!(place.holds("out/a", &new) && place.holds("late/a", &new));
    });
}

#[test]
fn a_file_that_changes_in_flight_is_withdrawn_and_sent_anew() {
    isolated(|place| {
        place.file("a", 20_000_000);
        place.file("tree/b", 10);
        let receiver = place.listen("--out out");
        let sender = place.start("send --rate 40M a tree");
        receiver.await_log("receiving a");
        let large = random_bytes(1, 20_000_000);
        let small = random_bytes(2, 20);
        std::os::unix::fs::FileExt::write_all_at(
            &fs::File::options().write(true).open(place.path("a")).unwrap(),
            &large,
            0,
        )
        .unwrap();
        place.write("tree/b", &small);
        place.await_file("out/a", large);
        place.await_file("out/tree/b", small);
        sender.await_log("a has changed");
        receiver.await_log("withdrew a");
        assert!(!receiver.log().contains("mismatch"));
    });
}

#[test]
fn files_that_shrink_or_vanish_fail_alone_and_by_name() {
    isolated(|place| {
        let [_, _, kept] = ["shrinks", "vanishes", "stays"].map(|name| place.file(name, 4_000_000));
        let receiver = place.listen("--out out --once");
        let sender = place.start("send --rate 20M --repair 10% shrinks vanishes stays");
        receiver.await_log("receiving vanishes");
        place.sh("truncate -s 5 shrinks; rm vanishes");
        sender
            .exits(1)
            .logged("shrinks: it shrank from 4.0 MB to 5 B")
            .logged("vanishes: it has vanished");
        receiver.exits(1).logged("has left out 1 file");
        assert!(place.holds("out/stays", kept) && place.list("out") == ["shrinks", "stays"]);
    });
}

#[test]
fn a_file_that_cannot_be_read_fails_alone() {
    isolated(|place| {
        let content = place.file("tree/fine", 10);
        place.file("tree/small", 10);
        place.file("tree/large", 1_000_000);
        // In a user namespace without a mapping, even root has no way past the mode.
        let log = place.sh("chmod 0 tree/small tree/large; unshare --user $RQCAST send --pcap x --repair 0% tree 2>&1 || echo exit $?");
        assert!(
            ["tree/small: it cannot be read", "tree/large: it cannot be read", "exit 1"]
                .iter()
                .all(|text| log.contains(text)),
            "{log}"
        );
        place.run("recv --pcap x --out out", 3).logged("2 files from 192.0.2.1: left out");
        assert!(place.list("out/tree") == ["fine"] && place.holds("out/tree/fine", content));
    });
}

#[test]
fn a_file_that_does_not_fit_fails_alone_and_comes_when_there_is_room() {
    isolated(|place| {
        let out = place.path("out").display().to_string();
        sh(&format!("mkdir {out}; mount -t tmpfs -o size=12m none {out}"));
        let old = place.file("out/large", 1000);
        place.file("out/ballast", 8_000_000);
        let large = place.file("large", 6_000_000);
        let small = place.file("small", 1000);
        let receiver = place.listen("--out out");
        let _sender = place.start("send --rate 20M large small");
        receiver.await_log("large: no space: it needs 6.0 MB, and 4.");
        place.await_file("out/small", small);
        assert!(place.holds("out/large", &old));

        fs::remove_file(place.path("out/ballast")).unwrap();
        receiver.await_log("receiving large");
        place.await_file("out/large", large);
        drop(receiver);
        sh(&format!("umount {out}"));
    });
}

#[test]
fn a_full_disk_loses_nothing_that_was_written() {
    isolated(|place| {
        let out = place.path("out").display().to_string();
        sh(&format!("mkdir {out}; mount -t tmpfs -o size=8m none {out}"));
        let content = place.file("a", 2_000_000);
        let packets = place.packets("--repair 0% a");
        let receiver = place.listen("--out out");
        let socket = injector();
        // Whatever is lost is sent again, with a pause in which the receiver can catch up.
        let send_until = |packets: &[Vec<u8>], what: &str, condition: &dyn Fn() -> bool| {
            let mut bursts = packets.chunks(16).cycle();
            wait_until(what, || {
                for packet in bursts.next().unwrap() {
                    socket.send(packet).unwrap();
                }
                condition()
            });
        };
        let half = packets.len() / 2;
        let has_first_half = || {
            let Some(key) = place.list("out/.rqcast/partial").pop() else { return false };
            let data = fs::read(place.path(format!("out/.rqcast/partial/{key}/data")));
            data.is_ok_and(|data| data.starts_with(&content[..900_000]))
        };
        send_until(&packets[..half], "the first half", &has_first_half);

        // The first 800 kB never come again.
        let mut rest = packets.clone();
        let mut data_packets = 0;
        rest.retain(|packet| {
            data_packets += usize::from(is_data(packet));
            !is_data(packet) || data_packets * T > 800_000
        });
        rest.truncate(rest.iter().rposition(|packet| is_data(packet)).unwrap() + 1);
        place.sh("cat /dev/zero > out/ballast || true");
        send_until(&rest, "the disk to fill", &|| receiver.log().contains("no space"));
        place.sh("rm out/ballast");
        send_until(&rest, "the file", &|| place.holds("out/a", &content));
        drop(receiver);
        sh(&format!("umount {out}"));
    });
}

#[test]
fn a_bundle_with_no_room_to_be_unpacked_is_kept() {
    isolated(|place| {
        let out = place.path("out").display().to_string();
        sh(&format!("mkdir {out}; mount -t tmpfs -o size=4m none {out}"));
        place.write("out/ballast", vec![1; 3 << 20]);
        for number in 0..400 {
            // Files that were alike would be copied from the first that arrives.
            place.write(format!("tree/{number}"), format!("{number:4000}"));
        }
        place.packets("--repair 0% tree");
        let first = place.run("recv --pcap sent.pcap --out out --json", 3);
        first.logged("no space");
        let kilobytes: u32 = place.sh("du -sk out/.rqcast | cut -f1").trim().parse().unwrap();
        assert!(kilobytes < 100, "the members that were unpacked are removed");

        place.sh("rm out/ballast");
        let receiver = place.run("recv --pcap sent.pcap --out out --json", 0);
        let receiving = &receiver.events("receiving")[0];
        assert!(receiving["resumed"].as_u64() >= receiving["size"].as_u64());
        assert_eq!(first.events("delivered").len() + receiver.events("delivered").len(), 400);
        sh(&format!("umount {out}"));
    });
}

#[test]
fn a_write_error_fails_one_file_and_not_the_receiver() {
    let place = Place::new();
    place.file("large", 3_000_000);
    let small = place.file("small", 1000);
    place.packets("--repair 0% large small");
    let log =
        place.sh("ulimit -f 1000; $RQCAST recv --pcap sent.pcap --out out 2>&1 || echo exit $?");
    assert!(
        log.contains("large: cannot write out/.rqcast/partial/")
            && log.contains("File too large")
            && log.contains("exit 3")
            && place.holds("out/small", small),
        "{log}"
    );
}

#[test]
fn a_second_interrupt_ends_the_program_at_once() {
    isolated(|place| {
        place.write("a", "");
        place.sh("mkfifo fifo");
        let mut receiver = place.listen("--out out --exec 'cat fifo'");
        place.run("send --repair 0% a", 0);
        place.await_file("out/a", "");
        let _writer = fs::File::options().write(true).open(place.path("fifo")).unwrap();
        receiver.signal(Signal::SIGINT);
        receiver.await_log("waiting for --exec");
        assert!(receiver.is_running(), "it waits for the command");
        // Signals that come close together count as one, so this may take several.
        wait_until("the exit", || {
            receiver.signal(Signal::SIGINT);
            !receiver.is_running()
        });
        receiver.exits(3);
    });
}
