//! What the fuzzers in `fuzz/` run. Each takes any bytes, and panics only on a fault of ours.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::receiver::{SimulatedReceiver, policy};
use super::sender::{START, SimulatedSender, settings};
use crate::base::Fields;
use crate::base::digest::{Digest, Tag};
use crate::base::text::is_unsafe;
use crate::base::time::{Now, Wall};
use crate::fec::{self, BlockDecoder, BlockEncoder, Error, ObjectDecoder, Oti, PayloadId, Scheme};
use crate::recv::Event;
use crate::recv::core::{Action, Outcome, Policy, ReceiverCore, Request};
use crate::store::{Download, Rules, Store, Verdict, Verifier, Version};
use crate::wire::fdt::{self, FileInfo, Marks};
use crate::wire::packet::Packet;
use crate::wire::{Name, Report};

const SCHEMES: [Scheme; 4] = [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode, Scheme::ReedSolomon];
const RULES: Rules =
    Rules { max_size: 1 << 30, world_readable: false, remember: true, runs_commands: false };
const VERSION: Version = Version { tsi: None, offered: Wall(1), local: Wall(1), signed: false };

/// The packet and report parsers.
pub fn packet(data: &[u8]) {
    if let Some(report) = Report::parse(data) {
        assert!(data.starts_with(&report.to_bytes()));
    }
    let Ok(packet) = Packet::parse(data) else { return };
    for scheme in SCHEMES {
        let Some(Ok(oti)) = packet.oti(scheme) else { continue };
        assert_eq!(
            Oti::from_bytes(scheme, &oti.to_bytes()).map(|again| again.blocks()),
            Ok(oti.blocks())
        );
        if let Some((id, payload)) = packet.payload(scheme)
            && let Ok((block, symbols)) = oti.split_payload(id, payload)
        {
            assert!(block.offset + block.length <= oti.transfer_length());
            assert_eq!(symbols.map(|symbol| symbol.1.len()).sum::<usize>(), payload.len());
        }
    }
}

/// The FDT parser: every name stays below its directory, and every message is printable.
pub fn fdt(data: &[u8]) {
    let entries = match fdt::parse(data) {
        Ok(fdt) => fdt.entries,
        Err(error) => return assert!(!error.to_string().contains(is_unsafe)),
    };
    for entry in entries {
        match entry {
            Ok(entry) => {
                let name = entry.file.name;
                assert!(
                    name.as_path()
                        .components()
                        .all(|part| matches!(part, std::path::Component::Normal(_)))
                );
                assert_eq!(Name::from_location(&name.location()), Ok(name));
                let mut otis =
                    SCHEMES.into_iter().filter_map(|scheme| entry.coding.oti(scheme)?.ok());
                assert!(otis.all(|oti| Some(oti.transfer_length()) == entry.coding.length));
            }
            Err(refused) => assert!(!refused.reason.contains(is_unsafe)),
        }
    }
}

/// The RaptorQ decoder.
pub fn raptorq(data: &[u8]) {
    true_symbols(Scheme::RaptorQ, Fields(data));
    any_symbols(Scheme::RaptorQ, Fields(data));
}

/// The Raptor decoder, and the Reed-Solomon one beside it.
pub fn raptor(data: &[u8]) {
    for scheme in [Scheme::Raptor, Scheme::ReedSolomon] {
        true_symbols(scheme, Fields(data));
        any_symbols(scheme, Fields(data));
    }
}

/// The input picks the ESIs, and whatever is decoded must be the block.
fn true_symbols(scheme: Scheme, mut input: Fields<'_>) -> Option<()> {
    let (k, size) = (1 + usize::from(input.u8()?) % 200, 1 + usize::from(input.u8()?));
    let mut block = vec![0; k * size - usize::from(input.u8()?) % size];
    fastrand::Rng::with_seed(k as u64).fill(&mut block);
    let encoder = BlockEncoder::new(scheme, &block, size).expect("the block is valid");
    let mut decoder = BlockDecoder::new(scheme, block.len(), size).expect("the block is valid");
    decoder.set_work_limit(16 + 4 * usize::from(input.u8()?));
    let mut symbol = vec![0; size];
    while let Some([flags, rest @ ..]) = input.array::<4>() {
        let first = u32::from_be_bytes([0, rest[0], rest[1], rest[2]]) >> (flags & 15);
        for esi in first..=first + u32::from(flags >> 5) {
            assert_eq!(encoder.symbol(esi, &mut symbol), decoder.push(esi, &symbol));
        }
        if flags == 0 {
            let mut alone = vec![0; size];
            let made = fec::encode(scheme, &block, size, first, &mut alone).map(|()| alone);
            assert_eq!(made, encoder.symbol(first, &mut symbol).map(|()| symbol.clone()));
        }
        match (flags & 16 != 0).then(|| decoder.decode()) {
            Some(Ok(decoded)) => assert!(decoded == block),
            Some(Err(error)) => assert!(matches!(error, Error::NeedMoreSymbols | Error::TooCostly)),
            None => {}
        }
    }
    Some(())
}

/// The input is an OTI and payloads.
fn any_symbols(scheme: Scheme, mut input: Fields<'_>) -> Option<()> {
    let [high, low, size, blocks, sub_blocks, alignment] = input.array()?;
    let length = u16::from_be_bytes([high % 16, low]);
    let oti =
        Oti::new(scheme, length.into(), size.into(), blocks.into(), sub_blocks.into(), alignment)
            .ok()?;
    let mut decoder = ObjectDecoder::new(oti);
    while let Some([sbn, esi, count]) = input.array() {
        let _ = decoder
            .push(PayloadId { sbn: sbn.into(), esi: esi.into() }, input.bytes(count.into())?);
    }
    assert_eq!(decoder.finish().ok()?.len(), usize::from(length));
    Some(())
}

/// The input is a tar archive, delivered as a bundle. Nothing may appear outside the directory.
pub fn bundle(data: &[u8]) {
    let mut tar = data.to_vec();
    // With right checksums, changes get past the first check.
    for block in
        tar.as_chunks_mut::<512>().0.iter_mut().filter(|block| block[257..].starts_with(b"ustar"))
    {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(&tar).expect("memory takes it");
    let content = gzip.finish().expect("memory takes it");

    let (scratch, key) = (scratch(), Tag([1; 16]));
    let out = scratch.path().join("a/out");
    let store = Store::open(&out, RULES).expect("the directory is new");
    std::os::unix::fs::symlink("..", out.join("up")).expect("the directory is new");
    let data = Download::open(&store, key, |_| true)
        .and_then(|mut partial| partial.data())
        .expect("there is room");
    (&*data).write_all(&content).expect("there is room");
    let marks = Some(Marks { tag: key, offered: Wall(1), is_bundle: true });
    let name = Name::new(b"bundle").expect("the name is valid");
    let file = FileInfo { sha256: Some(Digest::of(&content)), marks, ..FileInfo::new(name) };
    if let Err(failure) =
        store.deliver((key, &data, content.len() as u64), Verifier::new(&file), &file, VERSION)
    {
        assert!(!failure.reason.contains(is_unsafe));
    }
    store.adopt(key, &file, VERSION);
    for directory in [scratch.path(), &scratch.path().join("a")] {
        assert_eq!(fs::read_dir(directory).expect("it is still there").count(), 1);
    }
}

/// The input is a journal, a ledger and a spool, with right checksums unless it says otherwise.
pub fn state(data: &[u8]) {
    let Some((&flags, data)) = data.split_first() else { return };
    let file = |magic: &[u8], length: usize| {
        let header = [magic, &[0, 0, 0, 1]].concat();
        let checked = |record: &[u8]| {
            let mut crc = flate2::Crc::new();
            crc.update(record);
            [record, &crc.sum().to_be_bytes()].concat()
        };
        if flags & 1 == 0 {
            std::iter::once(&header[..]).chain(data.chunks(length)).flat_map(checked).collect()
        } else {
            data.to_vec()
        }
    };
    let scratch = scratch();
    let state = scratch.path().join(".rqcast");
    fs::create_dir(&state)
        .and_then(|()| fs::write(state.join("ledger"), file(b"RQLD", 41)))
        .expect("there is room");
    let Ok(store) = Store::open(scratch.path(), RULES) else { return };

    let mut sender = SimulatedSender::slow(settings(), 0);
    sender.offer(
        "a",
        Oti::with_block_length(Scheme::RaptorQ, 1000, 20, 25).expect("it is valid"),
        Some(&[7; 1000]),
    );
    let (mut core, mut partial) = (ReceiverCore::new(policy(), START, 0), None);
    for (now, packet) in sender.take(40) {
        core.handle_datagram(now, address(0), packet);
        while let Some(action) = core.poll_action() {
            match action {
                Action::Request(attempt, Request::Judge(file)) => {
                    store.judge(attempt.key, &file.info, file.version);
                    core.handle_outcome(now, attempt, Outcome::Judged(Verdict::Wanted));
                }
                Action::Request(attempt, Request::Open { mut resumption, .. })
                    if partial.is_none() =>
                {
                    let directory = state.join("partial").join(attempt.key.to_string());
                    fs::create_dir_all(&directory).expect("there is room");
                    for (name, bytes) in [
                        ("journal", &file(b"RQJN", 28)[..]),
                        ("spool-0", data),
                        ("data", &[0; 1000]),
                    ] {
                        fs::write(directory.join(name), bytes).expect("there is room");
                    }
                    partial = Some(
                        Download::open(&store, attempt.key, |record| {
                            resumption.restore(record).is_ok()
                        })
                        .expect("damage is no error"),
                    );
                    core.handle_outcome(now, attempt, Outcome::Opened(resumption));
                }
                Action::Request(attempt, Request::Decode(request)) => {
                    let (part, sbn) = (request.layout.part.index, request.sbn);
                    let files = partial.as_mut().expect("it was opened").block_files(part);
                    let (result, _) =
                        files.and_then(|files| files.decode(request)).expect("damage is no error");
                    core.handle_outcome(
                        now,
                        attempt,
                        Outcome::Decoded { block: crate::store::BlockInFile { part, sbn }, result },
                    );
                }
                _ => {}
            }
        }
    }
}

/// The input is datagrams, each after a byte for its source, one for a pause, and its length.
pub fn receiver(data: &[u8]) {
    let (mut input, mut now) = (Fields(data), START);
    let mut host = SimulatedReceiver::new(
        Policy {
            identity: Some(crate::recv::core::Identity { number: 1, host: Vec::new() }),
            ..policy()
        },
        true,
        now,
        0,
    );
    while let Some([source, pause, high, low]) = input.array() {
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.0.len());
        let elapsed = now.elapsed + Duration::from_millis(u64::from(pause).pow(3) / 16);
        now = Now { elapsed, wall: START.wall.plus(elapsed) };
        host.hear(
            now,
            address(source),
            Bytes::copy_from_slice(input.bytes(length).unwrap_or_default()),
        );
        host.core.summary(now).completion();
    }
    let reasons = host.events.iter().filter_map(|event| match event {
        Event::Refused { reason, .. } | Event::Failed { reason, .. } => Some(reason.clone()),
        _ => None,
    });
    assert!(!reasons.chain(host.core.summary(now).missing()).any(|text| text.contains(is_unsafe)));
    // Once all is forgotten, all that was counted must have been given back.
    for _ in 0..2 {
        now.elapsed += Duration::from_secs(1000);
        host.tick(now);
    }
    assert!(host.core.is_empty());
}

fn address(source: u8) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, source & 3], 1000 + u16::from(source >> 7)))
}

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("there is a temporary directory")
}
