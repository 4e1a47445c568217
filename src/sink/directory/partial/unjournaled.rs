//! Closed downloads whose last symbols are on the disk, but not yet in their journals.

use std::collections::HashMap;

use super::files::Download;
use crate::base::digest::Tag;
use crate::proto::receiver::Failure;

/// Beyond this many downloads, one that is closed on a full disk loses its last symbols.
const MAX_DOWNLOADS: usize = 4096;

/// A full disk has no room for the journal either, so its records wait here until there is some.
#[derive(Default)]
pub(crate) struct Unjournaled {
    downloads: HashMap<Tag, Download>,
}

impl Unjournaled {
    /// Brings a closed download's journal up to date, now or as soon as there is room.
    pub(crate) fn add(&mut self, key: Tag, mut download: Download) {
        if checkpoint(&mut download).is_err() && self.downloads.len() < MAX_DOWNLOADS {
            self.downloads.insert(key, download);
        }
    }

    /// This must succeed before the download is opened again. It fails only for want of room.
    pub(crate) fn checkpoint(&mut self, key: Tag) -> Result<(), Failure> {
        if let Some(download) = self.downloads.get_mut(&key) {
            checkpoint(download)?;
        }
        self.forget(key);
        Ok(())
    }

    pub(crate) fn retry_checkpoints(&mut self) {
        self.downloads.retain(|_, download| checkpoint(download).is_err());
    }

    pub(crate) fn forget(&mut self, key: Tag) {
        self.downloads.remove(&key);
    }
}

/// Only want of room is worth waiting out. After any other error, such as that the download has
/// been removed, the records are given up and their symbols are fetched again.
fn checkpoint(download: &mut Download) -> Result<(), Failure> {
    match download.checkpoint().map_err(Failure::from) {
        Err(failure) if failure.is_no_space() => Err(failure),
        _ => Ok(()),
    }
}
