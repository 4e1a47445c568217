//! Reading what an earlier receiver has stored.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Component, Path};

use super::receiver::address;
use super::{RULES, scratch};
use crate::base::Fields;
use crate::base::text::is_unsafe;
use crate::fec::{Oti, Scheme};
use crate::proto::receiver::{Action, Receiver, Request, Response, VersionCheck};
use crate::sim::receiver::{InlineDownloads, policy};
use crate::sim::sender::{START, SimulatedSender, settings};
use crate::sink::{DirectorySink, Hook, Reader, Store};

/// With this flag the input gets no signature and no checksums, which else let it past those checks.
const AS_IT_IS: u8 = 1;
/// With this flag the journal is that of a download that parks its symbols.
const PARKED: u8 = 2;

/// These are the lengths of a record without its checksum.
const LEDGER_RECORD_BYTES: usize = 41;
const JOURNAL_RECORD_BYTES: usize = 28;

/// A receipt's header has so many bytes after its version.
const RECEIPT_HEADER_BYTES: usize = 17;

/// After a byte of flags, the input is a journal, a ledger and a spool.
pub fn state(data: &[u8]) {
    let Some((&flags, data)) = data.split_first() else { return };
    let log_file = |magic: &[u8], version: u32, record_bytes: usize| {
        if flags & AS_IT_IS == 0 {
            with_checksums(magic, version, data.chunks(record_bytes))
        } else {
            data.to_vec()
        }
    };
    let scratch = scratch();
    let state = scratch.path().join(".rqcast");
    plant(&state, "ledger", &log_file(b"RQLD", 1, LEDGER_RECORD_BYTES));
    let Ok(store) = Store::open(scratch.path(), RULES) else { return };

    let mut sender = SimulatedSender::slow(settings());
    sender.offer(
        "a",
        Oti::with_block_length(Scheme::RaptorQ, 1000, 20, 25).expect("it is valid"),
        Some(&[7; 1000]),
    );
    let mut core = Receiver::new(policy(), START, 0);
    let mut downloads = InlineDownloads::new(DirectorySink::new(
        store,
        None,
        crate::sink::BasisSearch::new(Vec::new()),
    ));
    let journal_version = if flags & PARKED == 0 { 1 } else { 2 };
    let mut journal = Some(log_file(b"RQJN", journal_version, JOURNAL_RECORD_BYTES));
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
            let Some((attempt, response)) = downloads.next_response() else { break };
            let response = match response {
                // Whatever the ledger says, the journal is to be read too.
                Response::VersionChecked { has_basis, .. } => Response::VersionChecked {
                    result: VersionCheck::Wanted,
                    has_basis,
                    wants_manifest: false,
                },
                Response::Failed(failure) => panic!("damage is no error: {}", failure.reason),
                response => response,
            };
            core.handle_response(now, attempt, response);
        }
    }
    if let Ok(delivered) = fs::read(scratch.path().join("a")) {
        assert!(delivered == [7; 1000], "damage has reached a delivered file");
    }
}

/// After a byte of flags, the input is a receipt. Whatever it says, each hook comes to an end, and
/// the next start does not do it again.
pub fn receipt(data: &[u8]) {
    let Some((&flags, data)) = data.split_first() else { return };
    let receipt = if flags & AS_IT_IS == 0 { receipt_with_checksums(data) } else { data.to_vec() };
    let scratch = scratch();
    plant(scratch.path(), "a", b"a");
    plant(&scratch.path().join(".rqcast/pending-v1"), "1", &receipt);
    for hook in [Hook::Event, Hook::Command] {
        perform(scratch.path(), hook);
        assert_eq!(perform(scratch.path(), hook), 0);
    }
}

/// Starts afresh on `out`, and returns for how many files the hook was owed.
fn perform(out: &Path, hook: Hook) -> usize {
    let pending = Store::open(out, RULES).expect("a receipt cannot keep it shut").pending();
    pending.close();
    let mut reader = Reader::new(pending, hook);
    let mut count = 0;
    loop {
        let result = reader.read_receipt(|file| {
            let mut parts = file.name.as_path().components();
            assert!(parts.all(|part| matches!(part, Component::Normal(_))));
            count += 1;
            ControlFlow::Continue(())
        });
        match result {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => return count,
            Err(error) => assert!(!error.to_string().contains(is_unsafe)),
        }
    }
}

/// The input is a receipt's header after its version, and its lines without their checksums.
fn receipt_with_checksums(data: &[u8]) -> Vec<u8> {
    let mut input = Fields(data);
    let mut receipt = b"RQPN\0\0\0\x01".to_vec();
    receipt.extend(input.bytes(RECEIPT_HEADER_BYTES).unwrap_or_default());
    while let Some(prefix @ [_, high, low]) = input.array() {
        receipt.extend(prefix);
        let Some(body) = input.bytes(u16::from_be_bytes([high, low]).into()) else { break };
        receipt.extend(body);
        receipt.extend(checksum(body));
    }
    receipt
}

/// Makes a log file, in which the header and each record are followed by their CRC.
fn with_checksums<'a>(
    magic: &[u8],
    version: u32,
    records: impl Iterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let mut file = Vec::new();
    let mut append = |record: &[u8]| {
        file.extend(record);
        file.extend(checksum(record));
    };
    append(&[magic, &version.to_be_bytes()].concat());
    records.for_each(append);
    file
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum().to_be_bytes()
}

fn plant(directory: &Path, name: &str, content: &[u8]) {
    fs::create_dir_all(directory).expect("there is room");
    fs::write(directory.join(name), content).expect("there is room");
}
