//! Capture files, and what tshark makes of our packets.

use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::support::*;

#[test]
fn tshark_reads_the_fields_that_we_wrote() {
    if !has(&["tshark"]) {
        return;
    }
    let place = Place::new();
    place.file("a b", 20_000);
    let tshark = |flags: &str| {
        place.sh(&format!(
            "tshark -r sent.pcap -d udp.port==4001,alc -o udp.check_checksum:TRUE {flags}"
        ))
    };
    for (fec, id) in [("raptorq", 6), ("raptor", 1), ("none", 0)] {
        let packets = place.packets(&format!("--repair 50% --fec {fec} 'a b'"));
        let number =
            |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte));
        let line = |(packet, esi): (&Vec<u8>, u32)| {
            format!(
                "{}\t1\t{id}\t0\t0x{:08x}\t1\n",
                number(&packet[8..12]),
                if id == 0 { esi % 14 } else { esi }
            )
        };
        let expected: String =
            packets.iter().filter(|packet| is_data(packet)).zip(0..).map(line).collect();
        let fields = "-e rmt-lct.tsi -e rmt-lct.toi -e rmt-fec.encoding_id -e rmt-fec.sbn -e rmt-fec.esi -e udp.checksum.status";
        assert_eq!(tshark(&format!("-Y 'alc && rmt-lct.toi == 1' -T fields {fields}")), expected);
        // There are 14 source symbols, 7 of repair and a margin of 14.
        assert_eq!(expected.lines().count(), 35);

        let table = tshark("-Y 'rmt-lct.toi == 0' -V");
        let digest =
            place.sh("sha256sum 'a b' | cut -c-64 | tr a-f A-F | basenc --base16 -d | base64");
        for text in [
            "FLUTE version (V): 2",
            "<FDT-Instance",
            "Content-Location=\"file:///a%20b\"",
            digest.trim(),
        ] {
            assert!(table.contains(text), "{text}: {table}");
        }
        assert_eq!(tshark("-Y '_ws.malformed || _ws.expert.severity >= warning'"), "");
    }
}

#[test]
fn every_link_type_and_both_formats_are_read() {
    if !has(&["editcap"]) {
        return;
    }
    let place = Place::new();
    let content = place.file("a", 20_000);
    let packets = place.packets("--repair 0% a");
    for is_v6 in [false, true] {
        let kind: &[u8] = if is_v6 { &[0x86, 0xdd] } else { &[8, 0] };
        for (link, header) in [
            (DataLink::ETHERNET, [&[1; 12], kind].concat()),
            (DataLink::ETHERNET, [&[1; 12], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6][..], kind].concat()),
            (DataLink::LINUX_SLL, [&[0; 14], kind].concat()),
            (DataLink::LINUX_SLL2, [kind, &[0; 18]].concat()),
            (DataLink::RAW, Vec::new()),
        ] {
            let mut writer = PcapWriter::with_header(
                Vec::new(),
                PcapHeader { datalink: link, ..PcapHeader::default() },
            )
            .unwrap();
            for packet in &packets {
                let ip = if is_v6 {
                    PacketBuilder::ipv6([1; 16], [255; 16], 1)
                } else {
                    PacketBuilder::ipv4([1; 4], [239; 4], 1)
                };
                let mut frame = header.clone();
                ip.udp(1, 2).write(&mut frame, packet).unwrap();
                // From long ago, which must not make the FDT look expired or early.
                writer
                    .write_packet(
                        &PcapPacket::new(Duration::from_secs(1000), frame.len() as u32, frame)
                            .unwrap(),
                    )
                    .unwrap();
            }
            place.write("x.pcap", writer.into_inner());
            place.sh("editcap -F pcapng x.pcap x.pcapng; editcap -F nsecpcap x.pcap x.nanos");
            for name in ["x.pcap", "x.pcapng", "x.nanos"] {
                place.sh("rm -f out/a");
                place.run(&format!("recv --pcap {name} --out out"), 0);
                assert!(place.holds("out/a", &content), "{link:?} {name}");
            }
        }
    }
}

#[test]
fn group_narrows_a_capture_and_what_is_missing_is_listed() {
    let place = Place::new();
    let [a, b] = ["a", "b"].map(|name| place.file(name, 100_000));
    place.sh("$RQCAST send --pcap a.pcap --repair 0% a; $RQCAST send --pcap b.pcap --duration 100ms --group [ff15::1]:9 b
              (cat a.pcap; tail -c +25 b.pcap) > both.pcap; head -c 50000 a.pcap > cut.pcap");
    place.run("recv --pcap both.pcap --out all", 0);
    place.run("recv --pcap both.pcap --out one --group [ff15::1]:9", 0);
    assert!(place.holds("all/a", a) && place.holds("all/b", b) && place.list("one") == ["b"]);
    place.run("recv --pcap cut.pcap --out cut", 3).logged("cut off").logged("of 100000 bytes");
    place.run("recv --pcap a.pcap --out none --group 239.2.2.2", 3).logged("no FLUTE file");
}

#[test]
fn bursts_that_offloading_joined_are_split_sealed_or_not() {
    let place = Place::new();
    let content = place.file("a", 200_000);
    place.run("keygen --secret lab", 0);
    for (out, secret) in [("plain", ""), ("sealed", "--secret lab.secret")] {
        let packets = place.packets(&format!("--repair 0% {secret} a"));
        // As in the kernel, a burst is packets of one length, of which the last may be shorter.
        let mut bursts: Vec<Vec<Vec<u8>>> = Vec::new();
        for packet in packets {
            let fits = |burst: &&mut Vec<Vec<u8>>| {
                let length = burst[0].len();
                burst.len() < 40 && burst[burst.len() - 1].len() == length && packet.len() <= length
            };
            match bursts.last_mut().filter(fits) {
                Some(burst) => burst.push(packet),
                None => bursts.push(vec![packet]),
            }
        }
        assert!(bursts.iter().any(|burst| burst.len() > 10));
        place.replay(
            bursts.iter().map(|burst| burst.concat()),
            &format!("--out {out} {secret}"),
            0,
        );
        assert!(place.holds(format!("{out}/a"), &content));
    }
}

#[test]
fn gzipped_captures_and_odd_interface_options_are_read_and_cut_frames_are_named() {
    if !has(&["editcap", "gzip"]) {
        return;
    }
    let place = Place::new();
    let content = place.file("a", 200_000);
    place.packets("--repair 0% a");
    place.sh("editcap -F pcapng sent.pcap x.pcapng; editcap -s 1000 sent.pcap cut.pcapng; gzip -k sent.pcap x.pcapng");

    // A second interface, whose hardware address (option 6) has one byte instead of six.
    let words: [u32; 8] = [1, 32, 1, 0, 1 << 16 | 6, 0, 0, 32];
    let capture = std::fs::read(place.path("x.pcapng")).unwrap();
    place.write("odd.pcapng", [capture, words.map(u32::to_ne_bytes).concat()].concat());

    for name in ["sent.pcap.gz", "x.pcapng.gz", "odd.pcapng"] {
        let receiver = place.run(&format!("recv --pcap {name} --out from-{name}"), 0);
        assert!(
            place.holds(format!("from-{name}/a"), &content) && !receiver.log().contains("warning")
        );
    }
    place.run("recv --pcap cut.pcapng --out cut", 3).logged("snapshot length");
}

#[test]
fn a_capture_of_route_is_said_to_be_one() {
    // RFC 9223 §2.1: a source packet has the first PSI bit set, and a byte offset as its payload ID.
    let words: [u32; 6] = [0x12a0_0408, 0, 10, 1, 0, 0x6d6f_6f66];
    let packet = words.map(u32::to_be_bytes).concat();
    Place::new().replay(vec![packet; 3], "--out out", 3).logged("ROUTE");
}
