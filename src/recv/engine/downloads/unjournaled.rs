//! Closed downloads whose last symbols are on the disk, but not yet in their journals.

use std::collections::HashMap;

use crate::base::digest::Tag;
use crate::store::{Download, Failure};

/// Beyond this many downloads, one that is closed on a full disk loses its last symbols.
const MAX_DOWNLOADS: usize = 4096;

/// A full disk has no room for the journal either, so its records wait here until there is some.
#[derive(Default)]
pub(super) struct Unjournaled {
    partials: HashMap<Tag, Download>,
}

impl Unjournaled {
    /// Brings the download's journal up to date, now or as soon as there is room.
    pub(super) fn close(&mut self, key: Tag, mut partial: Download) {
        partial.close_files();
        if checkpoint(&mut partial).is_err() && self.partials.len() < MAX_DOWNLOADS {
            self.partials.insert(key, partial);
        }
    }

    /// Must succeed before the download is opened again. It fails only for want of room.
    pub(super) fn write(&mut self, key: Tag) -> Result<(), Failure> {
        if let Some(partial) = self.partials.get_mut(&key) {
            checkpoint(partial)?;
        }
        self.forget(key);
        Ok(())
    }

    pub(super) fn write_all(&mut self) {
        self.partials.retain(|_, partial| checkpoint(partial).is_err());
    }

    pub(super) fn forget(&mut self, key: Tag) {
        self.partials.remove(&key);
    }
}

/// Only want of room is worth waiting out. After any other error, such as that the download has
/// been removed, the records are given up and their symbols are fetched again.
fn checkpoint(partial: &mut Download) -> Result<(), Failure> {
    match partial.checkpoint().map_err(Failure::from) {
        Err(failure) if failure.is_no_space() => Err(failure),
        _ => Ok(()),
    }
}
