use std::fs;
use std::ops::ControlFlow;
use std::path::Path;

use super::queue::PENDING;
use super::*;
use crate::base::digest::Digest;
use crate::event::DigestCheck;
use crate::sink::{Rules, Store};
use crate::wire::Name;

const RULES: Rules = Rules {
    max_size: u64::MAX,
    world_readable: false,
    remember: true,
    runs_commands: true,
    reads_back: false,
    excludes: crate::wire::Patterns::NONE,
    powers: crate::sink::Powers::NONE,
};

/// A file whose content is its name.
fn file(name: &str) -> DeliveredFile {
    DeliveredFile {
        signer: Some(crate::auth::PublicKey([1; 32])),
        name: Name::new(name.as_bytes()).unwrap(),
        size: name.len() as u64,
        sha256: Digest::of(name.as_bytes()),
        check: DigestCheck::Sha256,
        inode: 0,
    }
}

fn enqueue<'a>(store: &'a Store, names: &[&str]) -> Unsettled<'a> {
    let draft = store
        .pending
        .draft(store.state_directory.path(), names.iter().map(|name| file(name)))
        .unwrap();
    store.pending.enqueue(draft).unwrap()
}

/// Starts afresh on `out`, and does the hook for at most `limit` files.
fn perform(out: &Path, hook: Hook, limit: usize) -> Vec<String> {
    let pending = Store::open(out, RULES).unwrap().pending();
    pending.close();
    let mut reader = Reader::new(pending, hook);
    let mut names = Vec::new();
    let mut note = |file: DeliveredFile| {
        if names.len() == limit {
            return ControlFlow::Break(());
        }
        names.push(file.name.to_string());
        ControlFlow::Continue(())
    };
    while !matches!(reader.read_receipt(&mut note), Ok(ControlFlow::Break(()))) {}
    names
}

fn receipt_count(out: &Path) -> usize {
    fs::read_dir(out.join(".rqcast").join(PENDING)).unwrap().count()
}

#[test]
fn each_hook_goes_on_after_a_restart_where_it_stopped() {
    let out = tempfile::tempdir().unwrap();
    let store = Store::open(out.path(), RULES).unwrap();
    enqueue(&store, &["a", "failed", "b"]).settle(|index| index != 1);
    enqueue(&store, &["failed too"]).settle(|_| false);
    enqueue(&store, &["c"]).settle(|_| true);
    drop(store);
    assert_eq!(receipt_count(out.path()), 2);

    assert_eq!(perform(out.path(), Hook::Command, 1), ["a"]);
    assert_eq!(perform(out.path(), Hook::Event, 9), ["a", "b", "c"]);
    assert_eq!(perform(out.path(), Hook::Event, 9), [""; 0]);
    assert_eq!(perform(out.path(), Hook::Command, 9), ["b", "c"]);
    assert_eq!(receipt_count(out.path()), 0);
}

#[test]
fn after_a_kill_among_the_renames_what_is_in_place_decides() {
    let out = tempfile::tempdir().unwrap();
    let store = Store::open(out.path(), RULES).unwrap();
    drop(enqueue(&store, &["renamed", "absent", "old"]));
    drop(store);
    fs::write(out.path().join("renamed"), "renamed").unwrap();
    fs::write(out.path().join("old"), "OLD").unwrap();

    assert_eq!(perform(out.path(), Hook::Command, 9), ["renamed"]);
    // That the command took the file away does not cost it its event.
    fs::remove_file(out.path().join("renamed")).unwrap();
    assert_eq!(perform(out.path(), Hook::Event, 9), ["renamed"]);
}

#[test]
fn version_1_is_read_and_damage_to_it_spares_later_receipts() {
    let body = [&1u64.to_be_bytes()[..], &[0; 8], &Digest::of(b"a").0, b"\x01a"].concat();
    let position = 25u64.to_be_bytes();
    let checksum = crate::base::digest::checksum(&body);
    let bytes =
        [&b"RQPN\0\0\0\x01\x01"[..], &position, &position, &[0, 0, 50], &body, &checksum].concat();
    for length in (0..bytes.len()).step_by(9).chain([bytes.len()]) {
        let out = tempfile::tempdir().unwrap();
        let store = Store::open(out.path(), RULES).unwrap();
        let first = enqueue(&store, &["a"]);
        let path = first.path();
        first.settle(|_| true);
        enqueue(&store, &["b"]).settle(|_| true);
        drop(store);
        assert!(fs::read(&path).unwrap().starts_with(b"RQPN\0\0\0\x02"));

        fs::write(&path, &bytes[..length]).unwrap();
        let expected: &[&str] = if length == bytes.len() { &["a", "b"] } else { &["b"] };
        assert_eq!(perform(out.path(), Hook::Event, 9), expected);
    }
}
