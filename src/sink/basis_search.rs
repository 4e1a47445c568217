//! Finding the files that may be older versions of a download, whatever their names.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::out::directory::Directory;
use crate::sys::{self, FileTypeExt};
use crate::wire::STATE_DIRECTORY;
use crate::wire::fdt::{FileInfo, IndexOffer};

/// A smaller file costs less to fetch than to search for.
const MIN_BYTES: u64 = 1 << 20;
/// A version is hardly more than this many times as large as the next, or as small.
const MAX_SIZE_RATIO: u64 = 2;
/// So many of the nearest in size are tried.
const CANDIDATES: usize = 4;

/// The thread that takes in packets does the listing. So it looks at no more names than this, and
/// no more often.
const MAX_NAMES: usize = 4096;
const LISTING_LIFETIME: Duration = Duration::from_secs(1);

pub(crate) struct BasisSearch {
    /// These are the paths of `--basis`.
    paths: Vec<PathBuf>,
    below_paths: Option<Listing>,
    /// This is of the directory that the last download belongs in.
    beside: Option<(PathBuf, Listing)>,
}

struct Listing {
    time: Instant,
    files: Vec<(PathBuf, u64)>,
}

impl Listing {
    fn is_fresh(&self) -> bool {
        self.time.elapsed() < LISTING_LIFETIME
    }

    fn of_directory(directory: &Directory) -> Self {
        let names = directory.list().unwrap_or_default().into_iter().take(MAX_NAMES);
        let files =
            names.filter_map(|name| directory.size_of(&name).map(|size| (name.into(), size)));
        Self { time: Instant::now(), files: files.collect() }
    }

    fn of_trees(paths: &[PathBuf]) -> Self {
        let mut directories: VecDeque<PathBuf> = paths.iter().cloned().collect();
        let mut files = Vec::new();
        let mut names = 0;
        while let Some(directory) = directories.pop_front() {
            for child in
                fs::read_dir(directory).into_iter().flatten().flatten().take(MAX_NAMES - names)
            {
                names += 1;
                match child.metadata() {
                    Ok(found) if found.is_file() => files.push((child.path(), found.len())),
                    Ok(found) if found.is_dir() && child.file_name() != STATE_DIRECTORY => {
                        directories.push_back(child.path())
                    }
                    _ => {}
                }
            }
        }
        Self { time: Instant::now(), files }
    }

    fn nearest(&self, size: u64) -> impl Iterator<Item = &Path> {
        let sizes = size / MAX_SIZE_RATIO..=size.saturating_mul(MAX_SIZE_RATIO);
        let mut near: Vec<&(PathBuf, u64)> =
            self.files.iter().filter(|(_, other)| sizes.contains(other)).collect();
        near.sort_by_key(|(_, other)| other.abs_diff(size));
        near.into_iter().map(|(path, _)| path.as_path()).take(CANDIDATES)
    }
}

impl BasisSearch {
    pub(crate) fn new(paths: Vec<PathBuf>) -> Self {
        Self { paths, below_paths: None, beside: None }
    }

    /// Opens the files that are worth a try. `directory` is the one that the download belongs in.
    pub(crate) fn candidates(
        &mut self,
        file: &FileInfo,
        directory: Option<&Directory>,
    ) -> Vec<File> {
        let Some(size) = file
            .size
            .filter(|&size| size >= MIN_BYTES && file.is_named() && file.index != IndexOffer::None)
        else {
            return Vec::new();
        };
        let mut candidates: Vec<File> = self.paths.iter().filter_map(|path| open(path)).collect();
        if let Some(directory) = directory {
            let parents = file.name.parents();
            self.beside.take_if(|(path, listing)| path != parents || !listing.is_fresh());
            let (_, listing) = self
                .beside
                .get_or_insert_with(|| (parents.into(), Listing::of_directory(directory)));
            let others = listing.nearest(size).filter(|name| name.as_os_str() != file.name.leaf());
            candidates.extend(
                others.filter_map(|name| directory.open_file_if(name.as_os_str(), |_| true)),
            );
        }
        self.below_paths.take_if(|listing| !listing.is_fresh());
        let listing = self.below_paths.get_or_insert_with(|| Listing::of_trees(&self.paths));
        candidates.extend(listing.nearest(size).filter_map(open));
        candidates
    }
}

/// Opens a regular file or a block device, and nothing else.
fn open(path: &Path) -> Option<File> {
    let kind = path.metadata().ok()?.file_type();
    (kind.is_file() || kind.is_block_device())
        .then(|| sys::files::without_waiting(File::options().read(true)).open(path).ok())?
}
