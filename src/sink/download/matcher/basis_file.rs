//! The file that has a download's name now, as a source of its chunks. It is only ever read.

use std::fs::File;

use crate::sys::{FileExt, MetadataExt};
use crate::wire::index::{Index, Locator};

/// One step of the search reads about this much, so that no file keeps the others waiting.
const SEARCH_STEP_BYTES: u64 = 16 << 20;

pub(crate) struct BasisFile {
    file: File,
    /// This is how the file was before it was searched.
    stamp: Option<Stamp>,
    locator: Locator,
    has_failed: bool,
}

/// What any ordinary write to a file changes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    size: u64,
    ctime_seconds: i64,
    ctime_nanoseconds: i64,
}

impl Stamp {
    fn of(file: &File) -> Option<Self> {
        let metadata = file.metadata().ok()?;
        Some(Self {
            size: metadata.size(),
            ctime_seconds: metadata.ctime(),
            ctime_nanoseconds: metadata.ctime_nsec(),
        })
    }
}

impl BasisFile {
    pub(crate) fn new(file: File, index: &Index) -> Self {
        let stamp = Stamp::of(&file);
        let size = stamp.map_or(0, |stamp| stamp.size);
        Self { file, stamp, locator: Locator::new(index, size), has_failed: false }
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn locator(&self) -> &Locator {
        &self.locator
    }

    /// Whether it has been searched as far as it can be read.
    pub(crate) fn is_searched(&self) -> bool {
        self.has_failed || self.locator.is_done()
    }

    pub(crate) fn search_further(&mut self, index: &Index) {
        let end = self.locator.searched_bytes() + SEARCH_STEP_BYTES;
        while !self.is_searched() && self.locator.searched_bytes() < end {
            let read = |offset, buffer: &mut [u8]| self.file.read_exact_at(buffer, offset);
            self.has_failed = self.locator.search(index, read).is_err();
        }
    }

    /// Whether it may no longer hold what the search has found.
    pub(crate) fn has_changed(&self) -> bool {
        Stamp::of(&self.file) != self.stamp
    }
}
