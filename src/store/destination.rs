//! The parts of the store that a delivery borrows.

use std::sync::Mutex;

use super::ledger::Ledger;
use super::manifest::Manifests;
use super::output::OutputDirectory;
use super::pending::Pending;

#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) output: &'a OutputDirectory,
    /// This is held while a name changes, so that versions land in order.
    pub(super) ledger: &'a Mutex<Ledger>,
    pub(super) manifests: &'a Manifests,
    pub(super) pending: &'a Pending,
    /// The largest file, also once it is unpacked or its encoding is removed.
    pub(super) max_size: u64,
    pub(super) reads_back: bool,
}
