//! The disk that partial downloads hold, and its limits.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::files::PARTIALS;
use crate::base::digest::Tag;
use crate::base::text::{self, Printable};
use crate::store::manifest::MANIFESTS;
use crate::store::{Failure, Store};

/// A download that nothing has been added to for this long is removed.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 86_400);
/// The most downloads, and the most manifests, that are kept for later.
const MAX_KEPT: usize = 32_768;

/// A download that was in use this lately is not removed to make room: its sender may be back soon.
const RECENT: Duration = Duration::from_secs(60);
/// A download that has waited this long for room may take that of waiting ones that hold less.
///
/// That ends a deadlock, and the largest always keeps its progress. With less patience, a disk
/// that someone else fills for a moment would cost a download.
const PATIENCE: Duration = Duration::from_secs(30);
/// A download that has waited this long may never fit, and makes way for any other.
const HOPELESS: Duration = Duration::from_secs(3600);
/// A download that holds less is quicker to fetch again than to keep track of.
const WORTH_KEEPING: u64 = 16 << 10;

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
    wait: Option<Wait>,
}

/// The first and the last time that a download found no room, in tries that followed each other.
#[derive(Clone, Copy)]
struct Wait {
    first: SystemTime,
    last: SystemTime,
}

impl Holding {
    /// How long it has been trying in vain to get room, if it still is.
    fn waited(&self, now: SystemTime) -> Option<Duration> {
        let wait = self.wait.filter(|wait| is_recent(wait.last, now))?;
        Some(wait.last.duration_since(wait.first).unwrap_or_default())
    }
}

/// A time in the future, after the clock was set back, counts by its distance too.
fn is_recent(time: SystemTime, now: SystemTime) -> bool {
    now.duration_since(time).unwrap_or_else(|ahead| ahead.duration()) < RECENT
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
            inventory.partials.insert(key, Holding { bytes, idle_since, wait: None });
        }
        inventory.sweep(SystemTime::now());
        inventory
    }

    /// Starts or resumes a download of `size` bytes, if that fits. Where removing idle downloads
    /// makes it fit, they go only as its bytes really come.
    pub(crate) fn admit(
        &mut self,
        store: &Store,
        key: Tag,
        size: u64,
        now: SystemTime,
    ) -> Result<(), Failure> {
        let needed =
            size.saturating_sub(self.partials.get(&key).map_or(0, |holding| holding.bytes));
        let spare = || self.removable(key, now).map(|(_, holding)| holding.bytes).sum::<u64>();
        let free = store.space().0;
        if needed > free && needed - free > spare() {
            return Err(Failure::no_space(needed, free, "on the disk"));
        }
        let room = self.limit.saturating_sub(self.held);
        if needed > room && needed - room > spare() {
            return Err(Failure::no_space(needed, room, "under --max-partial"));
        }
        let empty = Holding { bytes: 0, idle_since: None, wait: None };
        self.partials.entry(key).or_insert(empty).idle_since = None;
        Ok(())
    }

    /// The downloads that may be removed to make room for `claimant`.
    fn removable(&self, claimant: Tag, now: SystemTime) -> impl Iterator<Item = (Tag, &Holding)> {
        let own = self.partials.get(&claimant);
        let has_lost_patience = own.and_then(|own| own.waited(now)) >= Some(PATIENCE);
        let own_rank = (own.map_or(0, |own| own.bytes), claimant);
        let may_go = move |&(key, holding): &(Tag, &Holding)| {
            let Some(idle_since) = holding.idle_since.filter(|_| key != claimant) else {
                return false;
            };
            match holding.waited(now) {
                Some(waited) if waited >= HOPELESS => true,
                Some(_) => has_lost_patience && (holding.bytes, key) < own_rank,
                None => !is_recent(idle_since, now),
            }
        };
        self.partials.iter().map(|(key, holding)| (*key, holding)).filter(may_go)
    }

    /// Counts bytes that were written.
    pub(crate) fn add(&mut self, key: Tag, bytes: u64, now: SystemTime) -> Result<(), Failure> {
        if let Some(holding) = self.partials.get_mut(&key) {
            holding.bytes += bytes;
            self.held += bytes;
        }
        while self.held > self.limit {
            if !self.make_room(key, now) {
                let failure = Failure::no_space(bytes, 0, "under --max-partial");
                return Err(Failure { kind: crate::store::FailureKind::DiskFull, ..failure });
            }
        }
        Ok(())
    }

    /// Notes that a download has found no room, and will try again.
    pub(crate) fn pause(&mut self, key: Tag, now: SystemTime) {
        let Some(holding) = self.partials.get_mut(&key) else { return };
        let ongoing = holding.wait.filter(|wait| is_recent(wait.last, now));
        let first = ongoing.map_or(now, |wait| wait.first);
        holding.wait = Some(Wait { first, last: now });
        holding.idle_since = Some(now);
    }

    /// Keeps a download for later, unless it is too small to be worth that and is not just paused.
    pub(crate) fn put_aside(&mut self, key: Tag, now: SystemTime) {
        let Some(holding) = self.partials.get_mut(&key) else { return };
        if holding.bytes >= WORTH_KEEPING || holding.waited(now).is_some() {
            holding.idle_since.get_or_insert(now);
        } else {
            self.remove(key);
        }
    }

    pub(crate) fn remove(&mut self, key: Tag) {
        if let Some(holding) = self.partials.remove(&key) {
            self.held -= holding.bytes;
            remove(&self.state.join(PARTIALS).join(key.to_string()));
        }
    }

    /// Removes the idlest of the downloads that have to make way for `claimant`, if there is one.
    pub(crate) fn make_room(&mut self, claimant: Tag, now: SystemTime) -> bool {
        let candidates = self.removable(claimant, now);
        let idlest = candidates.min_by_key(|(key, holding)| (holding.idle_since, *key));
        let Some((key, holding)) = idlest else { return false };
        if holding.waited(now).is_some() && holding.bytes > 0 {
            let size = text::size(holding.bytes);
            tracing::warn!(
                "not all downloads fit at once; one that held {size} starts again later"
            );
        }
        self.remove(key);
        true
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
    let entries = fs::read_dir(directory).ok().filter(|_| crate::store::is_directory(directory));
    entries
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)))
        .collect()
}

fn remove(path: &Path) {
    if let Err(error) = fs::remove_dir_all(path).or_else(|_| fs::remove_file(path))
        && error.kind() != std::io::ErrorKind::NotFound
    {
        tracing::warn!("cannot remove {}: {error}", Printable::path(path));
    }
}
