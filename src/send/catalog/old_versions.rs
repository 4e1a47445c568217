//! `--since`: finding the old version of each thing that is sent, and what it lacks of the new.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use super::roots::Roots;
use super::walk::Found;
use crate::base::text::Printable;
use crate::send::{Error, Options, source};
use crate::wire::Name;
use crate::wire::index::{Index, Locator};

/// A device can keep only the chunks that have stayed in place. So the ones that have moved are sent
/// too, unless that makes the difference more than this many times as large.
const MAX_COST_OF_MOVED_CHUNKS: u64 = 2;

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnusableOldVersion {
    #[error("--since {path} cannot be read: {1}; name the old version", path = Printable::path(.0))]
    Unreadable(PathBuf, io::Error),
    #[error(
        "--since {path} must be the old version of the one file or tree that is sent, or a \
         directory that holds the old versions",
        path = Printable::path(.0)
    )]
    WrongKind(PathBuf),
}

pub(in crate::send) struct OldVersions {
    path: PathBuf,
    /// The path is the old version of what has this name. Without one, it holds the old versions
    /// under their names.
    stands_for: Option<Name>,
}

/// What a holder of the old version lacks of a file.
pub(super) struct Comparison {
    /// The ranges are in order.
    pub(super) lacking: Vec<Range<u64>>,
    /// So many other bytes, apart from zeros, are taken from the old version.
    pub(super) assumed_bytes: u64,
}

impl OldVersions {
    /// Returns nothing without `--since`.
    pub(in crate::send) fn of(options: &Options, roots: &Roots) -> Result<Option<Self>, Error> {
        let (Some(path), Roots::Paths(roots)) = (&options.since, roots) else { return Ok(None) };
        let unreadable = |error| UnusableOldVersion::Unreadable(path.clone(), error);
        let old = fs::metadata(path).map_err(unreadable)?.file_type();
        let is_file = old.is_file() || old.is_block_device();
        let mut stands_for = None;
        if let [root] = &roots[..] {
            // What the path stands for cannot be told while a service waits for the new version.
            let new =
                root.path.metadata().map_err(|error| Error::Path(root.path.clone(), error))?;
            let is_same_kind = if new.is_dir() { old.is_dir() } else { is_file };
            // A directory holds the old tree if it has the tree's name in it, and the tree has not.
            let has_name = |directory: &Path| directory.join(root.name.as_path()).is_dir();
            let holds_it = has_name(path) && !has_name(&root.path);
            stands_for = (is_same_kind && !holds_it).then(|| root.name.clone());
        }
        if stands_for.is_none() && !old.is_dir() {
            return Err(UnusableOldVersion::WrongKind(path.clone()).into());
        }
        Ok(Some(Self { path: path.into(), stands_for }))
    }

    fn path_of(&self, name: &Name) -> PathBuf {
        let top = self.stands_for.as_ref().map_or(Path::new(""), Name::as_path);
        let below = name.as_path().strip_prefix(top).unwrap_or(name.as_path());
        // Joining an empty path would add a slash, which a file's path must not end in.
        self.path.components().chain(below.components()).collect()
    }

    /// Only the path that was named itself may be a link, as for the new version.
    fn metadata(&self, name: &Name) -> io::Result<fs::Metadata> {
        let is_named = self.stands_for.as_ref() == Some(name);
        if is_named { self.path.metadata() } else { self.path_of(name).symlink_metadata() }
    }

    /// Whether a small file, a link or a directory is the same in the old version, but for its mode
    /// and time.
    pub(super) fn has_same(&self, found: &Found) -> bool {
        let path = self.path_of(&found.name);
        let Ok(old) = self.metadata(&found.name) else { return false };
        let new = &found.metadata;
        if old.file_type() != new.file_type() {
            return false;
        }
        if new.is_symlink() {
            return are_equal(fs::read_link(path), fs::read_link(&found.path));
        }
        new.is_dir() || old.len() == new.len() && are_equal(read(&path), read(&found.path))
    }

    /// Compares the file of this name, which has this index. Without an old version, all but its
    /// zeros are lacking.
    pub(super) fn compare(
        &self,
        name: &Name,
        index: &Index,
        stop: &CancellationToken,
    ) -> io::Result<Comparison> {
        let is_file = |old: fs::Metadata| old.is_file() || old.file_type().is_block_device();
        if !self.metadata(name).is_ok_and(is_file) {
            return Ok(comparison(index, |_| false));
        }
        let mut old = source::open(&self.path_of(name))?;
        let old_size = old.seek(SeekFrom::End(0))?;
        let mut locator = Locator::new(index, old_size);
        while !locator.is_done() {
            if stop.is_cancelled() {
                return Err(io::ErrorKind::Interrupted.into());
            }
            locator.search(index, |offset, buffer| old.read_exact_at(buffer, offset))?;
        }
        let in_place = chunks_in_place(index, &locator, &old);
        let staying = comparison(index, |number| in_place[number]);
        let moving =
            comparison(index, |number| in_place[number] || locator.offset_of(number).is_some());
        let is_cheap = staying.lacking_bytes() <= MAX_COST_OF_MOVED_CHUNKS * moving.lacking_bytes();
        Ok(if is_cheap { staying } else { moving })
    }
}

impl Comparison {
    pub(super) fn lacking_bytes(&self) -> u64 {
        self.lacking.iter().map(|range| range.end - range.start).sum()
    }
}

fn comparison(index: &Index, is_held: impl Fn(usize) -> bool) -> Comparison {
    let mut comparison = Comparison { lacking: Vec::new(), assumed_bytes: 0 };
    let mut offset = 0;
    for (number, chunk) in index.chunks().iter().enumerate() {
        let end = offset + chunk.length();
        match comparison.lacking.last_mut() {
            _ if chunk.is_zeros() => {}
            _ if is_held(number) => comparison.assumed_bytes += chunk.length(),
            Some(last) if last.end == offset => last.end = end,
            _ => comparison.lacking.push(offset..end),
        }
        offset = end;
    }
    comparison
}

/// For each chunk, whether the old version has it at the same offset.
fn chunks_in_place(index: &Index, locator: &Locator, old: &File) -> Vec<bool> {
    let mut in_place = Vec::new();
    let mut buffer = Vec::new();
    let mut offset = 0;
    for (number, chunk) in index.chunks().iter().enumerate() {
        let mut is_there = || {
            buffer.resize(chunk.length() as usize, 0);
            old.read_exact_at(&mut buffer, offset).is_ok() && chunk.matches(&buffer)
        };
        in_place
            .push(!chunk.is_zeros() && (locator.offset_of(number) == Some(offset) || is_there()));
        offset += chunk.length();
    }
    in_place
}

/// Reads a small file, without waiting should a FIFO have taken its place.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    /// This is more than any file that travels in a bundle has.
    const MAX_BYTES: u64 = 1 << 20;
    let mut bytes = Vec::new();
    source::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn are_equal<T: PartialEq>(first: io::Result<T>, second: io::Result<T>) -> bool {
    first.is_ok_and(|first| second.is_ok_and(|second| first == second))
}
