//! The record of deliveries: for each name, the last version that was put in place.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::{fs, io};

use super::log::{self, Format, record};
use crate::base::Fields;
use crate::base::digest::Tag;
use crate::base::text::Printable;
use crate::base::time::Wall;
use crate::wire::{Name, Tsi};

const LEDGER: Format<41> = Format { magic: *b"RQLD", version: 1 };

/// Beyond this, the quarter of the names that were delivered longest ago are forgotten.
const MAX_NAMES: usize = 400_000;

/// Stands for the newest signed version that has been forgotten.
const FORGOTTEN: Tag = Tag([0; 16]);

/// Places one version of a file among the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Version {
    /// The session that offers it, if the sender is rqcast.
    pub(crate) tsi: Option<Tsi>,
    /// When it was first offered, by the sender's clock.
    pub(crate) offered: Wall,
    /// The same moment by our clock, which lets senders whose clocks disagree be compared.
    pub(crate) local: Wall,
    /// Whether a trusted key vouches for `offered`.
    pub(crate) signed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wanted,
    /// This very offer was delivered, and its consumer has taken it away.
    Taken,
    /// A newer version was delivered.
    Superseded,
}

/// As stored: the three times and a byte of flags.
#[derive(Clone, Copy)]
struct Entry {
    run: u64,
    offered: Wall,
    local: Wall,
    flags: u8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Latest(Option<(u64, Wall)>);

const HAS_RUN: u8 = 1;
const SIGNED: u8 = 2;
/// An entry is written before the rename and again, with this flag, after it. So a crash between
/// the two neither lets an older version in nor passes the file off as delivered.
const LANDED: u8 = 4;

pub(super) struct Ledger {
    /// Nothing if it lives in memory only.
    path: Option<PathBuf>,
    entries: HashMap<Tag, Entry>,
    /// The records in the file, outdated ones too.
    records: usize,
}

impl Ledger {
    pub(super) fn load(path: Option<PathBuf>) -> Result<Self, log::Error> {
        let mut ledger = Self { path: None, entries: HashMap::new(), records: 0 };
        let Some(path) = path else { return Ok(ledger) };
        let mut damaged = false;
        LEDGER.read(&path, |record| {
            match record.and_then(|bytes| parse(&bytes)) {
                Some((key, entry)) => ledger.insert(key, entry),
                None => damaged = true,
            }
            ControlFlow::Continue(())
        })?;
        ledger.path = Some(path.clone());
        if damaged {
            let path = Printable::path(&path);
            tracing::warn!("{path} is damaged; files that it no longer lists may be fetched again");
            let _ = ledger.compact(); // The damaged records can also stay.
        }
        Ok(ledger)
    }

    /// `exists` says whether anything has that name now.
    pub(super) fn judge(&self, name: &Name, version: Version, exists: bool, now: Wall) -> Verdict {
        let entry = self.entries.get(&key(name));
        let Some(entry) = entry.or(self.entries.get(&FORGOTTEN).filter(|_| exists)) else {
            return Verdict::Wanted;
        };
        let same_run = entry.flags & HAS_RUN != 0 && version.tsi == Some(Tsi(entry.run));
        let is_newer = if version.signed {
            entry.flags & SIGNED != 0 && entry.offered > version.offered
        } else if same_run {
            entry.offered > version.offered
        } else {
            // A stored entry from the future means that our clock was set back.
            entry.local > version.local && (entry.local <= now || self.path.is_none())
        };
        if is_newer {
            Verdict::Superseded
        } else if same_run
            && entry.offered == version.offered
            && entry.flags & LANDED != 0
            && !exists
        {
            Verdict::Taken
        } else {
            Verdict::Wanted
        }
    }

    pub(super) fn may_know(&self, name: &Name) -> bool {
        self.entries.contains_key(&FORGOTTEN) || self.entries.contains_key(&key(name))
    }

    /// Whether the last version of exactly this name is known to have been put in place.
    pub(super) fn has_landed(&self, name: &Name) -> bool {
        self.entries.get(&key(name)).is_some_and(|entry| entry.flags & LANDED != 0)
    }

    /// Records versions that are in place. A failure does not undo that, and so is only a warning.
    pub(super) fn record_landed(&mut self, versions: &[(&Name, Version)]) {
        if let Err(error) = self.record(versions, true)
            && let Some(path) = &self.path
        {
            let path = Printable::path(path);
            tracing::warn!("cannot write to {path}: {error}; a restart may fetch files again");
        }
    }

    /// Differs from an earlier answer if the name has been delivered to since.
    pub(super) fn latest(&self, name: &Name) -> Latest {
        Latest(self.entries.get(&key(name)).map(|entry| (entry.run, entry.offered)))
    }

    pub(super) fn record(&mut self, versions: &[(&Name, Version)], landed: bool) -> io::Result<()> {
        let entry = |&(name, version): &(&Name, Version)| {
            let flags =
                [(version.tsi.is_some(), HAS_RUN), (version.signed, SIGNED), (landed, LANDED)];
            let flags = flags.into_iter().filter(|flag| flag.0).map(|flag| flag.1).sum();
            let run = version.tsi.map_or(0, |run| run.0);
            (key(name), Entry { run, offered: version.offered, local: version.local, flags })
        };
        let entries: Vec<(Tag, Entry)> = versions.iter().map(entry).collect();
        for &(key, entry) in &entries {
            self.insert(key, entry);
        }
        let Some(path) = self.path.as_ref().filter(|_| !entries.is_empty()) else { return Ok(()) };
        let guards_against_replay = !landed && versions.iter().any(|(_, version)| version.signed);
        LEDGER.append(
            path,
            entries.iter().map(|(key, entry)| to_bytes(key, entry)),
            guards_against_replay,
        )?;
        if self.records > 4 * self.entries.len() + 10_000 {
            let _ = self.compact(); // With no room for the copy, the file just stays long.
        }
        Ok(())
    }

    fn insert(&mut self, key: Tag, entry: Entry) {
        self.records += 1;
        self.entries.insert(key, entry);
        if self.entries.len() > MAX_NAMES {
            let mut ages: Vec<(Wall, Tag)> =
                self.entries.iter().map(|(key, entry)| (entry.local, *key)).collect();
            let oldest = ages.select_nth_unstable(MAX_NAMES / 4).0.iter().map(|age| &age.1);
            let gone = oldest.chain([&FORGOTTEN]).filter_map(|key| self.entries.remove(key));
            let newest =
                gone.filter(|entry| entry.flags & SIGNED != 0).map(|entry| entry.offered).max();
            let entry =
                |offered| (FORGOTTEN, Entry { run: 0, offered, local: Wall(0), flags: SIGNED });
            self.entries.extend(newest.map(entry));
        }
    }

    fn compact(&mut self) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        self.records = self.entries.len();
        let fresh = path.with_extension("new");
        let _ = fs::remove_file(&fresh);
        LEDGER.append(
            &fresh,
            self.entries.iter().map(|(key, entry)| to_bytes(key, entry)),
            true,
        )?;
        fs::rename(fresh, path)
    }
}

fn key(name: &Name) -> Tag {
    Tag::of(&[name.as_bytes()])
}

fn to_bytes(key: &Tag, entry: &Entry) -> [u8; 41] {
    let numbers = [entry.run, entry.offered.0, entry.local.0].map(u64::to_be_bytes);
    record(&[&key.0, numbers.as_flattened(), &[entry.flags]])
}

fn parse(bytes: &[u8]) -> Option<(Tag, Entry)> {
    let mut fields = Fields(bytes);
    let (key, run) = (Tag(fields.array()?), fields.u64()?);
    Some((
        key,
        Entry {
            run,
            offered: Wall(fields.u64()?),
            local: Wall(fields.u64()?),
            flags: fields.u8()?,
        },
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Wall = Wall(1_000_000);

    fn version(run: u64, offered: u64, local: u64, signed: bool) -> Version {
        Version { tsi: Some(Tsi(run)), offered: Wall(offered), local: Wall(local), signed }
    }

    #[test]
    fn unsigned_versions_are_ordered_by_our_clock_and_signed_ones_by_the_senders() {
        let directory = tempfile::tempdir().unwrap();
        let mut ledger = Ledger::load(Some(directory.path().join("ledger"))).unwrap();
        let name = Name::new(b"a").unwrap();
        let first = version(1, 5000, 100, true);
        ledger.record(&[(&name, first)], false).unwrap();
        assert_eq!(ledger.judge(&name, first, false, NOW), Verdict::Wanted);
        ledger.record(&[(&name, first)], true).unwrap();
        assert_eq!(ledger.judge(&name, first, false, NOW), Verdict::Taken);
        assert_eq!(ledger.judge(&name, first, true, NOW), Verdict::Wanted);

        assert_eq!(ledger.judge(&name, version(2, 1, 200, false), true, NOW), Verdict::Wanted);
        assert_eq!(
            ledger.judge(&name, version(2, 9000, 50, false), true, NOW),
            Verdict::Superseded
        );
        assert_eq!(
            ledger.judge(&name, version(2, 9000, 50, false), true, Wall(60)),
            Verdict::Wanted
        );
        assert_eq!(ledger.judge(&name, version(2, 1, 200, true), true, NOW), Verdict::Superseded);
        assert_eq!(ledger.judge(&name, version(2, 9000, 50, true), true, NOW), Verdict::Wanted);
    }

    #[test]
    fn a_forgotten_name_still_cannot_be_rolled_back() {
        let mut ledger = Ledger::load(None).unwrap();
        let name = |n: u64| Name::new(n.to_string().as_bytes()).unwrap();
        for n in 1..=MAX_NAMES as u64 + 1 {
            ledger.record(&[(&name(n), version(1, n, n, true))], true).unwrap();
        }
        assert!(ledger.entries.len() < MAX_NAMES && !ledger.entries.contains_key(&key(&name(10))));
        assert_eq!(ledger.judge(&name(10), version(2, 9, 9, true), true, NOW), Verdict::Superseded);
        assert_eq!(
            ledger.judge(&name(10), version(2, 900_000, 9, true), true, NOW),
            Verdict::Wanted
        );
    }
}
