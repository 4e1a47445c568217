//! The parts of the store that a delivery borrows.

use std::collections::HashSet;
use std::sync::{Mutex, Once};

use crate::base::digest::Tag;
use crate::sink::directory::bundle_lists::BundleLists;
use crate::sink::directory::completion::CompletionRecord;
use crate::sink::directory::ledger::Ledger;
use crate::sink::directory::output::OutputDirectory;
use crate::sink::directory::pending::Pending;

#[derive(Clone, Copy)]
pub(crate) struct Destination<'a> {
    pub(crate) output: &'a OutputDirectory,
    pub(crate) ledger: &'a Ledger,
    pub(crate) bundle_lists: &'a BundleLists,
    pub(crate) pending: &'a Pending,
    pub(crate) completion: &'a CompletionRecord,
    /// These downloads have got their names, and the sync after that has failed. A second sync would
    /// prove nothing, so they are put in place anew, whatever is there.
    pub(crate) unsynced: &'a Mutex<HashSet<Tag>>,
    /// The largest file, also once it is unpacked or its encoding is removed.
    pub(crate) max_size: u64,
    pub(crate) reads_back: bool,
    /// The user is told once that reading back proves nothing below the output directory.
    pub(crate) read_back_warning: &'a Once,
}
