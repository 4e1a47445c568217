//! `--compress`, into directories, devices and pipes.

use std::fs;

use crate::support::*;

/// Text, zeros and random bytes in turn, so that some parts shrink and some do not.
fn image(place: &Place, name: &str) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    let text: String = (0..500_000).map(|_| format!("line {:04}\n", rng.u32(..5000))).collect();
    let content =
        [text.as_bytes(), &random_bytes(2, 9_000_000), &vec![0; 30_000_000], text.as_bytes()]
            .concat();
    place.write(name, &content);
    content
}

fn data_bytes(packets: &[Vec<u8>]) -> usize {
    packets.iter().filter(|packet| is_data(packet)).map(Vec::len).sum()
}

#[test]
fn a_lossy_capture_gives_the_plain_file_with_its_holes_in_a_directory_and_on_a_device() {
    let place = Place::new();
    let content = image(&place, "img");
    let packets = place.packets("--compress --repair 30% img");
    assert!((9_000_000..content.len() / 2).contains(&data_bytes(&packets)));
    let heard: Vec<_> = packets.into_iter().filter(lossy(10, 1)).collect();

    let receiver = place.replay(heard.clone(), "--json --out out", 0);
    assert!(place.holds("out/img", &content));
    assert_eq!(receiver.events("delivered")[0]["sha256"], place.sh("sha256sum img")[..64]);
    assert!(place.sh("du -B1 out/img | cut -f1").trim().parse::<usize>().unwrap() < 22_000_000);

    place.write("disk", vec![0xff; content.len() + 10]);
    place.replay(heard.clone(), "--to disk", 0);
    assert!(place.holds("disk", [&content[..], &[0xff; 10]].concat()));

    place.replay(heard, "--out small --max-size 40M", 3).logged("over --max-size");
    assert!(place.list("small").is_empty());
}

#[test]
fn two_runs_that_each_bring_a_half_add_up_unless_their_levels_differ() {
    let place = Place::new();
    let content = image(&place, "img");
    let half = |flags: &str, parity: usize| {
        let packets = place.packets(&format!("{flags} --repair 0% --order sequential img"));
        let middle = packets.len() / 2;
        let is_kept = move |(index, packet): &(usize, Vec<u8>)| {
            !is_data(packet) || [*index < middle + 200, *index > middle - 200][parity]
        };
        packets.into_iter().enumerate().filter(is_kept).map(|(_, packet)| packet)
    };
    place.replay(half("--compress", 0), "--out out", 3);
    place.replay(half("--compress=1", 1), "--out out", 3);
    place.replay(half("--compress", 1), "--out out", 0);
    assert!(place.holds("out/img", content));
}

#[test]
fn a_damaged_part_is_collected_again_by_itself() {
    let place = Place::new();
    let content = image(&place, "img");
    let packets = place.packets("--compress --repair 0% img");
    let mut damaged = packets.clone();
    let is_of_first_part =
        |packet: &&mut Vec<u8>| is_data(packet) && packet[12..16] == [0, 0, 0, 1];
    damaged.iter_mut().find(is_of_first_part).unwrap()[500] ^= 1;
    place.replay(damaged, "--out out", 3).logged("cannot be expanded");
    assert!(place.list("out").is_empty());
    let receiver = place.replay(packets, "--json --out out", 0);
    assert!(receiver.events("receiving")[0]["resumed"].as_u64().unwrap() > 10_000_000);
    assert!(place.holds("out/img", content));
}

#[test]
fn every_part_has_an_encoding_that_earlier_releases_refuse() {
    let place = Place::new();
    image(&place, "img");
    let packets = place.packets("--compress --repair 0% --mtu 9000 img");
    let fdt: Vec<u8> = packets.into_iter().filter(|packet| !is_data(packet)).flatten().collect();
    let fdt = String::from_utf8_lossy(&fdt);
    assert!(fdt.contains(r#"Content-Length="4194304" Content-Encoding="rqcast-zstd""#));
    assert!(fdt.contains(r#"Transfer-Length="4194304""#));
    assert_eq!(
        fdt.matches("<File ").count(),
        fdt.matches(r#"Content-Encoding="rqcast-zstd""#).count()
    );
}

#[test]
fn trees_standard_input_and_streams_arrive_plain_through_loss_with_keys() {
    isolated(|place| {
        let _relay = Relay::losing(5);
        let content = image(place, "tree/img");
        let small = place.file("tree/sub/small", 100);
        place.write("tree/medium", vec![7; 900_000]);
        place.sh("$RQCAST keygen --secret lab");
        let send = format!("$RQCAST send {VIA_RELAY} --secret lab.secret --compress --rate 200M");

        let receiver = place.listen("--secret lab.secret --once --out out");
        let sender = place.start(&format!("{} --json --duration 60s tree", &send[8..]));
        receiver.exits(0);
        let ratio = sender.stop(0).events("summary")[0]["compression_ratio"].as_f64().unwrap();
        assert!((3.0..6.0).contains(&ratio));
        assert!(place.holds("out/tree/img", &content) && place.holds("out/tree/sub/small", small));
        assert!(place.holds("out/tree/medium", vec![7; 900_000]));

        let receiver = place.listen("--secret lab.secret --once --out out");
        place.sh(&format!("cat tree/img | {send} --repair 30% --name piped -"));
        receiver.exits(0);
        assert!(place.holds("out/piped", &content));

        let to_pipe = place.listen("--secret lab.secret --to -");
        let to_directory = place.listen("--secret lab.secret --once --out out");
        place.sh(&format!("cat tree/img | {send} --stream --name stream -"));
        assert!(to_pipe.exits(0).stdout_bytes() == content);
        to_directory.exits(0);
        assert!(place.holds("out/stream", &content));
    });
}

#[test]
fn a_hot_folder_clears_a_file_only_when_all_its_parts_have_arrived() {
    isolated(|place| {
        let content = image(place, "hot/img");
        let _receiver = place.listen("--out out");
        let sender =
            place.start("send --watch hot --compress --expect 1 --delete-sent --rate 300M");
        sender.await_log("is sent");
        assert!(place.holds("out/img", content));
    });
}

#[test]
fn a_sender_whose_scratch_space_fills_says_so_and_nothing_is_delivered() {
    isolated(|place| {
        image(place, "img");
        place.sh("mkdir tmp; mount -t tmpfs -o size=2m none tmp");
        let receiver = place.listen("--once --timeout 5s --out out");
        let log = place.sh("! TMPDIR=tmp $RQCAST send --compress --repair 10% img 2>&1");
        assert!(log.contains("No space left") && log.contains("set TMPDIR"), "{log}");
        drop(receiver);
        assert!(fs::metadata(place.path("out/img")).is_err());
        place.sh("umount tmp");
    });
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let place = Place::new();
    place.write("a", "a");
    for (flags, cure) in [
        ("--compress --since a", "--since"),
        ("--compress --compat", "--compat"),
        ("--compress=0", "from 1 to 19"),
        ("--compress=20", "from 1 to 19"),
    ] {
        place.run(&format!("send --group 127.0.0.1 {flags} a"), 2).logged(cure);
    }
    for value in ["true", "false", "9"] {
        place.write("c.toml", format!("[[send]]\npaths = 'a'\ncompress = {value}"));
        place.run("daemon --check --config c.toml", 0);
    }
}
