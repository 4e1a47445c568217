//! The `flute` crate at the other end, in both directions.

use std::rc::Rc;
use std::time::SystemTime;

use flute::core::lct::Cenc;
use flute::core::{Oti, UDPEndpoint};
use flute::receiver::MultiReceiver;
use flute::receiver::writer::ObjectWriterBufferBuilder;
use flute::sender::{Config, ObjectDesc, Profile, Sender, TOIMaxLength, TransferConfig};

use crate::security::{forged, table};
use crate::support::*;

fn endpoint() -> UDPEndpoint {
    UDPEndpoint::new(None, "239.1.1.1".into(), 4001)
}

fn flute_sends(
    oti: &Oti,
    config: &Config,
    cenc: Cenc,
    md5: bool,
    files: &[(String, Vec<u8>)],
) -> Vec<Vec<u8>> {
    let mut sender = Sender::new(endpoint(), 1, oti, config);
    let now = SystemTime::now();
    for (name, content) in files {
        let location = url::Url::parse(&format!("file:///{name}")).unwrap();
        let transfer = TransferConfig { cenc, ..Default::default() };
        sender
            .add_object(
                0,
                ObjectDesc::create_from_buffer(content.clone(), "a/b", &location, md5, transfer)
                    .unwrap(),
            )
            .unwrap();
    }
    sender.publish(now).unwrap();
    let mut packets: Vec<Vec<u8>> = std::iter::from_fn(|| sender.read(now)).collect();
    packets.push(sender.read_close_session(now));
    packets
}

/// What its stock receiver completes, by location.
fn flute_receives(packets: impl Iterator<Item = Vec<u8>>) -> Vec<(String, Vec<u8>)> {
    let writer = Rc::new(ObjectWriterBufferBuilder::new(true));
    let mut receiver = MultiReceiver::new(writer.clone(), None, false);
    for packet in packets {
        receiver.push(&endpoint(), &packet, SystemTime::now()).unwrap();
    }
    let objects = writer.objects.borrow();
    let whole = objects
        .iter()
        .map(|object| object.borrow())
        .filter(|object| object.complete && !object.error);
    let mut files: Vec<_> = whole
        .map(|object| (object.meta.content_location.to_string(), object.data.clone()))
        .collect();
    files.sort();
    files.dedup();
    files
}

fn files(sizes: &[usize]) -> Vec<(String, Vec<u8>)> {
    let compressible =
        |size: usize| random_bytes(size as u64, size).into_iter().map(|byte| byte & 31).collect();
    sizes.iter().map(|&size| (format!("dir/{size}"), compressible(size))).collect()
}

#[test]
fn we_receive_from_flute_in_every_scheme_and_encoding() {
    let place = Place::new();
    for (oti, loss) in [
        (Oti::new_no_code(1400, 64), 0),
        (Oti::new_raptorq(1400, 100, 50, 1, 4).unwrap(), 15),
        (Oti::new_raptorq(1400, 100, 50, 3, 4).unwrap(), 15),
        (Oti::new_raptor(1400, 100, 60, 1, 4).unwrap(), 15),
        (Oti::new_reed_solomon_rs28(1400, 60, 40).unwrap(), 15),
    ] {
        for cenc in [Cenc::Null, Cenc::Gzip, Cenc::Zlib, Cenc::Deflate] {
            // It refuses to code the few bytes of a compressed empty file with Raptor.
            let files = files(&[
                if cenc == Cenc::Null { 0 } else { 30 },
                17,
                1399,
                1400,
                1401,
                10_000,
                500_000,
            ]);
            let mut packets = flute_sends(
                &oti,
                &Config { fdt_cenc: cenc, ..Config::default() },
                cenc,
                true,
                &files,
            );
            // It sends an empty file's packet, and a block too small for Raptor, only once.
            let mut passes = lossy(loss, 1);
            packets.retain(|packet| passes(packet) || packet.len() < 100 || packet[3] == 0);
            place.sh("rm -rf out");
            let receiver = place.replay(packets, "--out out --json", 0);
            assert!(
                files.iter().all(|(name, content)| place.holds(format!("out/{name}"), content)),
                "{oti:?} {cenc:?}"
            );
            assert!(
                receiver.events("delivered").iter().all(|event| event["check"] == "md5")
                    && receiver.events("mismatch").is_empty()
            );
        }
    }
}

#[test]
fn we_receive_version_1_and_wide_tois_and_mark_what_has_no_digest() {
    let place = Place::new();
    let config = Config {
        profile: Profile::RFC3926,
        toi_max_length: TOIMaxLength::ToiMax112,
        toi_initial_value: Some(1 << 100),
        ..Config::default()
    };
    let files = files(&[5000]);
    let receiver = place.replay(
        flute_sends(&Oti::default(), &config, Cenc::Null, false, &files),
        "--out out",
        0,
    );
    assert!(
        place.holds("out/dir/5000", &files[0].1)
            && receiver.stdout().starts_with("# unverified: out/dir/5000\n")
    );
}

#[test]
fn a_wrong_md5_is_never_delivered() {
    let place = Place::new();
    let mut packets = flute_sends(
        &Oti::new_no_code(1400, 64),
        &Config::default(),
        Cenc::Null,
        true,
        &files(&[5000]),
    );
    let index = packets.len() - 3;
    packets[index][100] ^= 1;
    place.replay(packets, "--out out", 3).logged("digest mismatch");
    assert!(place.list("out").is_empty());
}

#[test]
fn a_sender_may_restart_with_the_same_tsi_toi_and_instance() {
    let place = Place::new();
    let config = Config { toi_initial_value: Some(1), ..Config::default() };
    for (md5, closes) in [(true, true), (true, false), (false, true)] {
        let run = |content: &str| {
            let mut packets = flute_sends(
                &Oti::default(),
                &config,
                Cenc::Null,
                md5,
                &[("a".into(), content.into())],
            );
            packets.truncate(packets.len() - usize::from(!closes));
            packets
        };
        let receiver = place.replay(
            [run("one"), run("two"), run("one"), run("end")].concat(),
            "--out out --json",
            0,
        );
        assert!(
            receiver.events("delivered").len() == 4 && place.holds("out/a", "end"),
            "{md5} {closes}"
        );
    }
    let file = |note: &str| {
        table(1, &format!("<File TOI='1' Content-Location='b' Content-Type='{note}'/>"))
    };
    place.replay(
        [file("x"), forged(1, 1, b"one"), file("y"), forged(1, 1, b"two")],
        "--out out",
        0,
    );
    assert!(place.holds("out/b", "two"));
}

#[test]
fn an_unsupported_scheme_is_named_once() {
    let place = Place::new();
    let oti = Oti::new_reed_solomon_rs28_under_specified(1400, 60, 4).unwrap();
    let packets = flute_sends(&oti, &Config::default(), Cenc::Null, true, &files(&[50_000]));
    assert_eq!(
        place
            .replay(packets, "--out out", 3)
            .log()
            .matches("ID 129 (Small Block Systematic) is not supported")
            .count(),
        1
    );

    let ldpc = |toi| [&forged(1, toi, b"x")[..3], &[3], &forged(1, toi, b"x")[4..]].concat();
    let packets = [table(1, "<File TOI='1' Content-Location='a'/>"), ldpc(1), ldpc(1)];
    assert_eq!(place.replay(packets, "--out out", 3).log().matches("LDPC-Staircase").count(), 1);
}

#[test]
fn once_ends_after_another_senders_files_too() {
    isolated(|place| {
        let files = files(&[10, 20_000]);
        let receiver = place.listen("--out out --once");
        let socket = injector();
        let packets = flute_sends(&Oti::default(), &Config::default(), Cenc::Null, true, &files);
        for packet in &packets[..packets.len() - 1] {
            assert!(socket.send(packet).is_ok());
        }
        assert_eq!(receiver.exits(0).stdout().lines().count(), 2);
    });
}

#[test]
fn flute_receives_30_mb_from_compat_through_loss() {
    let place = Place::new();
    place.run("keygen k", 0);
    let sizes = [0, 1, 5, 1436, 1437, 30_000_000];
    let mut expected: Vec<_> = sizes
        .iter()
        .map(|size| (format!("file:///d/{size}"), place.file(&format!("d/{size}"), *size)))
        .collect();
    expected.sort();
    for (flags, loss) in [
        ("--fec raptorq --repair 10%", 3),
        ("--fec raptor --repair 10%", 3),
        ("--fec none --repair 0% --sign-key k.key", 0),
    ] {
        let packets = place.packets(&format!("--compat --rate 1G {flags} d"));
        let mut passes = lossy(loss, 1);
        // A tenth of a tiny file is too little repair to count on.
        let is_spared = |packet: &[u8]| !is_data(packet) || packet[15] != 5;
        let received = flute_receives(
            packets.iter().filter(|packet| passes(packet) || is_spared(packet)).cloned(),
        );
        assert!(
            received == expected,
            "{flags}: {:?}",
            received.iter().map(|file| &file.0).collect::<Vec<_>>()
        );
        place.replay(packets, "--out out", 0);
        place.sh("diff -r d out/d; rm -r out");
    }
}

#[test]
fn flute_receives_our_default_and_signed_traffic_while_the_file_is_small() {
    let place = Place::new();
    let content = place.file("a", 3_000_000);
    place.run("keygen k", 0);
    let packets = place.packets("--repair 20% --sign-key k.key a").into_iter().filter(lossy(5, 1));
    assert!(flute_receives(packets) == [("file:///a".into(), content)]);
}

#[test]
fn flute_takes_no_index_for_a_file() {
    let place = Place::new();
    let content = place.file("a", 3_000_000);
    place.write("old", &content[..2_000_000]);
    let packets = place.packets("--since old --rate 100M --duration 1s a");
    let is_index = |packet: &Vec<u8>| is_data(packet) && packet[12] >= 0x80;
    assert!(packets.iter().any(is_index));
    assert!(flute_receives(packets.into_iter()) == [("file:///a".into(), content)]);
}

#[test]
fn compat_without_a_code_meets_the_needs_of_rt_libflute() {
    let place = Place::new();
    place.file("a", 3000);
    let packets = place.packets("--compat --fec none --repair 0% a");
    let first = String::from_utf8_lossy(&packets[0]);
    for text in [
        "xmlns=\"urn:IETF:metadata:2005:FLUTE:FDT\"",
        "FEC-OTI-FEC-Encoding-ID=\"0\"",
        "FEC-OTI-Encoding-Symbol-Length=\"1436\"",
        "Source-Block-Length=",
        "Content-MD5=",
    ] {
        assert!(first.contains(text), "{text}: {first}");
    }
    let data: Vec<_> = packets
        .iter()
        .filter(|packet| is_data(packet))
        .map(|packet| (packet[1], packet.len() - 36))
        .collect();
    assert_eq!(
        data,
        [(0xa0, 1436), (0xa0, 1436), (0xa0, 128)],
        "32-bit TSI and TOI, and no padding"
    );
}

fn as_instance(mut table: Vec<u8>, id: u8) -> Vec<u8> {
    table[19] = id;
    table
}

#[test]
fn the_later_instance_has_the_newer_version_in_whatever_order_they_are_heard() {
    let place = Place::new();
    let run = |(id, name): (u8, &str)| {
        let files = format!("<File TOI='{id}' Content-Location='{name}'/>");
        [as_instance(table(1, &files), id), forged(1, id.into(), &[b'0' + id])]
    };
    for (out, order) in
        [("a", [(1, "f"), (3, "g"), (2, "f")]), ("b", [(2, "f"), (3, "g"), (1, "f")])]
    {
        place.replay(order.into_iter().flat_map(run), &format!("--out {out}"), 0);
        assert!(place.holds(format!("{out}/f"), "2"));
    }
}

#[test]
fn one_runs_leftovers_neither_enter_the_next_runs_file_nor_go_unlisted() {
    let place = Place::new();
    let config = Config { toi_initial_value: Some(1), ..Config::default() };
    let run = |name: &str, byte: u8| {
        flute_sends(
            &Oti::default(),
            &config,
            Cenc::Null,
            false,
            &[(name.into(), vec![byte; 20_000])],
        )
    };
    place.replay([run("a", 1).split_off(8), run("a", 2)].concat(), "--out out", 0);
    assert!(place.holds("out/a", [2; 20_000]));

    let mut unfinished = run("b", 1);
    unfinished.remove(8);
    place.replay([unfinished, run("c", 2)].concat(), "--out out", 3).logged("incomplete: b: ");
}

#[test]
fn a_file_that_comes_again_in_other_symbols_loses_none_of_them() {
    let place = Place::new();
    let files = files(&[100_000]);
    let run = |size| {
        flute_sends(&Oti::new_no_code(size, 64), &Config::default(), Cenc::Null, true, &files)
    };
    place.replay(run(1400)[..40].to_vec(), "--out out", 3);
    place.replay(run(1000), "--out out", 0);
    assert!(place.holds("out/dir/100000", &files[0].1));
}
