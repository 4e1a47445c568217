//! The bytes that are sent, and the check that they are still those that were offered.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::fcntl::{FallocateFlags, fallocate};

use crate::base::digest::Tag;
use crate::base::text;

/// Changes when a file is written to or replaced. A directory's ignores what is in it.
pub(super) fn identity(metadata: &Metadata) -> Tag {
    let kind = metadata.file_type();
    let numbers = if kind.is_dir() {
        vec![metadata.mode().into()]
    } else if kind.is_block_device() {
        vec![metadata.rdev() as i64]
    } else {
        let times =
            [metadata.mtime(), metadata.mtime_nsec(), metadata.ctime(), metadata.ctime_nsec()];
        [&[metadata.ino() as i64, metadata.size() as i64][..], &times].concat()
    };
    Tag::of(&[&numbers.iter().flat_map(|number| number.to_be_bytes()).collect::<Vec<u8>>()])
}

/// Opens without waiting, should a FIFO have taken the file's place.
pub(super) fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)
}

/// A nameless file for bundles and standard input, on a disk if there is a choice.
pub(super) fn scratch_file() -> io::Result<File> {
    let on_disk =
        std::env::var_os("TMPDIR").is_none().then(|| tempfile::tempfile_in("/var/tmp").ok());
    on_disk.flatten().map_or_else(tempfile::tempfile, Ok)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Spoiled {
    Changed,
    Failed(String),
}

pub(super) struct Source {
    content: Content,
    spoiled: OnceLock<Spoiled>,
}

enum Content {
    /// Opened for each read, so that any number can be on offer, and a replaced one is noticed.
    Path { path: PathBuf, identity: Tag, size: u64 },
    /// A stretch of a scratch file, which is given back to the disk when this is dropped.
    Scratch(Arc<File>, Range<u64>),
}

impl Source {
    pub(super) fn path(path: PathBuf, identity: Tag, size: u64) -> Arc<Self> {
        Arc::new(Self { content: Content::Path { path, identity, size }, spoiled: OnceLock::new() })
    }

    pub(super) fn scratch(file: Arc<File>, range: Range<u64>) -> Arc<Self> {
        Arc::new(Self { content: Content::Scratch(file, range), spoiled: OnceLock::new() })
    }

    /// Why a read has failed, if one has. All later ones then fail too.
    pub(super) fn spoiled(&self) -> Option<&Spoiled> {
        self.spoiled.get()
    }

    pub(super) fn spoil(&self, why: Spoiled) {
        self.spoiled.get_or_init(|| why);
    }

    /// Nothing if it is spoiled.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Option<()> {
        if self.spoiled().is_none()
            && let Err(why) = self.try_read(offset, buffer)
        {
            self.spoil(why);
        }
        self.spoiled().is_none().then_some(())
    }

    fn try_read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Spoiled> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => Spoiled::Failed("it has vanished".into()),
            _ => Spoiled::Failed(format!("it cannot be read: {error}")),
        };
        let (path, expected, size) = match &self.content {
            Content::Scratch(file, range) => {
                return file.read_exact_at(buffer, range.start + offset).map_err(failed);
            }
            Content::Path { path, identity, size } => (path, *identity, *size),
        };
        let file = open(path).map_err(failed)?;
        let read = file.read_exact_at(buffer, offset);
        // Looked at afterwards, so that bytes from a write in between never pass.
        let metadata = file.metadata().map_err(failed)?;
        match identity(&metadata) == expected {
            true => read.map_err(failed),
            false if metadata.len() < size => Err(Spoiled::Failed(shrank(size, metadata.len()))),
            false => Err(Spoiled::Changed),
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        if let Content::Scratch(file, range) = &self.content {
            let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // Where holes cannot be made, the room comes back when the file is closed.
            let _ = fallocate(file, flags, range.start as _, (range.end - range.start) as _);
        }
    }
}

pub(super) fn shrank(from: u64, to: u64) -> String {
    format!("it shrank from {} to {} while it was sent", text::size(from), text::size(to))
}
