//! Sending only what a receiver lacks: old versions, zeros, damage, and several senders.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::devices::Device;
use crate::lan::Lan;
use crate::networks::on;
use crate::steering::bytes_sent;
use crate::support::*;

const SIZE: usize = 12_000_000;

/// Overwrites some bytes at each offset.
fn overwritten(content: &[u8], offsets: &[usize]) -> Vec<u8> {
    let mut edited = content.to_vec();
    for &offset in offsets {
        edited[offset..offset + 5000].copy_from_slice(&random_bytes(offset as u64, 5000));
    }
    edited
}

/// Inserts some bytes early on, and cuts others later.
fn shifted(content: &[u8]) -> Vec<u8> {
    [&content[..1_000_000], b"inserted", &content[1_000_000..7_000_000], &content[7_030_001..]]
        .concat()
}

fn data_bytes(packets: &[Vec<u8>]) -> usize {
    packets.iter().filter(|packet| is_data(packet)).map(Vec::len).sum()
}

fn is_index(packet: &[u8]) -> bool {
    is_data(packet) && packet[12] >= 0x80
}

#[test]
fn receivers_with_different_old_versions_share_one_small_update() {
    update_three_receivers("");
}

#[test]
fn a_file_in_parts_is_updated_too() {
    update_three_receivers("--part-size 5M --fec raptor");
}

fn update_three_receivers(flags: &str) {
    isolated(|place| {
        let lan = Lan::new(4);
        let new = place.file("image", SIZE);
        place.write("2/image", overwritten(&new, &[100, 4_000_000, SIZE - 5000]));
        place.write("3/image", shifted(&new));
        place.write("4/image", &new[..SIZE - 100_000]);
        let receivers =
            [2, 3, 4].map(|host| on(place, &lan, host, &format!("recv --out {host} --json")));
        let arguments = format!("send --rate 5M --expect 3 --json {flags} image");
        let sender = on(place, &lan, 1, &arguments).exits(0);
        for (host, receiver) in (2..).zip(&receivers) {
            assert!(place.holds(format!("{host}/image"), &new));
            assert!(receiver.events("mismatch").is_empty());
        }
        assert!(bytes_sent(&sender) < SIZE as u64 / 3, "{}", bytes_sent(&sender));
    });
}

#[test]
fn zeros_are_not_sent_to_a_receiver_that_reports_and_arrive_as_holes() {
    isolated(|place| {
        let lan = Lan::new(2);
        let zeros = vec![0; 20_000_000];
        let image = [&random_bytes(1, 300_000), &zeros[..], &random_bytes(2, 300_000), &zeros];
        let image = image.concat();
        place.write("image", &image);
        let _receiver = on(place, &lan, 2, "recv --out out");
        let sender = on(place, &lan, 1, "send --rate 5M --expect 1 --json image").exits(0);
        assert!(place.holds("out/image", &image));
        assert!(bytes_sent(&sender) < 5_000_000, "{}", bytes_sent(&sender));
        assert!(place.path("out/image").metadata().unwrap().blocks() * 512 < 1_500_000);
    });
}

#[test]
fn zeros_that_are_sent_arrive_as_holes_too() {
    let place = Place::new();
    let image = [random_bytes(1, 100_000), vec![0; 9_000_000], vec![1]].concat();
    place.write("image", &image);
    let sent = place.packets("--repair 20% image");
    assert!(!sent.iter().any(|packet| is_index(packet)));
    place.replay(sent.into_iter().filter(lossy(5, 1)), "--out out", 0);
    assert!(place.holds("out/image", &image));
    assert!(place.path("out/image").metadata().unwrap().blocks() * 512 < 500_000);
}

#[test]
fn since_sends_only_the_difference_and_that_survives_loss() {
    for flags in ["", "--part-size 2M", "--fec raptor", "--mtu 400"] {
        let place = Place::new();
        let old = place.file("old", SIZE);
        let new = [overwritten(&shifted(&old), &[5_000_000]), vec![0; 3_000_000]].concat();
        place.write("image", &new);
        place.write("out/image", &old);
        let sent = place.packets(&format!("--since old --repair 20% {flags} image"));
        assert!(data_bytes(&sent) < SIZE / 25, "{flags}: {}", data_bytes(&sent));
        let receiver = place.replay(sent.into_iter().filter(lossy(10, 1)), "--out out --json", 0);
        assert!(place.holds("out/image", &new), "{flags}");
        assert!(receiver.events("reused")[0]["bytes"].as_u64().unwrap() > 11_000_000);
        assert!(receiver.events("warning").is_empty());
    }
}

#[test]
fn a_receiver_with_another_version_says_so_keeps_it_and_is_served_by_the_carousel() {
    let place = Place::new();
    let old = place.file("old", SIZE);
    let new = overwritten(&old, &[5_000_000]);
    place.write("image", &new);
    let other = overwritten(&old, &[1_000_000, 9_000_000]);
    place.write("out/image", &other);
    let sent = place.packets("--since old --repair 10% image");
    for out in ["out", "empty"] {
        let receiver = place.replay(sent.clone(), &format!("--out {out}"), 3);
        receiver.logged("the version here is not the one that its sender assumes");
    }
    assert!(place.holds("out/image", &other));

    let sent = place.packets("--since old --duration 3s image");
    for out in ["out", "fresh"] {
        place.replay(sent.clone(), &format!("--out {out}"), 0);
        assert!(place.holds(format!("{out}/image"), &new));
    }
}

#[test]
fn since_takes_a_tree_and_checks_the_small_files_that_it_leaves_out() {
    let place = Place::new();
    for index in 0..100 {
        place.file(&format!("old/small/{index}"), 40_000);
    }
    place.file("old/same", 2_000_000);
    let large = place.file("old/large", 6_000_000);
    place.sh(
        "ln -s small/1 old/link; cp -r old tree; mkdir out; cp -r old out/tree; cp -r out lacking",
    );
    place.sh("rm lacking/tree/small/50; chmod 600 tree/small/3");
    place.write("tree/large", overwritten(&large, &[3_000_000]));
    place.write("tree/small/7", "changed");
    place.write("tree/more/new", "added");
    let sent = place.packets("--since old --repair 10% tree");
    assert!(data_bytes(&sent) < 400_000, "{}", data_bytes(&sent));
    place.replay(sent.clone(), "--out out", 0);
    place.sh("diff -r --no-dereference tree out/tree");
    assert_eq!(place.path("out/tree/small/3").metadata().unwrap().mode() & 0o777, 0o600);
    place.replay(sent, "--out lacking", 3).logged("not the one that its sender assumes");

    place.sh("mkdir before; mv old before/tree");
    let by_name = place.packets("--since before --repair 10% tree");
    assert!(data_bytes(&by_name) < 400_000, "{}", data_bytes(&by_name));
}

#[test]
fn an_update_that_is_over_before_the_old_version_is_read_is_not_called_unfinished() {
    isolated(|place| {
        let old = place.file("old", 4 * SIZE);
        place.write("out/image", &old);
        place.write("image", overwritten(&old, &[5_000_000]));
        let receiver = place.start("recv --out out --json");
        wait_until("the join", || !receiver.events("listening").is_empty());
        place
            .run("send --since old --repair 10% image", 0)
            .logged("a receiver with no old version");
        wait_until("the close", || !receiver.events("closed").is_empty());
        assert_eq!(receiver.events("closed")[0]["unfinished"], 0);
    });
}

#[test]
fn a_forged_index_is_not_used() {
    let place = Place::new();
    let old = place.file("old", SIZE);
    place.write("image", overwritten(&old, &[5_000_000]));
    place.write("out/image", &old);
    let mut sent = place.packets("--since old --repair 10% image");
    for packet in sent.iter_mut().filter(|packet| is_index(packet)) {
        packet[100] ^= 1;
    }
    let receiver = place.replay(sent, "--out out --json", 3);
    assert!(receiver.events("reused").is_empty());
    assert!(place.holds("out/image", &old));
}

#[test]
fn a_device_keeps_what_is_right_and_has_the_zeros_written() {
    let place = Place::new();
    let Some(device) = Device::new(&place) else { return };
    let old = place.file("old", SIZE);
    fs::File::options().write(true).open(&device.0).unwrap().write_all_at(&old, 0).unwrap();
    let mut new = overwritten(&old, &[0, 3_000_000, 8_000_000, SIZE - 5000]);
    new[5_000_000..6_000_000].fill(0);
    new.copy_within(1_000_000..1_050_000, 10_000_000);
    place.write("image", &new);
    let sent = place.packets("--since old --repair 30% image");
    assert!(data_bytes(&sent) < SIZE / 20, "{}", data_bytes(&sent));

    // The first run is cut short in the midst of the changes.
    let arguments = format!("--to {} --name image --json", device.0);
    place.replay(sent[..sent.len() / 3].to_vec(), &arguments, 3);
    let receiver = place.replay(sent.into_iter().filter(lossy(10, 2)), &arguments, 0);
    assert!(device.holds(&new));
    assert!(receiver.events("mismatch").is_empty());
}

#[test]
fn a_failed_digest_costs_only_the_damaged_part() {
    isolated(|place| {
        let lan = Lan::new(2);
        let content = place.file("image", SIZE);
        let receiver = on(place, &lan, 2, "recv --out out");
        let first = on(place, &lan, 1, "send --rate 30M --expect 1 --json image");
        let has_most = |event: &serde_json::Value| event["median_progress"].as_f64().unwrap() > 0.5;
        wait_until("half of the file", || first.events("receivers").iter().any(has_most));
        drop(first);
        receiver.stop(0);
        // A busy host may have dropped the packet of any one place, and damage there would be overwritten.
        for offset in [10_000, 500_000, 1_000_000, 1_500_000] {
            place.sh(&format!("printf damage | dd of=$(echo out/.rqcast/partial/*/data) seek={offset} bs=1 conv=notrunc"));
        }

        let receiver = on(place, &lan, 2, "recv --out out --json");
        let second = on(place, &lan, 1, "send --rate 10M --expect 1 --json image").exits(0);
        assert!(place.holds("out/image", content));
        assert_eq!(receiver.events("mismatch").len(), 1);
        assert!(bytes_sent(&second) < SIZE as u64, "{}", bytes_sent(&second));
    });
}

#[test]
fn copies_from_several_senders_feed_one_download() {
    for flags in ["", "--part-size 5M", "--fec raptor"] {
        let place = Place::new();
        let content = place.file("a/image", SIZE);
        place.write("b/image", &content);
        let first = place.packets(&format!("--repair 0% {flags} a/image"));
        let mirror = place.packets(&format!("--repair 0% --repair-only {flags} b/image"));
        let share = first.len() * 6 / 10;
        let both = first.into_iter().zip(mirror).take(share).flat_map(<[_; 2]>::from);
        place.replay(both, "--out out", 0);
        assert!(place.holds("out/image", &content), "{flags}");
        assert!(place.list("out/.rqcast/partial").is_empty());
    }
}

#[test]
fn a_restarted_receiver_keeps_its_download_whichever_copy_it_hears_first() {
    let place = Place::new();
    let content = place.file("a/image", SIZE);
    place.write("b/image", &content);
    let first = place.packets("--repair 0% a/image");
    let mirror = place.packets("--repair 0% --repair-only b/image");
    let tenth = first.len() / 10;
    place.replay(first[..8 * tenth].to_vec(), "--out out", 3);
    let both = mirror.into_iter().zip(first).take(4 * tenth).flat_map(<[_; 2]>::from);
    place.replay(both, "--out out", 0);
    assert!(place.holds("out/image", &content));
}

#[test]
fn a_mirror_delivers_by_itself_and_repeats_nothing_when_it_is_restarted() {
    let place = Place::new();
    let content = place.file("image", 1_000_000);
    let [first, second] = [(); 2].map(|()| place.packets("--repair 0% --repair-only image"));
    place.replay(first.clone(), "--out alone", 0);
    assert!(place.holds("alone/image", &content));
    let share = first.len() * 6 / 10;
    place.replay([&first[..share], &second[..share]].concat(), "--out both", 0);
    assert!(place.holds("both/image", &content));
}

#[test]
fn flags_that_cannot_work_are_named() {
    let place = Place::new();
    place.sh("mkdir tree; echo 1 > a; echo 2 > b");
    for (flags, message) in [
        ("--since missing a", "--since missing cannot be read"),
        ("--since a tree", "must be the old version of the one file or tree"),
        ("--since a a b", "a directory that holds the old versions"),
        ("--since a --compat b", "--since cannot go with --compat"),
        ("--repair-only --fec none b", "--repair-only cannot go with --fec none"),
    ] {
        place.run(&format!("send --pcap x.pcap --repair 0% {flags}"), 2).logged(message);
    }
}
