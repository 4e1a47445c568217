//! The bytes that are sent, and the check that they are still those that were offered.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::UNIX_EPOCH;

use bytes::Bytes;

use crate::base::digest::{Digest, Hasher, Tag};
use crate::base::{lock, zeros};
use crate::proto::sender::{Content, Unreadable};
use crate::sys;
use crate::sys::{FileExt, FileTypeExt, MetadataExt};

/// Hashing reads this much at a time, which is still in the processor's cache when it is hashed.
const HASH_READ_BYTES: u64 = 256 << 10;
/// An index lists most runs of zeros that have this length.
const ZERO_RUN_BYTES: usize = 32 << 10;
const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// What the metadata says of a file, which changes when it is written to or replaced. A directory's
/// ignores what is in it, and a block device's never changes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct FileIdentity {
    inode: u64,
    /// The time of birth tells apart two files that got the same inode. Times are in nanoseconds.
    birth: i64,
    size: u64,
    mode: u32,
    owner: (u32, u32),
    mtime: i64,
    ctime: i64,
}

impl FileIdentity {
    pub(super) fn of(metadata: &Metadata) -> Self {
        let kind = metadata.file_type();
        let owner = (metadata.uid(), metadata.gid());
        if kind.is_dir() {
            return Self { mode: metadata.mode(), owner, ..Self::default() };
        }
        if kind.is_block_device() {
            return Self { inode: metadata.rdev(), ..Self::default() };
        }
        // The times are only ever compared for equality, so they may wrap.
        let nanoseconds = |seconds: i64, rest: i64| {
            seconds.wrapping_mul(NANOSECONDS_PER_SECOND).wrapping_add(rest)
        };
        let birth = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Self {
            inode: metadata.ino(),
            birth: birth.map_or(0, |birth| birth.as_nanos() as i64),
            size: metadata.size(),
            mode: metadata.mode(),
            owner,
            mtime: nanoseconds(metadata.mtime(), metadata.mtime_nsec()),
            ctime: nanoseconds(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn is_directory(&self) -> bool {
        sys::files::is_directory_mode(self.mode)
    }

    /// Whether at most the times and the mode differ, so that the bytes may be the same.
    pub(super) fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode && self.birth == other.birth && self.size == other.size
    }

    pub(super) fn is_truncation_of(&self, earlier: &Self) -> bool {
        self.inode == earlier.inode && self.birth == earlier.birth && self.size < earlier.size
    }

    /// Whether a receiver would give both the same mode and time.
    pub(super) fn has_same_attributes(&self, other: &Self) -> bool {
        self.mode == other.mode && self.mtime == other.mtime
    }

    /// Returns a tag that changes with an ordinary write, and not with `chmod`, `chown` or `link`.
    pub(super) fn content(&self) -> Tag {
        Tag::of(&[
            &self.inode.to_be_bytes(),
            &self.birth.to_be_bytes(),
            &self.size.to_be_bytes(),
            &self.mtime.to_be_bytes(),
        ])
    }
}

/// Opens without waiting, should a FIFO have taken the file's place. It fails with `WouldBlock`
/// while another program holds a write lease, which the kernel then sets about taking back.
pub(super) fn open(path: &Path) -> io::Result<File> {
    sys::files::without_waiting(File::options().read(true)).open(path)
}

/// Returns about how many of the bytes are in long runs of zeros.
pub(super) fn count_zero_bytes(bytes: &[u8]) -> u64 {
    let runs = bytes.chunks_exact(ZERO_RUN_BYTES).filter(|piece| zeros::are_all(piece));
    (runs.count() * ZERO_RUN_BYTES) as u64
}

/// Why some content will never be read again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Invalid {
    /// Its metadata shows that it has other bytes.
    Changed,
    /// Only its digest shows that.
    Rewritten,
    Vanished,
    /// The file itself has been cut short, as opposed to replaced by a shorter one.
    Shrunk {
        from: u64,
        to: u64,
    },
    /// It cannot be sent, for this reason, which is worded for the user.
    Failed(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum ReadError {
    /// Another program holds a write lease. That passes.
    Leased,
    /// Its times have moved. It can be read again once a scan has accepted the new ones.
    Touched,
    Invalid(Invalid),
}

impl ReadError {
    /// The content cannot be sent, for this reason, which is worded for the user.
    pub(super) fn failed(reason: impl Into<String>) -> Self {
        Self::Invalid(Invalid::Failed(reason.into()))
    }
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock => Self::Leased,
            io::ErrorKind::NotFound => Self::Invalid(Invalid::Vanished),
            // On NFS, another host has replaced or removed it.
            io::ErrorKind::StaleNetworkFileHandle => Self::Invalid(Invalid::Changed),
            io::ErrorKind::UnexpectedEof => Self::failed("it has become shorter while it was sent"),
            _ => Self::failed(format!("it cannot be read: {error}")),
        }
    }
}

/// The way to an item's bytes, which all threads that read them share.
///
/// A read gives the bytes that were offered, or fails. The first failure that will not pass
/// *invalidates* the content, and the next scan then withdraws its item.
pub(super) struct ItemContent {
    place: Place,
    known: Mutex<Known>,
    invalidated: OnceLock<Invalid>,
}

enum Place {
    /// The file is opened for each read, so that any number can be on offer, and a replaced one
    /// is noticed.
    Path(PathBuf),
    /// A block device is kept open, since the kernel drops its cache when the last user closes it.
    Device(File),
    /// A stretch of a scratch file, which is given back to the disk when this is dropped.
    Scratch(Arc<File>, Range<u64>),
    /// These bytes start at this offset, which is 0 unless they are a stream's segment.
    Memory { start: u64, bytes: Bytes },
}

/// What is known of the content.
#[derive(Default)]
struct Known {
    /// What a path must lead to.
    identity: Option<FileIdentity>,
    digest: Option<Digest>,
    /// Whether the last read met a lease.
    is_leased: bool,
}

impl ItemContent {
    fn new(place: Place, identity: Option<FileIdentity>) -> Arc<Self> {
        let known = Mutex::new(Known { identity, ..Known::default() });
        Arc::new(Self { place, known, invalidated: OnceLock::new() })
    }

    pub(super) fn path(path: PathBuf, identity: FileIdentity) -> Arc<Self> {
        Self::new(Place::Path(path), Some(identity))
    }

    pub(super) fn device(file: File, identity: FileIdentity) -> Arc<Self> {
        Self::new(Place::Device(file), Some(identity))
    }

    pub(super) fn scratch(file: Arc<File>, range: Range<u64>) -> Arc<Self> {
        Self::new(Place::Scratch(file, range), None)
    }

    pub(super) fn memory(start: u64, bytes: Bytes) -> Arc<Self> {
        Self::new(Place::Memory { start, bytes }, None)
    }

    pub(super) fn is_in_memory(&self) -> bool {
        matches!(self.place, Place::Memory { .. })
    }

    /// Returns why a read has failed for good, if one has. All later ones then fail too.
    pub(super) fn invalidated(&self) -> Option<&Invalid> {
        self.invalidated.get()
    }

    /// Makes all later reads fail. The first reason that is given stays.
    pub(super) fn invalidate(&self, why: Invalid) {
        self.invalidated.get_or_init(|| why);
    }

    pub(super) fn identity(&self) -> Option<FileIdentity> {
        lock(&self.known).identity
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        lock(&self.known).digest
    }

    /// Keeps a digest that was made under this identity, unless another has been accepted since.
    /// Returns whether it was kept.
    pub(super) fn set_digest(&self, identity: Option<FileIdentity>, digest: Digest) -> bool {
        let mut known = lock(&self.known);
        let is_current = known.identity == identity;
        if is_current {
            known.digest = Some(digest);
        }
        is_current
    }

    /// Takes new times, under which the file has been found to have the same digest.
    pub(super) fn accept(&self, identity: FileIdentity) {
        lock(&self.known).identity = Some(identity);
    }

    /// Takes new times, unless the file has a digest that they would have to be checked against.
    /// Returns whether they were taken.
    pub(super) fn accept_unhashed(&self, identity: FileIdentity) -> bool {
        let mut known = lock(&self.known);
        let is_unhashed = known.digest.is_none();
        if is_unhashed {
            known.identity = Some(identity);
        }
        is_unhashed
    }

    /// Whether a read has met a lease, and that is still there.
    pub(super) fn is_leased(&self) -> bool {
        let was_leased = lock(&self.known).is_leased;
        was_leased && self.read(0, &mut []) == Err(ReadError::Leased)
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), ReadError> {
        if let Some(why) = self.invalidated() {
            return Err(ReadError::Invalid(why.clone()));
        }
        let result = match &self.place {
            Place::Path(path) => self.read_path(path, offset, buffer),
            Place::Device(file) => file.read_exact_at(buffer, offset).map_err(ReadError::from),
            Place::Memory { start, bytes } => {
                let mut rest = bytes.get((offset - start) as usize..).unwrap_or_default();
                io::Read::read_exact(&mut rest, buffer).map_err(ReadError::from)
            }
            Place::Scratch(file, range) => {
                file.read_exact_at(buffer, range.start + offset).map_err(ReadError::from)
            }
        };
        lock(&self.known).is_leased = result == Err(ReadError::Leased);
        if let Err(ReadError::Invalid(why)) = &result {
            self.invalidate(why.clone());
        }
        result
    }

    /// Feeds a range of the content to the hasher. Returns about how many of its bytes are in long
    /// runs of zeros.
    pub(super) fn hash(&self, range: Range<u64>, hasher: &mut Hasher) -> Result<u64, ReadError> {
        let mut zero_bytes = 0;
        let mut buffer = vec![0; HASH_READ_BYTES.min(range.end - range.start) as usize];
        for offset in range.clone().step_by(HASH_READ_BYTES as usize) {
            let length = HASH_READ_BYTES.min(range.end - offset);
            let chunk = &mut buffer[..length as usize];
            self.read(offset, chunk)?;
            hasher.update(chunk);
            zero_bytes += count_zero_bytes(chunk);
        }
        Ok(zero_bytes)
    }

    fn read_path(&self, path: &Path, offset: u64, buffer: &mut [u8]) -> Result<(), ReadError> {
        let file = open(path)?;
        let read = file.read_exact_at(buffer, offset);
        // The metadata is looked at afterwards, so that bytes from a write in between never pass.
        let found = FileIdentity::of(&file.metadata()?);
        let expected = self.identity().unwrap_or_default();
        if found == expected {
            Ok(read?)
        } else if found.is_same_file(&expected) {
            Err(ReadError::Touched)
        } else if found.is_truncation_of(&expected) {
            Err(ReadError::Invalid(Invalid::Shrunk { from: expected.size, to: found.size }))
        } else {
            Err(ReadError::Invalid(Invalid::Changed))
        }
    }
}

impl From<ReadError> for Unreadable {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Leased | ReadError::Touched => Self::ForNow,
            ReadError::Invalid(_) => Self::ForGood,
        }
    }
}

impl Content for ItemContent {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Unreadable> {
        self.read(offset, buffer).map_err(Unreadable::from)
    }

    fn give_up(&self, reason: String) {
        self.invalidate(Invalid::Failed(reason));
    }
}

impl Drop for ItemContent {
    fn drop(&mut self) {
        if let Place::Scratch(file, range) = &self.place {
            // Where holes cannot be made, the room comes back when the file is closed.
            let _ = sys::files::punch_hole(file, range.clone());
        }
    }
}
