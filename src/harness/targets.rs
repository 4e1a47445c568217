//! What the fuzzers in `fuzz/` run. Each takes any bytes, and panics only on a fault of ours.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::receiver::{InlineDownloads, SimulatedReceiver, policy};
use super::sender::{START, SimulatedSender, settings};
use crate::base::Fields;
use crate::base::digest::{Digest, Tag};
use crate::base::text::is_unsafe;
use crate::base::time::{Now, Wall};
use crate::fec::{self, BlockDecoder, BlockEncoder, Error, ObjectDecoder, Oti, PayloadId, Scheme};
use crate::recv::Event;
use crate::recv::core::{Action, Identity, Outcome, Policy, ReceiverCore, Request};
use crate::store::DirectorySink;
use crate::store::download::{Basis, Finding, Reuser, Whereabouts};
use crate::store::{Download, Layout, Rules, Store, Verdict, Verifier, Version};
use crate::wire::fdt::{self, FileInfo, Marks};
use crate::wire::index::{ChunkSize, Chunker, Index};
use crate::wire::packet::Packet;
use crate::wire::{Name, Report, Sbn};

const SCHEMES: [Scheme; 4] = [Scheme::RaptorQ, Scheme::Raptor, Scheme::NoCode, Scheme::ReedSolomon];
const RULES: Rules = Rules {
    max_size: 1 << 30,
    world_readable: false,
    remember: true,
    runs_commands: false,
    reads_back: false,
};
const VERSION: Version = Version { tsi: None, offered: Wall(1), local: Wall(1), signed: false };

const TAR_BLOCK_BYTES: usize = 512;
/// These are places in a tar header (POSIX ustar).
const TAR_CHECKSUM: std::ops::Range<usize> = 148..156;
const TAR_MAGIC_OFFSET: usize = 257;

/// These are the lengths of a record without its checksum, in version 1 of each format.
const LEDGER_RECORD_BYTES: usize = 41;
const JOURNAL_RECORD_BYTES: usize = 28;

/// This is longer than any of the core's timeouts.
const FORGETTING: Duration = Duration::from_secs(1000);

/// The packet and report parsers.
pub fn packet(data: &[u8]) {
    if let Some(report) = Report::parse(data) {
        assert_eq!(Report::parse(&report.to_bytes()), Some(report));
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
        Err(error) => {
            assert!(!error.to_string().contains(is_unsafe));
            return;
        }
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

/// The input is an index, by which a fixed file is searched. If it is that file's own index, all
/// of the file must be found.
pub fn index(data: &[u8]) {
    let content = indexed_file();
    let size = content.len() as u64;
    if let Ok(index) = Index::parse(data, size) {
        assert!(index.to_bytes() == data);
    }
    let mut old_file = tempfile::tempfile_in(scratch().path()).expect("there is room");
    old_file.write_all(&content).expect("there is room");
    let held = Arc::new(old_file.try_clone().expect("there is a descriptor"));
    let basis = Basis {
        is_in_place: data.last().is_some_and(|last| last % 2 == 0),
        old_file: Some(old_file),
    };
    let file =
        FileInfo { size: Some(size), ..FileInfo::new(Name::new(b"a").expect("it is valid")) };
    let Ok(mut reuser) = Reuser::new(data, &file, held, basis) else { return };

    let is_true_index = data == true_index(&content);
    let oti = Oti::with_block_length(Scheme::RaptorQ, size, 1000, 30).expect("it is valid");
    let layout = Layout { part: Default::default(), oti };
    for sbn in (0..oti.blocks()).map(Sbn) {
        let reused = loop {
            if let Finding::Block { block, .. } = reuser.advance(layout, sbn) {
                break block;
            }
        };
        assert_eq!(reused.symbols.len(), reused.block.symbols as usize);
        if is_true_index {
            assert!(!reused.symbols.contains(&Whereabouts::Missing));
            assert!(content[reused.block.offset as usize..].starts_with(&reused.bytes));
        }
    }
}

/// A few chunks of noise, with a run of zeros among them.
pub(super) fn indexed_file() -> Vec<u8> {
    let mut content = vec![0; 100_500];
    let mut rng = fastrand::Rng::with_seed(1);
    rng.fill(&mut content[..20_000]);
    rng.fill(&mut content[90_000..]);
    content
}

pub(super) fn true_index(content: &[u8]) -> Vec<u8> {
    let chunk_size = ChunkSize::for_file(content.len() as u64);
    let mut index = Index::new(chunk_size);
    // The file is short enough to be read at once.
    let chunks = Chunker::new(chunk_size, content.len() as u64)
        .next_chunks(|_, buffer| std::io::Read::read_exact(&mut &content[..], buffer));
    for chunk in chunks.expect("the file is as long as was said") {
        index.push(chunk).expect("the file is short");
    }
    index.to_bytes()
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
fn true_symbols(scheme: Scheme, mut input: Fields<'_>) {
    let Some([k, size, padding, work]) = input.array().map(|bytes| bytes.map(usize::from)) else {
        return;
    };
    let k = 1 + k % 200;
    let size = 1 + size;
    let mut block = vec![0; k * size - padding % size];
    fastrand::Rng::with_seed(k as u64).fill(&mut block);
    let encoder = BlockEncoder::new(scheme, &block, size).expect("the block is valid");
    let mut decoder = BlockDecoder::new(scheme, block.len(), size).expect("the block is valid");
    decoder.set_work_limit(16 + 4 * work);
    let mut symbol = vec![0; size];
    while let Some([flags, rest @ ..]) = input.array::<4>() {
        // The low four flags make the ESI small, the next asks for a decode, and the rest add symbols.
        let first = u32::from_be_bytes([0, rest[0], rest[1], rest[2]]) >> (flags & 15);
        let should_decode = flags & 16 != 0;
        let last = first + u32::from(flags >> 5);
        for esi in first..=last {
            assert_eq!(encoder.symbol(esi, &mut symbol), decoder.push(esi, &symbol));
        }
        if flags == 0 {
            let mut alone = vec![0; size];
            let made = fec::encode(scheme, &block, size, first, &mut alone).map(|()| alone);
            assert_eq!(made, encoder.symbol(first, &mut symbol).map(|()| symbol.clone()));
        }
        if should_decode {
            match decoder.decode() {
                Ok(decoded) => assert!(decoded == block),
                Err(error) => assert!(matches!(error, Error::NeedMoreSymbols | Error::TooCostly)),
            }
        }
    }
}

/// The input is an OTI and payloads.
fn any_symbols(scheme: Scheme, mut input: Fields<'_>) {
    let Some([high, low, size, blocks, sub_blocks, alignment]) = input.array() else { return };
    let length = u16::from_be_bytes([high % 16, low]);
    let oti =
        Oti::new(scheme, length.into(), size.into(), blocks.into(), sub_blocks.into(), alignment);
    let Ok(oti) = oti else { return };
    let mut decoder = ObjectDecoder::new(oti);
    while let Some([sbn, esi, count]) = input.array() {
        let Some(payload) = input.bytes(count.into()) else { return };
        // Any error is a fair answer to such a payload.
        let _ = decoder.push(PayloadId { sbn: sbn.into(), esi: esi.into() }, payload);
    }
    if let Ok(object) = decoder.finish() {
        assert_eq!(object.len(), usize::from(length));
    }
}

/// The input is a tar archive, delivered as a bundle. Nothing may appear outside the directory.
pub fn bundle(data: &[u8]) {
    let mut tar = data.to_vec();
    // With right checksums, changes get past the first check.
    let blocks = tar.as_chunks_mut::<TAR_BLOCK_BYTES>().0;
    for header in blocks.iter_mut().filter(|block| block[TAR_MAGIC_OFFSET..].starts_with(b"ustar"))
    {
        header[TAR_CHECKSUM].fill(b' ');
        let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
        header[TAR_CHECKSUM].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
    }
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
    gzip.write_all(&tar).expect("memory takes it");
    let content = gzip.finish().expect("memory takes it");

    let scratch = scratch();
    let key = Tag([1; 16]);
    let out = scratch.path().join("a/out");
    let store = Store::open(&out, RULES).expect("the directory is new");
    std::os::unix::fs::symlink("..", out.join("up")).expect("the directory is new");
    let data = Download::open(&store, key, |_| true)
        .and_then(|mut download| download.data())
        .expect("there is room");
    (&*data).write_all(&content).expect("there is room");
    let marks = Some(Marks { tag: key, offered: Wall(1), is_bundle: true });
    let name = Name::new(b"bundle").expect("the name is valid");
    let file = FileInfo { sha256: Some(Digest::of(&content)), marks, ..FileInfo::new(name) };
    let download = crate::store::CompleteDownload { key, data: &data, size: content.len() as u64 };
    if let Err(failure) = store.deliver(download, Verifier::new(&file), &file, VERSION) {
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
    let log_file = |magic: &[u8], record_bytes: usize| {
        if flags & 1 == 0 {
            with_checksums(magic, data.chunks(record_bytes))
        } else {
            data.to_vec()
        }
    };
    let scratch = scratch();
    let state = scratch.path().join(".rqcast");
    plant(&state, "ledger", &log_file(b"RQLD", LEDGER_RECORD_BYTES));
    let Ok(store) = Store::open(scratch.path(), RULES) else { return };

    let mut sender = SimulatedSender::slow(settings(), 0);
    sender.offer(
        "a",
        Oti::with_block_length(Scheme::RaptorQ, 1000, 20, 25).expect("it is valid"),
        Some(&[7; 1000]),
    );
    let mut core = ReceiverCore::new(policy(), START, 0);
    let mut downloads = InlineDownloads::new(DirectorySink::new(store, None));
    let mut journal = Some(log_file(b"RQJN", JOURNAL_RECORD_BYTES));
    for (now, packet) in sender.take(40) {
        core.handle_datagram(now, address(0), packet);
        loop {
            while let Some(action) = core.poll_action() {
                let Action::Request(attempt, request) = action else { continue };
                if matches!(request, Request::Open { .. })
                    && let Some(journal) = journal.take()
                {
                    let directory = state.join("partial").join(attempt.key.to_string());
                    plant(&directory, "journal", &journal);
                    plant(&directory, "spool-0", data);
                    plant(&directory, "data", &[0; 1000]);
                }
                downloads.serve(attempt, request);
            }
            let Some((attempt, outcome)) = downloads.next_outcome() else { break };
            let outcome = match outcome {
                // Whatever the ledger says, the journal is to be read too.
                Outcome::Judged(_) => Outcome::Judged(Verdict::Wanted),
                Outcome::Failed(failure) => panic!("damage is no error: {}", failure.reason),
                outcome => outcome,
            };
            core.handle_outcome(now, attempt, outcome);
        }
    }
    if let Ok(delivered) = fs::read(scratch.path().join("a")) {
        assert!(delivered == [7; 1000], "damage has reached a delivered file");
    }
}

/// Makes a log file of version 1, in which the header and each record are followed by their CRC.
fn with_checksums<'a>(magic: &[u8], records: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut file = Vec::new();
    let mut append = |record: &[u8]| {
        let mut crc = flate2::Crc::new();
        crc.update(record);
        file.extend(record);
        file.extend(crc.sum().to_be_bytes());
    };
    append(&[magic, &1u32.to_be_bytes()].concat());
    records.for_each(append);
    file
}

fn plant(directory: &Path, name: &str, content: &[u8]) {
    fs::create_dir_all(directory).expect("there is room");
    fs::write(directory.join(name), content).expect("there is room");
}

/// The input is datagrams, each after a byte for its source, one for a pause, and its length.
pub fn receiver(data: &[u8]) {
    let mut input = Fields(data);
    let mut now = START;
    let identity = Some(Identity { number: 1, host: Vec::new() });
    let mut host = SimulatedReceiver::new(Policy { identity, ..policy() }, true, now, 0);
    while let Some([source, pause, high, low]) = input.array() {
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.0.len());
        let datagram = Bytes::copy_from_slice(input.bytes(length).unwrap_or_default());
        // The cube spreads pauses from nothing to 17 minutes, which is past every timeout.
        let elapsed = now.elapsed + Duration::from_millis(u64::from(pause).pow(3) / 16);
        now = Now { elapsed, wall: START.wall.plus(elapsed) };
        host.hear(now, address(source), datagram);
        host.core.summary(now).completion();
    }
    let reasons = host.events.iter().filter_map(|event| match event {
        Event::Refused { reason, .. } | Event::Failed { reason, .. } => Some(reason.clone()),
        _ => None,
    });
    assert!(!reasons.chain(host.core.summary(now).missing()).any(|text| text.contains(is_unsafe)));
    // Once all is forgotten, all that was counted must have been given back.
    for _ in 0..2 {
        now.elapsed += FORGETTING;
        host.tick(now);
    }
    assert!(host.core.is_empty());
}

/// The byte picks one of four hosts, and one of two ports.
fn address(source: u8) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, source & 3], 1000 + u16::from(source >> 7)))
}

fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .expect("there is a temporary directory")
}
