//! The disk that partial downloads hold, and its limits.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::base::digest::Tag;
use crate::base::text::{self, Printable};
use crate::proto::receiver::{Failure, FailureKind};
use crate::sink::directory::bundle_lists::BUNDLE_LISTS;
use crate::sink::directory::store::Store;
use crate::sink::out::state::{PARTIALS, is_directory};
use crate::sys::MetadataExt;

/// A download that nothing has been added to for this long is removed.
const ABANDONED_AFTER: Duration = Duration::from_secs(7 * 86_400);
/// The most downloads, and the most bundle lists, that are kept for later.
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

/// `st_blocks` counts in this unit, whatever the file system.
const STAT_BLOCK_BYTES: u64 = 512;
/// By default, downloads leave the rest of the file system to its other users.
const DEFAULT_LIMIT_PERCENT: u64 = 95;

/// Counts the room that each download takes, open or not, and decides which must make way.
pub(crate) struct Inventory {
    state: PathBuf,
    /// The limit that the user has set.
    max_partial: Option<u64>,
    /// The limit as of the last download that was admitted, since a file system can be resized.
    limit: u64,
    held: u64,
    downloads: HashMap<Tag, Usage>,
}

/// The room that one download takes, and how much it needs it.
struct Usage {
    bytes: u64,
    /// Whether `bytes` includes writes that may have taken no room, or have become holes since.
    is_estimate: bool,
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

impl Usage {
    /// Measures a download that an earlier run has left.
    fn measure(directory: &Path) -> Self {
        let files = children(directory);
        let changed = files.iter().map(|file| file.metadata.ctime()).max().unwrap_or(0);
        let idle_since = SystemTime::UNIX_EPOCH + Duration::from_secs(changed.max(0) as u64);
        Self {
            bytes: room_taken(&files),
            is_estimate: false,
            idle_since: Some(idle_since),
            wait: None,
        }
    }

    /// How long it has been trying in vain to get room, if it still is.
    fn waited(&self, now: SystemTime) -> Option<Duration> {
        let wait = self.wait.filter(|wait| is_recent(wait.last, now))?;
        Some(wait.last.duration_since(wait.first).unwrap_or_default())
    }
}

fn room_taken(files: &[Child]) -> u64 {
    files.iter().map(|file| file.metadata.blocks() * STAT_BLOCK_BYTES).sum()
}

/// A time in the future, after the clock was set back, counts by its distance too.
fn is_recent(time: SystemTime, now: SystemTime) -> bool {
    now.duration_since(time).unwrap_or_else(|ahead| ahead.duration()) < RECENT
}

impl Inventory {
    /// With no `max_partial`, partial downloads may fill 95% of the file system.
    pub(crate) fn load(store: &Store, max_partial: Option<u64>) -> Self {
        let mut inventory = Self {
            state: store.state_directory.path().into(),
            max_partial,
            limit: 0,
            held: 0,
            downloads: HashMap::new(),
        };
        let Ok(directory) = store.state_directory.subdirectory(PARTIALS) else { return inventory };
        for Child { path, .. } in children(&directory) {
            let Some(key) = path.file_name().and_then(|name| Tag::from_hex(name.to_str()?)) else {
                continue;
            };
            let usage = Usage::measure(&path);
            inventory.held += usage.bytes;
            inventory.downloads.insert(key, usage);
        }
        inventory.tidy(SystemTime::now());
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
        let space = store.space();
        let free = space.free;
        self.limit = self.max_partial.unwrap_or(space.total / 100 * DEFAULT_LIMIT_PERCENT);
        if size > free.min(self.limit.saturating_sub(self.held)) {
            self.replace_estimates();
        }
        let needed = size.saturating_sub(self.downloads.get(&key).map_or(0, |usage| usage.bytes));
        let spare = || self.removable(key, now).map(|(_, usage)| usage.bytes).sum::<u64>();
        if needed > free && needed - free > spare() {
            return Err(Failure::no_space(needed, free, "on the disk"));
        }
        let room = self.limit.saturating_sub(self.held);
        if needed > room && needed - room > spare() {
            return Err(Failure::no_space(needed, room, "under --max-partial"));
        }
        let empty = Usage { bytes: 0, is_estimate: false, idle_since: None, wait: None };
        self.downloads.entry(key).or_insert(empty).idle_since = None;
        Ok(())
    }

    /// The downloads that may be removed to make room for `claimant`.
    fn removable(&self, claimant: Tag, now: SystemTime) -> impl Iterator<Item = (Tag, &Usage)> {
        let own = self.downloads.get(&claimant);
        let has_lost_patience = own.and_then(|own| own.waited(now)) >= Some(PATIENCE);
        let own_rank = (own.map_or(0, |own| own.bytes), claimant);
        let may_go = move |&(key, usage): &(Tag, &Usage)| {
            let Some(idle_since) = usage.idle_since.filter(|_| key != claimant) else {
                return false;
            };
            match usage.waited(now) {
                Some(waited) if waited >= HOPELESS => true,
                Some(_) => has_lost_patience && (usage.bytes, key) < own_rank,
                None => !is_recent(idle_since, now),
            }
        };
        self.downloads.iter().map(|(key, usage)| (*key, usage)).filter(may_go)
    }

    /// Counts bytes that were written.
    pub(crate) fn add(&mut self, key: Tag, bytes: u64, now: SystemTime) -> Result<(), Failure> {
        if let Some(usage) = self.downloads.get_mut(&key) {
            usage.bytes += bytes;
            usage.is_estimate = true;
            self.held += bytes;
        }
        if self.held > self.limit {
            self.replace_estimates();
        }
        while self.held > self.limit {
            if !self.make_room(key, now) {
                let failure = Failure::no_space(bytes, 0, "under --max-partial");
                return Err(Failure { kind: FailureKind::DiskFull, ..failure });
            }
        }
        Ok(())
    }

    /// Asks the file system what the downloads really take. That is slow, so it is done only when
    /// the estimates say that room is short.
    fn replace_estimates(&mut self) {
        for (key, usage) in self.downloads.iter_mut().filter(|(_, usage)| usage.is_estimate) {
            let bytes = room_taken(&children(&self.state.join(PARTIALS).join(key.to_string())));
            self.held = self.held - usage.bytes + bytes;
            *usage = Usage { bytes, is_estimate: false, ..*usage };
        }
    }

    /// Notes that a download has found no room, and will try again.
    pub(crate) fn pause(&mut self, key: Tag, now: SystemTime) {
        let Some(usage) = self.downloads.get_mut(&key) else { return };
        let ongoing = usage.wait.filter(|wait| is_recent(wait.last, now));
        let first = ongoing.map_or(now, |wait| wait.first);
        usage.wait = Some(Wait { first, last: now });
        usage.idle_since = Some(now);
    }

    /// Keeps a download for later, unless it is too small to be worth that and is not just paused.
    pub(crate) fn put_aside(&mut self, key: Tag, now: SystemTime) {
        let Some(usage) = self.downloads.get_mut(&key) else { return };
        if usage.bytes >= WORTH_KEEPING || usage.waited(now).is_some() {
            usage.idle_since.get_or_insert(now);
        } else {
            self.remove(key);
        }
    }

    pub(crate) fn remove(&mut self, key: Tag) {
        if let Some(usage) = self.downloads.remove(&key) {
            self.held -= usage.bytes;
            remove(&self.state.join(PARTIALS).join(key.to_string()));
        }
    }

    /// Removes the idlest of the downloads that have to make way for `claimant`, if there is one.
    pub(crate) fn make_room(&mut self, claimant: Tag, now: SystemTime) -> bool {
        let candidates = self.removable(claimant, now);
        let idlest = candidates.min_by_key(|(key, usage)| (usage.idle_since, *key));
        let Some((key, usage)) = idlest else { return false };
        if usage.waited(now).is_some() && usage.bytes > 0 {
            let size = text::size(usage.bytes);
            tracing::warn!(
                "not all downloads fit at once; one that held {size} starts again later"
            );
        }
        self.remove(key);
        true
    }

    /// Removes what is too old, and the oldest of what is too many.
    pub(crate) fn tidy(&mut self, now: SystemTime) {
        let idle = self
            .downloads
            .iter()
            .filter_map(|(&key, usage)| Some(Kept { name: key, since: usage.idle_since? }));
        for key in surplus(idle.collect(), now) {
            self.remove(key);
        }
        let bundle_lists =
            children(&self.state.join(BUNDLE_LISTS)).into_iter().filter_map(|child| {
                Some(Kept { since: child.metadata.modified().ok()?, name: child.path })
            });
        for path in surplus(bundle_lists.collect(), now) {
            remove(&path);
        }
    }
}

/// A download or a bundle list that is kept in case it is needed again.
struct Kept<Name> {
    name: Name,
    since: SystemTime,
}

/// Picks what is too old, and the oldest of what is too many.
fn surplus<Name>(mut all: Vec<Kept<Name>>, now: SystemTime) -> Vec<Name> {
    all.sort_by_key(|kept| std::cmp::Reverse(kept.since));
    let is_abandoned = |since| now.duration_since(since).is_ok_and(|age| age > ABANDONED_AFTER);
    let keep = all.partition_point(|kept| !is_abandoned(kept.since)).min(MAX_KEPT);
    all.drain(keep..).map(|kept| kept.name).collect()
}

struct Child {
    path: PathBuf,
    metadata: fs::Metadata,
}

/// Lists nothing unless `directory` is one, and not a link to one.
fn children(directory: &Path) -> Vec<Child> {
    if !is_directory(directory) {
        return Vec::new();
    }
    let Ok(listing) = fs::read_dir(directory) else { return Vec::new() };
    listing
        .flatten()
        .filter_map(|child| Some(Child { path: child.path(), metadata: child.metadata().ok()? }))
        .collect()
}

fn remove(path: &Path) {
    let removed = if is_directory(path) { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    if let Err(error) = removed
        && error.kind() != std::io::ErrorKind::NotFound
    {
        tracing::warn!("cannot remove {}: {error}", Printable::path(path));
    }
}
