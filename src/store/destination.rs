//! The parts of the store that a delivery borrows.

use std::collections::HashSet;
use std::sync::{Mutex, Once};

use super::ledger::Ledger;
use super::manifest::Manifests;
use super::output::OutputDirectory;
use super::pending::Pending;
use crate::base::digest::Tag;

#[derive(Clone, Copy)]
pub(super) struct Destination<'a> {
    pub(super) output: &'a OutputDirectory,
    pub(super) ledger: &'a Ledger,
    pub(super) manifests: &'a Manifests,
    pub(super) pending: &'a Pending,
    /// These downloads have got their names, and the sync after that has failed. A second sync would
    /// prove nothing, so they are put in place anew, whatever is there.
    pub(super) unsynced: &'a Mutex<HashSet<Tag>>,
    /// The largest file, also once it is unpacked or its encoding is removed.
    pub(super) max_size: u64,
    pub(super) reads_back: bool,
    /// The user is told once that reading back proves nothing below the output directory.
    pub(super) read_back_warning: &'a Once,
}
