//! The fuzz targets, run on seeded mutations of valid inputs.
//!
//! With `RQCAST_CORPUS=fuzz/corpus` the valid inputs are also written there, for the fuzzers.

use std::io::Read;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;

use super::repair;
use crate::base::digest::Digest;
use crate::fec::{ObjectEncoder, Oti, PayloadId, Scheme};
use crate::net::send_socket::Marking;
use crate::net::{Group, capture};
use crate::proto::sender::{Change, Delta, RunKind};
use crate::sim::sender::{SimulatedSender, settings_with};
use crate::sim::targets;
use crate::sim::tests::stored_index;
use crate::wire::bundle::Summary;
use crate::wire::dial::{Answer, ChannelState, Cookie, Hello, Message};
use crate::wire::manifest::{self, EntryKind};
use crate::wire::packet::{FDT_HEADER, Header};
use crate::wire::report::{Detail, Need};
use crate::wire::{Encoding, InstanceId, Report, Toi, Tsi};

const FOREIGN_FDT: &str = r#"<FDT-Instance xmlns:rq="urn:rqcast:fdt:1" Expires="5" Complete="true" FEC-OTI-Encoding-Symbol-Length="8" FEC-OTI-Maximum-Source-Block-Length="4"><File TOI="1" Content-Location="http://h/a%20b" Content-Length="40"/><File TOI="2" Content-Location="b" Content-Encoding="gzip" Content-MD5="AAAAAAAAAAAAAAAAAAAAAA=="/><File TOI="3" Content-Location="c.part0" Content-Length="40" rq:Part="0" rq:Offset="0" rq:File-Length="80" rq:Offered="1" rq:Tag="00000000000000000000000000000000"/><File TOI="4" Content-Location="c.part1" Content-Length="40" rq:Part="1" rq:Offset="40" rq:Offered="1" rq:Tag="00000000000000000000000000000000"/></FDT-Instance>"#;

fn our_session(scheme: Scheme) -> Vec<Vec<u8>> {
    let settings = settings_with(|policy| {
        policy.repair = repair(100.0);
        policy.until.expected = Some(1);
    });
    let mut sender = SimulatedSender::slow(settings);
    let item =
        sender.offer("a/b", Oti::with_block_length(scheme, 90, 8, 6).unwrap(), Some(&[1; 90]));
    sender.offer("empty", Oti::with_block_length(scheme, 0, 8, 6).unwrap(), Some(&[]));
    let mut packets: Vec<_> = sender
        .by_ref()
        .take(24)
        .enumerate()
        .filter(|(n, _)| n % 5 != 3)
        .map(|(_, (_, p))| p.to_vec())
        .collect();
    sender.sender.handle_change(Change::Withdraw(item));
    packets.extend(sender.take(1).map(|(_, packet)| packet.to_vec()));
    packets.push(Header::close_packet(Tsi(7)));
    packets
}

/// A session with `--since`, whose file is all zeros but for its first symbol.
fn update_session() -> Vec<Vec<u8>> {
    let settings = settings_with(|policy| {
        policy.repair = repair(10.0);
        policy.kind = RunKind::Files { is_update: true };
    });
    let mut sender = SimulatedSender::slow(settings);
    let mut content = [0; 4200];
    content[0] = 1;
    let oti = Oti::with_block_length(Scheme::RaptorQ, 4200, 100, 20).unwrap();
    let mut item = sender.item("a", oti, Some(&content));
    let index = stored_index(&content);
    item.delta =
        Some(Delta { index, missing: std::iter::once(0..100).collect(), assumed_bytes: 0 });
    sender.offer_item(item);
    sender.take(20).map(|(_, packet)| packet.to_vec()).collect()
}

fn foreign_session(scheme: Scheme) -> Vec<Vec<u8>> {
    session_with(FOREIGN_FDT, scheme)
}

/// The FDT of a stream: its empty start, two segments, and its empty end.
fn stream_fdt() -> String {
    let digest =
        |bytes: &[u8]| format!("sha-256=:{}:", BASE64_STANDARD.encode(Digest::of(bytes).0));
    let entry = |toi: u32, part: u32, offset: u32, length: usize, more: &str| {
        let segment = digest(&vec![2; length]);
        format!(
            r#"<File TOI="{toi}" Content-Location="s.part00000{part}" Content-Length="{length}" rq:Part="{part}" rq:Offset="{offset}" rq:Offered="1" rq:Tag="00000000000000000000000000000001" rq:Segment-Digest="{segment}" {more}/>"#
        )
    };
    let follows = r#"rq:Digest-Follows="true""#;
    let whole = format!(r#"rq:File-Length="80" rq:File-Digest="{}""#, digest(&[2; 80]));
    let entries = [
        entry(1, 0, 0, 0, follows),
        entry(2, 0, 0, 40, follows),
        entry(3, 1, 40, 40, follows),
        entry(4, 2, 80, 0, &whole),
    ];
    let start = &FOREIGN_FDT[..FOREIGN_FDT.find("<File").unwrap()];
    format!("{start}{}</FDT-Instance>", entries.concat())
}

/// The FDT, and four objects of 40 bytes.
fn session_with(fdt: &str, scheme: Scheme) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    for (toi, content, size) in
        (0..5).map(|toi| if toi == 0 { (0, fdt.as_bytes(), 160) } else { (toi, &[2; 40][..], 8) })
    {
        let oti = Oti::with_block_length(scheme, content.len() as u64, size, 8).unwrap();
        let header = Header::new(Tsi(1), Toi(toi), scheme)
            .with_instance(InstanceId::wrapping(1))
            .with_oti(&oti);
        for esi in if scheme == Scheme::NoCode { 0..oti.source_symbols() as u32 } else { 1..9 } {
            let (id, mut packet, mut symbol) =
                (PayloadId { sbn: 0, esi }, Vec::new(), vec![0; size.into()]);
            ObjectEncoder::new(oti, content).unwrap().symbol(id, &mut symbol).unwrap();
            header.write(id, &mut packet);
            packets.push([packet, symbol].concat());
        }
    }
    packets
}

fn sessions() -> Vec<Vec<Vec<u8>>> {
    let schemes = [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode, Scheme::ReedSolomon];
    let plain =
        schemes.into_iter().flat_map(|scheme| [our_session(scheme), foreign_session(scheme)]);
    plain.chain([update_session(), session_with(&stream_fdt(), Scheme::NoCode)]).collect()
}

fn mutate(rng: &mut Rng, input: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..6) {
        let at = rng.usize(..input.len());
        match rng.u8(..8) {
            0 => drop(input.drain(at..(at + rng.usize(..8)).min(input.len() - 1))),
            1 => drop(input.splice(at..at, input[at / 2..at].to_vec())),
            2 | 3 => input[at] ^= 1 << rng.u8(..8),
            4 => input[at] = rng.choice(*b"\0\xff\x7f./09<\"&%").unwrap(),
            _ => input[at] = input[at].wrapping_add(rng.u8(..3)).wrapping_sub(1),
        }
    }
}

fn check(name: &str, target: fn(&[u8]), seeds: Vec<Vec<u8>>, rounds: u64) {
    if let Some(corpus) = std::env::var_os("RQCAST_CORPUS") {
        let directory = std::path::Path::new(&corpus).join(name);
        std::fs::create_dir_all(&directory).unwrap();
        seeds.iter().enumerate().for_each(|(n, seed)| {
            std::fs::write(directory.join(format!("seed-{n}")), seed).unwrap()
        });
    }
    seeds.iter().for_each(|seed| target(seed));
    for round in 0..rounds {
        let mut rng = Rng::with_seed(round);
        let mut input = rng.choice(&seeds).unwrap().clone();
        mutate(&mut rng, &mut input);
        assert!(std::panic::catch_unwind(|| target(&input)).is_ok(), "{name}, round {round}");
    }
}

fn codec_inputs() -> Vec<Vec<u8>> {
    let mut rng = Rng::with_seed(1);
    let mut seeds: Vec<Vec<u8>> = (0..40).map(|_| (0..400).map(|_| rng.u8(..)).collect()).collect();
    let symbols = (0..12).flat_map(|esi| [0, esi + 2, 8, 1, 2, 3, 4, 5, 6, 7, 8]);
    seeds.extend([1, 2].map(|sub_blocks| {
        [0, 45, 8, 1, sub_blocks, 1].into_iter().chain(symbols.clone()).collect()
    }));
    seeds
}

#[test]
fn packets() {
    check("packet", targets::packet, sessions().concat(), 50_000);
}

#[test]
fn file_tables() {
    let ours = our_session(Scheme::RaptorQ)[0][FDT_HEADER..].to_vec();
    let update = update_session()[0][FDT_HEADER..].to_vec();
    check("fdt", targets::fdt, vec![ours, update, FOREIGN_FDT.into(), stream_fdt().into()], 20_000);
}

#[test]
fn indexes() {
    check("index", targets::index, vec![targets::true_index(&targets::indexed_file())], 3000);
}

#[test]
fn raptorq_symbols() {
    check("raptorq", targets::raptorq, codec_inputs(), 1000);
}

#[test]
fn raptor_symbols() {
    check("raptor", targets::raptor, codec_inputs(), 500);
}

#[test]
fn bundles() {
    let archive = |members: &[(&str, &str)]| {
        let mut builder = tar::Builder::new(Vec::new());
        for (name, target) in members {
            let mut header = tar::Header::new_gnu();
            header.set_entry_type(match *target {
                "" => tar::EntryType::Regular,
                "dir" => tar::EntryType::Directory,
                "hard" => tar::EntryType::Link,
                _ => tar::EntryType::Symlink,
            });
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.as_old_mut().linkname[..target.len()].copy_from_slice(target.as_bytes());
            header.set_size(0);
            header.set_mode(0o755);
            builder.append_pax_extensions([("mtime", &b"1.5"[..])]).unwrap();
            builder.append(&header, &[][..]).unwrap();
        }
        builder.into_inner().unwrap()
    };
    let seeds = vec![
        archive(&[("d", "dir"), ("d/f", ""), ("d/l", "f")]),
        archive(&[("l", ".."), ("l/x", ""), ("l/d", "dir"), ("l", "")]),
        archive(&[("up/x", ""), ("../x", ""), ("up", "dir"), ("h", "hard"), (".rqcast/x", "")]),
    ];
    check("bundle", targets::bundle, seeds, 1000);
}

#[test]
fn manifests() {
    let seed = |names: &[&str]| {
        let mut manifest = manifest::tests::manifest(names);
        manifest.unread.clear();
        for entry in &mut manifest.entries {
            entry.link_group = 0;
            // An empty file need not be fetched, so the last pass finds the tree whole.
            if let EntryKind::File { content, .. } = &mut entry.kind {
                *content = Summary { size: 0, sha256: Digest::of(b"") };
            }
        }
        let mut plain = Vec::new();
        Encoding::Gzip.decode(&manifest.to_bytes().unwrap()[..]).read_to_end(&mut plain).unwrap();
        plain
    };
    let trees: [&[&str]; 3] =
        [&["t/", "t/a/", "t/a/x", "t/gone@"], &["t/", "t/a@", "t/ab"], &["s/u/", "s/u/x", "t/a/"]];
    // The length of the input chooses between a mirror and a release.
    let seeds =
        trees.iter().flat_map(|names| [seed(names), seed(&[names, &["u/", "u/xy"][..]].concat())]);
    let seeds: Vec<Vec<u8>> = seeds.collect();
    assert!([0, 1].iter().all(|&parity| seeds.iter().any(|seed| seed.len() % 2 == parity)));
    check("manifest", targets::manifest, seeds, 3000);
}

#[test]
fn stored_state() {
    let oti = Oti::with_block_length(Scheme::RaptorQ, 1000, 20, 25).unwrap().to_bytes();
    let object = [&[1][..], &[0; 12], &[6], &oti, &[0; 2]].concat();
    let record = |kind: u8, numbers: [u32; 3]| {
        [&[kind, 0, 0, 0, 0], numbers.map(u32::to_be_bytes).as_flattened(), &[0; 11]].concat()
    };
    let records = [
        record(2, [0, 0, 20]),
        record(3, [0, 30, 6]),
        record(2, [1, 3, 4]),
        record(5, [1, 0, 0]),
        record(4, [1, 0, 0]),
    ];
    let journal = [object, records.concat()].concat();
    let apart_and_parked = [0, 2].map(|flags| [&[flags], &journal[..]].concat());
    check("state", targets::state, apart_and_parked.into(), 3000);
}

#[test]
fn receipts() {
    let line = |name: &[u8]| {
        let body = [&1u64.to_be_bytes()[..], &[0; 8], &Digest::of(b"a").0, &[1], name].concat();
        [&[0, 0, body.len() as u8], &body[..]].concat()
    };
    let positions = [25u64.to_be_bytes(); 2].concat();
    let seeds =
        [0, 1].map(|settled| [&[0, settled], &positions[..], &line(b"a"), &line(b"d/e")].concat());
    check("receipt", targets::receipt, seeds.into(), 500);
}

#[test]
fn captures() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = capture::Writer::create(file.path(), Marking { ttl: None, dscp: 0 }).unwrap();
    let packets = foreign_session(Scheme::NoCode);
    // The second is a burst, as offloading shows it.
    let burst = packets[packets.len() - 3..].concat();
    writer.write(Duration::ZERO, Group("239.1.1.1:4001".parse().unwrap()), &packets[0]).unwrap();
    writer.write(Duration::ZERO, Group("[ff15::1]:4001".parse().unwrap()), &burst).unwrap();
    drop(writer);
    let pcap = std::fs::read(file.path()).unwrap();

    let mut reader = PcapReader::new(&pcap[..]).unwrap();
    let mut pcapng = PcapNgWriter::new(Vec::new()).unwrap();
    pcapng.write_pcapng_block(InterfaceDescriptionBlock::new(reader.header().datalink, 0)).unwrap();
    while let Some(Ok(frame)) = reader.next_packet() {
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: frame.timestamp(),
            original_len: frame.orig_len(),
            data: frame.data().into(),
            options: Vec::new(),
        };
        pcapng.write_pcapng_block(block).unwrap();
    }
    check("capture", targets::capture, vec![pcapng.into_inner(), pcap], 1000);
}

#[test]
fn the_receiver() {
    let framed =
        |packet: &Vec<u8>| [&[0, 5], &(packet.len() as u16).to_be_bytes(), &packet[..]].concat();
    let seeds = sessions().into_iter().map(|packets| packets.iter().flat_map(framed).collect());
    let mut seeds: Vec<Vec<u8>> = seeds.collect();
    // The stream is last. It is also taken as by a device, and as by a pipe.
    let stream = seeds.last().unwrap().clone();
    seeds.extend([4, 12].map(|flags| [&[flags], &stream[1..]].concat()));
    check("receiver", targets::receiver, seeds, 10_000);
}

#[test]
fn no_datagram_at_a_dialled_port_upsets_a_sender_a_receiver_or_a_relay() {
    let needs = vec![Need::Objects { first: Toi(1), count: 1 }];
    let detail = Some(Detail { needs, can_dial: true, ..Detail::default() });
    let report = Report {
        tsi: Tsi(7),
        revision: 2,
        receiver: 1,
        have: 0,
        total: 1,
        host: b"a".to_vec(),
        detail,
    }
    .to_bytes();
    let answer =
        Answer { state: ChannelState::Open, nonce: 0, cookie: Cookie([1; 16]), tsi: Tsi(7) };
    let messages = [
        Message::Hello(Hello { is_relay: true, nonce: 0, cookie: Cookie::NONE }),
        Message::Answer(answer),
        Message::Relayed { from: [10, 0, 0, 1].into(), datagram: &report },
    ];
    let mut datagrams = messages.map(Message::to_bytes).to_vec();
    datagrams.push(report.clone());
    datagrams.extend(sessions().swap_remove(0).into_iter().take(2));
    let framed = |source: u8, datagram: &[u8]| {
        [&[source, 20], &(datagram.len() as u16).to_be_bytes(), datagram].concat()
    };
    let seed = |source| datagrams.iter().flat_map(|datagram| framed(source, datagram)).collect();
    check("dial", targets::dial, [0, 20, 29].map(seed).into(), 1000);
}
