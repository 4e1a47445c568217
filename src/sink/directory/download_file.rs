//! A download's data or spool, and the errors after which nothing in it can be trusted.
//!
//! When Linux fails to write a page out, it says so once and then counts the page as clean. A second
//! sync succeeds, and reads give the right bytes for as long as the page stays in the cache. So the
//! first error from syncing, closing or reading a file is kept, and its download is thrown away.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, OnceLock};

use bytes::Bytes;

use crate::base::{text, zeros};
use crate::proto::receiver::Failure;
use crate::sink::download::Storage;
use crate::sink::log::open_own;
use crate::sys;

/// Why a download must be thrown away, once it must. All its files share this.
#[derive(Clone, Default)]
pub(crate) struct Damage(Arc<OnceLock<Failure>>);

impl Damage {
    pub(crate) fn get(&self) -> Option<&Failure> {
        self.0.get()
    }
}

/// What has happened to a file before it is opened.
#[derive(Clone, Copy, Default)]
pub(crate) struct History {
    /// An earlier attempt has written to it, and may have been the one to hear of a failed write.
    pub(crate) is_resumed: bool,
    /// It has been hashed in part and then closed. The kernel forgets the errors of closed files.
    pub(crate) was_closed_after_hashing: bool,
    /// What is still to be written is a hole, and should stay one where it is to be zeros.
    pub(crate) is_sparse: bool,
}

pub(crate) struct DownloadFile {
    file: File,
    path: PathBuf,
    history: History,
    cache_release: Once,
    damage: Damage,
}

impl DownloadFile {
    pub(crate) fn open(path: PathBuf, history: History, damage: Damage) -> io::Result<Self> {
        let file = open_own(&path).map_err(|error| text::io_error("open", &path, error))?;
        Ok(Self { file, path, history, cache_release: Once::new(), damage })
    }

    /// The file itself, for what concerns its metadata.
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Whether only reading it back from the disk can show that all of it was written.
    pub(crate) fn needs_read_back(&self) -> bool {
        self.history.was_closed_after_hashing
    }

    /// Why the download must be thrown away, if it must.
    pub(crate) fn damage(&self) -> Option<&Failure> {
        self.damage.get()
    }

    /// Has the download thrown away for this reason.
    pub(crate) fn mark_damaged(&self, failure: Failure) {
        self.damage.0.get_or_init(|| failure);
    }

    pub(crate) fn set_len(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length).map_err(|error| self.write_error(error))
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file.sync_all().map_err(|error| self.fatal_error("sync", error))
    }

    /// Syncs all that is on its file system, which fails for any write since the file was opened.
    pub(crate) fn sync_file_system(&self) -> io::Result<()> {
        sys::files::sync_file_system(&self.file).map_err(|error| self.fatal_error("sync", error))
    }

    /// Returns a reader that starts at the file's start.
    pub(crate) fn reader(&self) -> impl Read {
        Reader { file: self, offset: 0 }
    }

    fn write_error(&self, error: io::Error) -> io::Error {
        text::io_error("write", &self.path, error)
    }

    fn fatal_error(&self, verb: &str, error: io::Error) -> io::Error {
        let error = text::io_error(verb, &self.path, error);
        self.mark_damaged(io::Error::new(error.kind(), error.to_string()).into());
        error
    }
}

impl Storage for DownloadFile {
    fn length(&self) -> io::Result<u64> {
        self.file.length().map_err(|error| self.fatal_error("read", error))
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.history.is_resumed {
            // Pages that could not be written are clean, so this drops them, and the disk answers.
            self.cache_release.call_once(|| self.file.write_back(0..self.length().unwrap_or(0)));
        }
        self.file.read(buffer, offset).map_err(|error| self.fatal_error("read", error))
    }

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.history.is_sparse && zeros::are_all(bytes) {
            return Ok(());
        }
        self.file.write_all(bytes, offset).map_err(|error| self.write_error(error))
    }

    fn write_pieces(&self, pieces: &[Bytes], offset: u64) -> io::Result<()> {
        if self.history.is_sparse && pieces.iter().all(|piece| zeros::are_all(piece)) {
            return Ok(());
        }
        self.file.write_pieces(pieces, offset).map_err(|error| self.write_error(error))
    }

    fn write_zeros(&self, zeros: &[u8], offset: u64) -> io::Result<()> {
        sys::files::punch_hole(&self.file, offset..offset + zeros.len() as u64)
            .or_else(|_| self.file.write_all(zeros, offset))
            .map_err(|error| self.write_error(error))
    }

    fn free(&self, range: Range<u64>) {
        self.file.free(range);
    }

    fn write_back(&self, range: Range<u64>) {
        self.file.write_back(range);
    }
}

impl Drop for DownloadFile {
    fn drop(&mut self) {
        if let Err(error) = sys::files::flush(&self.file) {
            self.fatal_error("write", error);
        }
    }
}

struct Reader<'a> {
    file: &'a DownloadFile,
    offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer, self.offset)?;
        self.offset += length as u64;
        Ok(length)
    }
}
