//! The stored formats, byte for byte, and the limits on the disk that downloads hold.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::partial::{Download, Inventory};
use super::*;
use crate::base::digest::{Algorithms, Digest, Tag};
use crate::base::time::Wall;
use crate::fec::{ObjectEncoder, Oti, PayloadId, Scheme};
use crate::proto::receiver::{
    BlockInFile, DecodeRequest, Decoded, Failure, FileVersion, IncomingSymbol, Layout, Record,
    SymbolSpan, Version, VersionCheck,
};
use crate::sink::download::{DecodeOutput, PendingWrite, Verifier};
use crate::sink::log;
use crate::sink::out::open_error::OpenError;
use crate::wire::fdt::{FileInfo, Part};
use crate::wire::{Esi, Name, PartIndex, Sbn, Tsi};

const RULES: Rules = Rules {
    max_size: u64::MAX,
    world_readable: false,
    remember: true,
    runs_commands: false,
    reads_back: false,
    excludes: crate::wire::Patterns::NONE,
    powers: crate::sink::Powers::NONE,
};
const KEY: Tag = Tag([0xab; 16]);

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| Some(c.to_digit(16)? as u8)).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn layout() -> Layout {
    Layout {
        part: Part { index: PartIndex(1), offset: 8, plain_length: None },
        oti: Oti::with_block_length(Scheme::RaptorQ, 16, 4, 2).unwrap(),
    }
}

fn block_of(part: u32, sbn: u32) -> BlockInFile {
    BlockInFile { part: PartIndex(part), sbn: Sbn(sbn) }
}

fn incoming(
    layout: Layout,
    id: PayloadId,
    spool_index: Option<u32>,
    bytes: &[u8],
) -> IncomingSymbol {
    let block = layout.oti.block(id.sbn).unwrap();
    IncomingSymbol {
        layout,
        sbn: Sbn(id.sbn),
        block,
        esi: Esi(id.esi),
        spool_index,
        bytes: bytes.to_vec().into(),
        is_in_place: false,
    }
}

/// Random content of this length, and its download with no symbol yet.
fn download(
    store: &Store,
    part: Part,
    length: usize,
    (k, size): (usize, usize),
) -> (Vec<u8>, Layout, Download) {
    let mut content = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut content);
    let oti = Oti::with_block_length(Scheme::RaptorQ, length as u64, size as u16, k as u32);
    let layout = Layout { part, oti: oti.unwrap() };
    let mut partial = Download::open(store, KEY, |_| false).unwrap();
    partial.record(Record::Object(layout)).unwrap();
    (content, layout, partial)
}

// Released formats. A change to any of these needs a new version and a migration.
const JOURNAL_1: &str = "52514a4e00000001c9843665
    0100000001000000000000000806000000001000000402000104000070956f27
    0200000001000000010000000100000001000000000000000000000052940e4c
    0300000001000000010000000900000001000000000000000000000020326c1e
    0500000001000000000000000000000000000000000000000000000006371ba7
    0400000001000000010000000000000000000000000000000000000062e5ddfc";
const LEDGER_1: &str = "52514c4400000001556dcdd9
    3b196fd4907bedf51c3090e9835f2f7c000000000000000100000000000000020000000000000003077cdb7251";

#[test]
fn a_download_of_version_1_is_written_and_read_as_released() {
    let out = tempfile::tempdir().unwrap();
    let (store, layout) = (Store::open(out.path(), RULES).unwrap(), layout());
    let mut partial = Download::open(&store, KEY, |_| panic!("it is new")).unwrap();
    partial.record(Record::Object(layout)).unwrap();
    for (esi, spool_index) in [(1, None), (9, Some(0))] {
        let mut run = PendingWrite::default();
        assert!(run.extend(&incoming(layout, PayloadId { sbn: 1, esi }, spool_index, b"abcd")));
        partial.write(&run).unwrap();
    }
    let ends = [Record::Reset(block_of(1, 0)), Record::Decoded(block_of(1, 1))];
    ends.into_iter().for_each(|record| partial.record(record).unwrap());
    partial.checkpoint().unwrap();

    let directory = out.path().join(".rqcast/partial").join("ab".repeat(16));
    assert_eq!(fs::read(directory.join("journal")).unwrap(), hex(JOURNAL_1));
    assert_eq!(fs::read(directory.join("data")).unwrap(), [&[0; 20][..], b"abcd"].concat());
    assert_eq!(
        fs::read(directory.join("spool-1")).unwrap(),
        [&[0; 66 * 8][..], b"\0\0\0\x09abcd"].concat()
    );

    let symbols = |esi, spooled| {
        Record::Symbols(SymbolSpan { block: block_of(1, 1), first: Esi(esi), count: 1, spooled })
    };
    let expected =
        [[Record::Object(layout), symbols(1, false), symbols(9, true)].as_slice(), &ends].concat();
    // A kill may have cut the journal anywhere.
    for length in 0..=hex(JOURNAL_1).len() {
        fs::write(directory.join("journal"), &hex(JOURNAL_1)[..length]).unwrap();
        let mut records = Vec::new();
        Download::open(&store, KEY, |record| {
            records.push(record);
            true
        })
        .unwrap();
        assert_eq!(records, expected[..length.saturating_sub(12) / 32]);
    }
}

/// Opens the download again, and returns it with the records of its journal.
fn resume(store: &Store) -> (Download, Vec<Record>) {
    let mut records = Vec::new();
    let keep = |record| {
        records.push(record);
        true
    };
    (Download::open(store, KEY, keep).unwrap(), records)
}

#[test]
fn a_download_that_has_a_spool_keeps_it_on_a_file_system_without_holes() {
    let out = tempfile::tempdir().unwrap();
    let mut store = Store::open(out.path(), RULES).unwrap();
    store.has_holes = false;
    let directory = store.state_directory.subdirectory("partial").unwrap().join(KEY.to_string());
    fs::create_dir(&directory).unwrap();
    fs::write(directory.join("journal"), hex(JOURNAL_1)).unwrap();
    fs::write(directory.join("data"), [0; 24]).unwrap();

    let (mut partial, records) = resume(&store);
    assert_eq!(records.len(), 5);
    let mut write = PendingWrite::default();
    write.extend(&incoming(layout(), PayloadId { sbn: 0, esi: 9 }, Some(0), b"abcd"));
    partial.write(&write).unwrap();
    assert_eq!(fs::read(directory.join("spool-1")).unwrap(), b"\0\0\0\x09abcd");
}

#[test]
fn parked_symbols_are_resumed_unless_a_decode_may_have_overwritten_them() {
    const K: usize = 20;
    const SIZE: usize = 100;
    let out = tempfile::tempdir().unwrap();
    let mut store = Store::open(out.path(), RULES).unwrap();
    store.has_holes = false;
    let (content, layout, mut partial) = download(&store, Part::default(), K * SIZE, (K, SIZE));
    let encoder = ObjectEncoder::new(layout.oti, &content).unwrap();
    let symbol = |esi| {
        let mut bytes = vec![0; SIZE];
        encoder.symbol(PayloadId { sbn: 0, esi }, &mut bytes).unwrap();
        bytes
    };
    let add_repair = |partial: &mut Download, indices: std::ops::Range<u32>| {
        let mut write = PendingWrite::default();
        for index in indices {
            let id = PayloadId { sbn: 0, esi: 100 + index };
            assert!(write.extend(&incoming(layout, id, Some(index), &symbol(id.esi))));
        }
        partial.write(&write).unwrap();
    };
    add_repair(&mut partial, 0..12);
    partial.checkpoint().unwrap();

    // This is version 2 of the format. A change to it needs a new version.
    let directory = out.path().join(".rqcast/partial").join(KEY.to_string());
    let data = || fs::read(directory.join("data")).unwrap();
    assert!(fs::read(directory.join("journal")).unwrap().starts_with(b"RQJN\0\0\0\x02"));
    assert!(data().ends_with(&[symbol(101), symbol(100)].concat()));
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 2);

    let (mut partial, _) = resume(&store);
    add_repair(&mut partial, 12..23);
    let block = block_of(0, 0);
    let request = DecodeRequest { layout, sbn: Sbn(0), in_place: vec![false; K], spooled: 23 };
    let storage = partial.block_storage(block).unwrap();
    assert_eq!(resume(&store).1.last(), Some(&Record::Reset(block)));
    assert_eq!(storage.decode(request.clone()).unwrap().result, Decoded::Complete);
    assert!(data() == content);
    partial.record(Record::Decoded(block)).unwrap();
    assert_eq!(resume(&store).1.last(), Some(&Record::Decoded(block)));

    // A worker that outlasts its download writes nothing.
    drop(partial);
    assert!(storage.decode(request).is_err());
    assert!(data() == content);
}

#[test]
fn a_ledger_of_version_1_is_migrated_and_a_newer_one_is_left_alone() {
    let out = tempfile::tempdir().unwrap();
    let path = out.path().join(".rqcast/ledger");
    let file = FileInfo::new(Name::new(b"a").unwrap());
    let version = |offered| Version {
        tsi: Some(Tsi(1)),
        offered: Wall(offered),
        local: Wall(3),
        signer: Some(crate::auth::PublicKey([1; 32])),
    };
    fs::create_dir(out.path().join(".rqcast")).unwrap();
    fs::write(&path, hex(LEDGER_1)).unwrap();
    drop(Store::open(out.path(), RULES).unwrap());
    assert!(fs::read(&path).unwrap().starts_with(b"RQLD\0\0\0\x02"));

    let store = Store::open(out.path(), RULES).unwrap();
    let check_version = |offered| {
        store.check_version(KEY, &FileVersion { info: file.clone(), version: version(offered) })
    };
    assert!(matches!(
        [1, 2, 3].map(check_version),
        [VersionCheck::Superseded(_), VersionCheck::Taken, VersionCheck::Wanted]
    ));
    drop(store);

    fs::remove_file(&path).unwrap();
    log::Format::<1> { magic: *b"RQLD", version: 3 }
        .append(&path, [[0]], log::Durability::Cached)
        .unwrap();
    assert!(matches!(Store::open(out.path(), RULES), Err(OpenError::Version(_, 3))));
    assert_eq!(path.metadata().unwrap().len(), 17);
}

/// The inventory asks the file system what a download takes, which counts in blocks.
const BLOCK: u64 = 4096;

/// Adds this many blocks to a download, and counts them.
fn grow(
    store: &Store,
    inventory: &mut Inventory,
    key: Tag,
    blocks: u64,
    now: SystemTime,
) -> Result<(), Failure> {
    let directory = store.state_directory.subdirectory("partial").unwrap().join(key.to_string());
    fs::create_dir_all(&directory).unwrap();
    let data = fs::File::options().create(true).append(true).open(directory.join("data"));
    std::io::Write::write_all(&mut data.unwrap(), &vec![1; (blocks * BLOCK) as usize]).unwrap();
    inventory.add(key, blocks * BLOCK, now)
}

#[test]
fn bytes_that_were_written_and_take_no_room_do_not_count_against_the_limit() {
    let out = tempfile::tempdir().unwrap();
    let store = Store::open(out.path(), RULES).unwrap();
    let mut inventory = Inventory::load(&store, Some(30 * BLOCK));
    let now = SystemTime::now();
    inventory.admit(&store, KEY, 20 * BLOCK, now).unwrap();
    inventory.add(KEY, 1000 * BLOCK, now).unwrap();
    grow(&store, &mut inventory, KEY, 30, now).unwrap();
    assert!(grow(&store, &mut inventory, KEY, 1, now).unwrap_err().is_no_space());
}

#[test]
fn idle_downloads_make_way_for_active_ones_and_go_after_a_week() {
    let out = tempfile::tempdir().unwrap();
    let store = Store::open(out.path(), RULES).unwrap();
    let mut inventory = Inventory::load(&store, Some(30 * BLOCK));
    let exists =
        |key: u8| out.path().join(".rqcast/partial").join(Tag([key; 16]).to_string()).exists();
    let start = SystemTime::now();
    for key in [1, 2, 3] {
        let now = start + Duration::from_secs(100) * u32::from(key);
        let key = Tag([key; 16]);
        inventory.admit(&store, key, 12 * BLOCK, now).unwrap();
        grow(&store, &mut inventory, key, 12, now).unwrap();
        inventory.put_aside(key, now);
    }
    assert_eq!([1, 2, 3].map(exists), [false, true, true]);
    // The last was put aside too lately to make way.
    let refusal = inventory.admit(&store, KEY, 18 * BLOCK + 1, start + Duration::from_secs(310));
    assert!(refusal.unwrap_err().reason.contains("--max-partial"));
    inventory.tidy(SystemTime::now() + Duration::from_secs(6 * 86_400));
    assert!(exists(2));
    inventory.tidy(SystemTime::now() + Duration::from_secs(8 * 86_400));
    assert_eq!([2, 3].map(exists), [false; 2]);
}

#[test]
fn of_two_paused_downloads_that_cannot_both_fit_the_smaller_makes_way_in_time() {
    let out = tempfile::tempdir().unwrap();
    let store = Store::open(out.path(), RULES).unwrap();
    let mut inventory = Inventory::load(&store, Some(30 * BLOCK));
    let [smaller, larger] = [Tag([1; 16]), Tag([2; 16])];
    let start = SystemTime::now();
    for key in [smaller, larger] {
        inventory.admit(&store, key, 25 * BLOCK, start).unwrap();
    }
    grow(&store, &mut inventory, smaller, 10, start).unwrap();
    assert!(grow(&store, &mut inventory, larger, 21, start).unwrap_err().is_no_space());

    for second in 0..=30 {
        let now = start + Duration::from_secs(second);
        inventory.pause(smaller, now);
        inventory.pause(larger, now);
        assert!(inventory.admit(&store, KEY, 1000, now).is_err());
        assert!(inventory.admit(&store, smaller, 25 * BLOCK, now).is_err());
        assert_eq!(inventory.admit(&store, larger, 25 * BLOCK, now).is_ok(), second == 30);
    }
    grow(&store, &mut inventory, larger, 4, start + Duration::from_secs(31)).unwrap();

    // One that never gets any further does not keep the others out for ever.
    for second in (0..=3600).step_by(10) {
        let now = start + Duration::from_secs(1000 + second);
        inventory.pause(larger, now);
        assert_eq!(inventory.admit(&store, smaller, 25 * BLOCK, now).is_ok(), second == 3600);
    }
}

#[test]
fn reports_of_the_first_release_are_read() {
    use crate::auth::{Opener, Secret};
    use crate::wire::Report;

    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    let plain = fs::read(fixtures.join("reports/plain")).unwrap();
    let secret: Secret =
        fs::read_to_string(fixtures.join("keys/lab.secret")).unwrap().parse().unwrap();
    let mut sealed = fs::read(fixtures.join("reports/sealed")).unwrap();
    let opened = Opener::new(&[secret]).unwrap().open(&mut sealed).unwrap().packet;
    for (datagram, tsi) in [(&plain[..], 1_069_210_630), (&sealed[opened], 1_397_367_667)] {
        let report = Report::parse(datagram).unwrap();
        assert_eq!(report.tsi, Tsi(tsi));
        assert_eq!((report.revision, report.have, report.total), (2, 1, 1));
        assert_eq!(report.host, b"lab-01");
    }
}

#[test]
fn decoded_blocks_hash_from_memory_as_from_the_file_and_give_back_their_spool() {
    let (out, size, k) = (tempfile::tempdir().unwrap(), 1000, 20);
    let store = Store::open(out.path(), RULES).unwrap();
    let (content, layout, mut partial) =
        download(&store, Part::default(), 12 * k * size - 77, (k, size));
    let encoder = ObjectEncoder::new(layout.oti, &content).unwrap();
    let (spooled, mut symbol) = (k as u32 + 2, vec![0; size]);
    for (sbn, index) in (0..12).flat_map(|sbn| (0..spooled).map(move |index| (sbn, index))) {
        let (id, mut run) = (PayloadId { sbn, esi: 100 + index }, PendingWrite::default());
        encoder.symbol(id, &mut symbol).unwrap();
        run.extend(&incoming(layout, id, Some(index), &symbol));
        partial.write(&run).unwrap();
    }

    let (data, mut verifier) =
        (partial.data_to_hash().unwrap(), Verifier::with_algorithms(Algorithms::Sha256));
    let directory = out.path().join(".rqcast/partial").join(KEY.to_string());
    for sbn in 0..12 {
        let request = DecodeRequest { layout, sbn: Sbn(sbn), in_place: vec![false; k], spooled };
        let DecodeOutput { result, fresh: block } =
            partial.block_storage(block_of(0, sbn)).unwrap().decode(request).unwrap();
        assert_eq!(result, Decoded::Complete);
        partial.record(Record::Decoded(block_of(0, sbn))).unwrap();
        if sbn % 3 != 1 {
            verifier.advance_through(&data, block.unwrap()).unwrap();
        }
        // A kill now must leave each block either its symbols or its record.
        let mut recorded = Vec::new();
        Download::open(&store, KEY, |record| {
            recorded.push(record);
            true
        })
        .unwrap();
        let spool = fs::read(directory.join("spool-0")).unwrap();
        for sbn in 0..12 {
            let start = layout.spool_offset(Sbn(sbn), layout.oti.block(sbn).unwrap(), 0) as usize;
            let is_kept = spool[start..][..4] == 100u32.to_be_bytes();
            assert_ne!(is_kept, recorded.contains(&Record::Decoded(block_of(0, sbn))), "{sbn}");
        }
        assert_eq!(recorded.contains(&Record::Decoded(block_of(0, 0))), sbn >= 4);
    }
    assert_eq!(verifier.hasher.sha256(), Digest::of(&content));
    assert!(fs::read(directory.join("data")).unwrap() == content);
}
