//! The disk that partial downloads hold, and its limits.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::manifest::MANIFESTS;
use super::partial::PARTIALS;
use super::{Failure, Store};
use crate::base::digest::Tag;

/// A download that nothing has been added to for this long is removed.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 86_400);
/// The most downloads, and the most manifests, that are kept for later.
const MAX_KEPT: usize = 32_768;

pub(crate) struct Inventory {
    state: PathBuf,
    limit: u64,
    held: u64,
    partials: HashMap<Tag, Holding>,
}

struct Holding {
    bytes: u64,
    /// When it was put aside, unless it is in use.
    idle_since: Option<SystemTime>,
}

impl Inventory {
    /// With no `limit`, partial downloads may fill 95% of the file system.
    pub(crate) fn load(store: &Store, limit: Option<u64>) -> Self {
        let limit = limit.unwrap_or(store.space().1 / 20 * 19);
        let mut inventory =
            Self { state: store.state.clone(), limit, held: 0, partials: HashMap::new() };
        let Ok(directory) = store.directory(PARTIALS) else { return inventory };
        for (path, metadata) in entries(&directory) {
            let Some(key) = path.file_name().and_then(|name| Tag::from_hex(name.to_str()?)) else {
                continue;
            };
            let files = if metadata.is_dir() { entries(&path) } else { Vec::new() };
            let bytes = files.iter().map(|(_, file)| file.blocks() * 512).sum();
            let changed = files.iter().map(|(_, file)| file.ctime()).max().unwrap_or(0);
            let idle_since =
                Some(SystemTime::UNIX_EPOCH + Duration::from_secs(changed.max(0) as u64));
            inventory.held += bytes;
            inventory.partials.insert(key, Holding { bytes, idle_since });
        }
        inventory.sweep(SystemTime::now());
        inventory
    }

    /// Starts or resumes a download of `size` bytes, if that fits. Where removing idle downloads
    /// makes it fit, they go only as its bytes really come.
    pub(crate) fn admit(&mut self, store: &Store, key: Tag, size: u64) -> Result<(), Failure> {
        let needed =
            size.saturating_sub(self.partials.get(&key).map_or(0, |holding| holding.bytes));
        let idle = self
            .partials
            .iter()
            .filter(|(other, holding)| **other != key && holding.idle_since.is_some());
        let (free, spare) = (store.space().0, idle.map(|(_, holding)| holding.bytes));
        if needed > free && needed - free > spare.clone().sum() {
            return Err(Failure::no_space(needed, free, "on the disk"));
        }
        let room = self.limit.saturating_sub(self.held);
        if needed > room && needed - room > spare.sum() {
            return Err(Failure::no_space(needed, room, "under --max-partial"));
        }
        self.partials.entry(key).or_insert(Holding { bytes: 0, idle_since: None }).idle_since =
            None;
        Ok(())
    }

    /// Whether downloads hold less than half of what they may.
    pub(crate) fn has_plenty(&self) -> bool {
        self.held < self.limit / 2
    }

    /// Counts bytes that were written.
    pub(crate) fn add(&mut self, key: Tag, bytes: u64) -> Result<(), Failure> {
        if let Some(holding) = self.partials.get_mut(&key) {
            holding.bytes += bytes;
            self.held += bytes;
        }
        while self.held > self.limit {
            if !self.remove_idlest() {
                let failure = Failure::no_space(bytes, 0, "under --max-partial");
                return Err(Failure { kind: super::FailureKind::DiskFull, ..failure });
            }
        }
        Ok(())
    }

    /// Keeps a download for later, unless it is too small to be worth that.
    pub(crate) fn put_aside(&mut self, key: Tag) {
        match self.partials.get_mut(&key) {
            Some(holding) if holding.bytes >= 16 << 10 => {
                holding.idle_since = Some(SystemTime::now())
            }
            _ => self.remove(key),
        }
    }

    pub(crate) fn remove(&mut self, key: Tag) {
        if let Some(holding) = self.partials.remove(&key) {
            self.held -= holding.bytes;
            remove(&self.state.join(PARTIALS).join(key.to_string()));
        }
    }

    /// Removes the download that has been idle longest, if any is idle.
    pub(crate) fn remove_idlest(&mut self) -> bool {
        let idle =
            self.partials.iter().filter_map(|(key, holding)| Some((holding.idle_since?, *key)));
        idle.min().map(|(_, key)| self.remove(key)).is_some()
    }

    /// Removes what is too old, and the oldest of what is too many.
    pub(crate) fn sweep(&mut self, now: SystemTime) {
        let idle =
            self.partials.iter().filter_map(|(key, holding)| Some((holding.idle_since?, *key)));
        surplus(idle.collect(), now).for_each(|key| self.remove(key));
        let manifests = entries(&self.state.join(MANIFESTS)).into_iter();
        let manifests =
            manifests.filter_map(|(path, metadata)| Some((metadata.modified().ok()?, path)));
        surplus(manifests.collect(), now).for_each(|path| remove(&path));
    }
}

fn surplus<T>(mut items: Vec<(SystemTime, T)>, now: SystemTime) -> impl Iterator<Item = T> {
    items.sort_by_key(|item| std::cmp::Reverse(item.0));
    let is_old = move |time| now.duration_since(time).is_ok_and(|age| age > ABANDONED_AFTER);
    let items = items.into_iter().enumerate();
    items.filter(move |(rank, item)| *rank >= MAX_KEPT || is_old(item.0)).map(|(_, item)| item.1)
}

/// Empty unless `directory` is one, and not a link to one.
fn entries(directory: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let entries = fs::read_dir(directory).ok().filter(|_| super::is_directory(directory));
    entries
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)))
        .collect()
}

fn remove(path: &Path) {
    if let Err(error) = fs::remove_dir_all(path).or_else(|_| fs::remove_file(path)) {
        tracing::debug!("cannot remove {}: {error}", crate::base::text::Printable::path(path));
    }
}
