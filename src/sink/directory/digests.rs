//! The digests of the files in trees, so that one whose size and times are as recorded is not
//! hashed again.
//!
//! The file is a [`log`] with these records, of which the last for each name counts. It is only a
//! cache, so whatever cannot be read or written is done without.
//!
//! ```text
//! hash of the name (16), hash of the inode, the size and the times (16), SHA-256 (32)
//! ```

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};

use crate::base::digest::{Digest, Tag};
use crate::base::{Fields, lock};
use crate::sink::download::sha256_of;
use crate::sink::log::{self, Durability, Format};
use crate::sink::out::directory::Directory;
use crate::sys::MetadataExt;
use crate::wire::bundle::Summary;
use crate::wire::manifest::MAX_ENTRIES;
use crate::wire::{Mtime, Name};

const DIGESTS: Format<64> = Format { magic: *b"RQDG", version: 1 };

/// The file is rewritten once it has this many records for each name.
const MAX_RECORDS_PER_NAME: usize = 3;

pub(crate) struct Digests {
    path: PathBuf,
    /// It is read when it is first needed.
    cache: Mutex<Option<Cache>>,
}

#[derive(Default)]
struct Cache {
    by_name: HashMap<Tag, (Tag, Digest)>,
    unsaved: Vec<Tag>,
    saved_records: usize,
}

impl Digests {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self { path, cache: Mutex::new(None) }
    }

    /// Whether what has this name in the directory is a regular file with this content.
    pub(crate) fn matches(
        &self,
        directory: &Directory,
        name: &Name,
        found: &Metadata,
        content: Summary,
    ) -> bool {
        found.is_file()
            && found.len() == content.size
            && self.digest(directory, name, found) == Some(content.sha256)
    }

    pub(crate) fn digest(
        &self,
        directory: &Directory,
        name: &Name,
        found: &Metadata,
    ) -> Option<Digest> {
        if let Some(digest) = self.look_up(name, found) {
            return Some(digest);
        }
        let file = directory.open_file(name.leaf(), found.len())?;
        let sha256 = sha256_of(&file, found.len()).ok()?;
        // If the file has changed since it was found, this is never looked up again.
        self.insert(name, found, sha256);
        Some(sha256)
    }

    fn look_up(&self, name: &Name, found: &Metadata) -> Option<Digest> {
        let &(stamp, digest) = self.load().as_ref()?.by_name.get(&name.key())?;
        (stamp == Self::stamp(found)).then_some(digest)
    }

    /// Runs `change`, which links, unlinks or sets attributes, and so moves the file's ctime without
    /// touching its bytes. `new_mtime` is the time that it sets, if it sets one.
    ///
    /// The digest stays known only if it was valid just before, and the file shows no sign of another
    /// change just after. Otherwise the file is hashed again when it is next needed.
    pub(crate) fn keep_through<R>(
        &self,
        directory: &Directory,
        name: &Name,
        new_mtime: Option<Mtime>,
        change: impl FnOnce() -> R,
    ) -> R {
        let Ok(before) = directory.metadata(name.leaf()) else { return change() };
        let Some(digest) = self.look_up(name, &before) else { return change() };
        let result = change();
        if let Ok(after) = directory.metadata(name.leaf())
            && (after.ino(), after.len()) == (before.ino(), before.len())
            && Mtime::of(&after) == new_mtime.unwrap_or(Mtime::of(&before))
        {
            self.insert(name, &after, digest);
        }
        result
    }

    /// Notes the digest of a file that this receiver has written, and has just given its name.
    pub(crate) fn remember(&self, directory: &Directory, name: &Name, sha256: Digest) {
        if let Ok(found) = directory.metadata(name.leaf()) {
            self.insert(name, &found, sha256);
        }
    }

    fn insert(&self, name: &Name, found: &Metadata, sha256: Digest) {
        let (key, value) = (name.key(), (Self::stamp(found), sha256));
        if let Some(cache) = &mut *self.load()
            && cache.insert(key, value)
        {
            cache.unsaved.push(key);
        }
    }

    pub(crate) fn save(&self) {
        let Some(cache) = &mut *lock(&self.cache) else { return };
        let mut keys = std::mem::take(&mut cache.unsaved);
        if cache.saved_records + keys.len() > MAX_RECORDS_PER_NAME * cache.by_name.len() {
            let _ = fs::remove_file(&self.path);
            cache.saved_records = 0;
            keys = cache.by_name.keys().copied().collect();
        }
        cache.saved_records += keys.len();
        let to_record = |key: &Tag| {
            cache
                .by_name
                .get(key)
                .map(|(stamp, sha256)| log::record(&[&key.0, &stamp.0, &sha256.0]))
        };
        if !keys.is_empty() {
            let _ =
                DIGESTS.append(&self.path, keys.iter().filter_map(to_record), Durability::Cached);
        }
    }

    fn load(&self) -> MutexGuard<'_, Option<Cache>> {
        let mut guard = lock(&self.cache);
        guard.get_or_insert_with(|| {
            let mut cache = Cache::default();
            let parse = |mut fields: Fields<'_>| {
                Some((Tag(fields.array()?), (Tag(fields.array()?), Digest(fields.array()?))))
            };
            let _ = DIGESTS.read(&self.path, |record| {
                cache.saved_records += 1;
                if let Some((key, value)) = record.and_then(|bytes| parse(Fields(&bytes))) {
                    cache.insert(key, value);
                }
                ControlFlow::Continue(())
            });
            cache
        });
        guard
    }

    /// The ctime is what gives away a write whose mtime has been set back, as by `cp -p`.
    fn stamp(found: &Metadata) -> Tag {
        let numbers = [
            found.ino().cast_signed(),
            found.len().cast_signed(),
            found.mtime(),
            found.mtime_nsec(),
            found.ctime(),
            found.ctime_nsec(),
        ];
        Tag::of(&[numbers.map(i64::to_be_bytes).as_flattened()])
    }
}

impl Cache {
    /// Returns whether that is news. A cache that is full starts again, which also rids it of the
    /// names that are gone.
    fn insert(&mut self, key: Tag, value: (Tag, Digest)) -> bool {
        if self.by_name.len() > MAX_ENTRIES {
            self.by_name.clear();
        }
        self.by_name.insert(key, value) != Some(value)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// After this time, a change gets another ctime even from a coarse clock.
    const CLOCK_TICK: Duration = Duration::from_millis(20);

    #[test]
    fn a_digest_outlasts_our_own_link_but_no_write_before_or_during_it() {
        let out = tempfile::tempdir().unwrap();
        let directory = Directory::root(out.path()).unwrap();
        let digests = Digests::new(out.path().join("digests"));
        let (name, path) = (Name::new(b"a").unwrap(), out.path().join("a"));
        let found = || fs::metadata(&path).unwrap();
        let link = |other: &str| fs::hard_link(&path, out.path().join(other)).unwrap();
        let write = |content: &str| {
            std::thread::sleep(CLOCK_TICK);
            fs::write(&path, content).unwrap();
        };

        write("good");
        digests.remember(&directory, &name, Digest::of(b"good"));
        std::thread::sleep(CLOCK_TICK);
        digests.keep_through(&directory, &name, None, || link("b"));
        assert_eq!(digests.look_up(&name, &found()), Some(Digest::of(b"good")));

        let mtime = found().modified().unwrap();
        write("evil");
        fs::File::options().write(true).open(&path).unwrap().set_modified(mtime).unwrap();
        digests.keep_through(&directory, &name, None, || link("c"));
        assert_eq!(digests.digest(&directory, &name, &found()), Some(Digest::of(b"evil")));

        digests.keep_through(&directory, &name, None, || write("more"));
        assert_eq!(digests.digest(&directory, &name, &found()), Some(Digest::of(b"more")));
    }
}
