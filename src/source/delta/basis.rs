//! `--since`: finding the old version of each thing that is sent, and what it lacks of the new.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use tokio_util::sync::CancellationToken;

use crate::base::error::Error;
use crate::base::text::Printable;
use crate::source::content;
use crate::source::input::{Root, cannot_send};
use crate::source::list::Found;
use crate::sys::{FileExt, FileTypeExt};
use crate::wire::Name;
use crate::wire::index::{Index, Locator};

/// A device can keep only the chunks that have stayed in place. So the ones that have moved are sent
/// too, unless that makes the delta more than this many times as large.
const MAX_COST_OF_MOVED_CHUNKS: u64 = 2;

pub(crate) struct Basis {
    path: PathBuf,
    /// The path is the old version of what has this name. Without one, it holds the old versions
    /// under their names.
    stands_for: Option<Name>,
}

/// What a holder of the old version lacks of a file.
pub(crate) struct Comparison {
    /// The ranges are in order.
    pub(crate) missing: Vec<Range<u64>>,
    /// So many other bytes, apart from zeros, are taken from the old version.
    pub(crate) assumed_bytes: u64,
}

impl Basis {
    /// `path` is what `--since` names. An error that waiting may cure has an I/O error as its cause.
    pub(crate) fn find(path: &Path, roots: &[Root]) -> Result<Self, Error> {
        let shown = Printable::path(path);
        let unreadable = |error| {
            Error::in_setting(
                "since",
                format!("--since {shown} cannot be read: {error}; name the old version"),
            )
            .caused_by(&error)
        };
        let old = fs::metadata(path).map_err(unreadable)?.file_type();
        let is_file = old.is_file() || old.is_block_device();
        let mut stands_for = None;
        if let [root] = roots {
            // What the path stands for cannot be told while a service waits for the new version.
            let new = root.path.metadata().map_err(|error| cannot_send(&root.path, &error))?;
            let is_same_kind = if new.is_dir() { old.is_dir() } else { is_file };
            // A directory holds the old tree if it has the tree's name in it, and the tree has not.
            let has_name = |directory: &Path| directory.join(root.name.as_path()).is_dir();
            let holds_it = has_name(path) && !has_name(&root.path);
            stands_for = (is_same_kind && !holds_it).then(|| root.name.clone());
        }
        if stands_for.is_none() && !old.is_dir() {
            let message = format!(
                "--since {shown} must be the old version of the one file or tree that is sent, or a directory that holds the old versions"
            );
            return Err(Error::in_setting("since", message));
        }
        Ok(Self { path: path.into(), stands_for })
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
    pub(crate) fn has_same(&self, found: &Found) -> bool {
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
    /// zeros are missing.
    pub(crate) fn compare(
        &self,
        name: &Name,
        index: &Index,
        stop: &CancellationToken,
    ) -> io::Result<Comparison> {
        let is_file = |old: fs::Metadata| old.is_file() || old.file_type().is_block_device();
        if !self.metadata(name).is_ok_and(is_file) {
            return Ok(comparison(index, |_| false));
        }
        let mut old = content::open(&self.path_of(name))?;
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
        let is_cheap = staying.missing_bytes() <= MAX_COST_OF_MOVED_CHUNKS * moving.missing_bytes();
        Ok(if is_cheap { staying } else { moving })
    }
}

impl Comparison {
    pub(crate) fn missing_bytes(&self) -> u64 {
        self.missing.iter().map(|range| range.end - range.start).sum()
    }
}

fn comparison(index: &Index, is_held: impl Fn(usize) -> bool) -> Comparison {
    let mut comparison = Comparison { missing: Vec::new(), assumed_bytes: 0 };
    let mut offset = 0;
    for (number, chunk) in index.chunks().iter().enumerate() {
        let end = offset + chunk.length();
        match comparison.missing.last_mut() {
            _ if chunk.is_zeros() => {}
            _ if is_held(number) => comparison.assumed_bytes += chunk.length(),
            Some(last) if last.end == offset => last.end = end,
            _ => comparison.missing.push(offset..end),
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
    content::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn are_equal<T: PartialEq>(first: io::Result<T>, second: io::Result<T>) -> bool {
    first.is_ok_and(|first| second.is_ok_and(|second| first == second))
}
