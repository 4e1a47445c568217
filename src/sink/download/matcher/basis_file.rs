//! An older version of a download, as a source of its chunks. It is only ever read.

use std::fs::File;
use std::io::{Seek, SeekFrom};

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
    /// Takes the file of which samples show the most to be of use. One that has the download's own
    /// name is searched even if they show nothing.
    pub(crate) fn choose(files: Vec<File>, has_own_name: bool, index: &Index) -> Option<Self> {
        let has_no_choice = has_own_name && files.len() == 1;
        let mut best: Option<(u64, Self)> = None;
        for (position, file) in files.into_iter().enumerate() {
            // A device's metadata does not have its size.
            let size = (&file).seek(SeekFrom::End(0)).unwrap_or(0);
            let locator = Locator::new(index, size);
            let sample =
                || locator.sample(index, size, |offset, buffer| file.read_exact_at(buffer, offset));
            let shared_bytes = if has_no_choice { 0 } else { sample().unwrap_or(0) };
            if has_own_name && position == 0
                || shared_bytes > best.as_ref().map_or(0, |(most, _)| *most)
            {
                best = Some((
                    shared_bytes,
                    Self { stamp: Stamp::of(&file), file, locator, has_failed: false },
                ));
            }
        }
        best.map(|(_, basis)| basis)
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
        if self.locator.is_done() {
            self.locator
                .find_last_chunk(index, |offset, buffer| self.file.read_exact_at(buffer, offset));
        }
    }

    /// Whether it may no longer hold what the search has found.
    pub(crate) fn has_changed(&self) -> bool {
        Stamp::of(&self.file) != self.stamp
    }
}
