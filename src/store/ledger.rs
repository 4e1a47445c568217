//! The record of deliveries: for each name, the last version that was put in place.
//!
//! It is a [`log`] with these records, of which the last for each name counts:
//!
//! ```text
//! hash of the name (16), TSI (8), offered by the sender's clock (8) and by ours (8), flags (1)
//! ```

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::{fs, io};

use super::log::{self, Durability, Format};
use super::open_error::OpenError;
use super::version::{Presence, Verdict, Version};
use crate::base::Fields;
use crate::base::digest::Tag;
use crate::base::text::Printable;
use crate::base::time::Wall;
use crate::wire::{Name, Tsi};

const RECORD_LENGTH: usize = 41;
const LEDGER: Format<RECORD_LENGTH> = Format { magic: *b"RQLD", version: 1 };

const FLAG_HAS_TSI: u8 = 1;
const FLAG_SIGNED: u8 = 2;
const FLAG_LANDED: u8 = 4;

/// This bounds the ledger's memory. Beyond it, the names that were delivered longest ago go.
const MAX_NAMES: usize = 400_000;
/// Finding the oldest names means going through all of them, so many go at once.
const FORGOTTEN_AT_ONCE: usize = MAX_NAMES / 4;

/// The row under this key stands for the newest signed version that has been forgotten.
const FORGOTTEN: Tag = Tag([0; 16]);

/// The file is rewritten once it has this many records for each name, of which a delivery adds two.
const MAX_RECORDS_PER_NAME: usize = 4;
/// It may have this many more, so that a short ledger is not rewritten all the time.
const SPARE_RECORDS: usize = 10_000;

/// A row is written before the rename and again after it. So a crash between the two neither lets an
/// older version in nor passes the file off as delivered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Intended,
    Landed,
}

/// What is known of one name.
#[derive(Clone, Copy)]
struct Row {
    version: Version,
    stage: Stage,
}

/// Two of these for one name differ if it has been delivered to between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Latest {
    Unknown,
    Known { tsi: Option<Tsi>, offered: Wall },
}

pub(super) struct Ledger {
    /// A ledger that lives in memory only has no path.
    path: Option<PathBuf>,
    rows: HashMap<Tag, Row>,
    /// How many records the file has, outdated ones included.
    records: usize,
}

impl Ledger {
    pub(super) fn in_memory() -> Self {
        Self { path: None, rows: HashMap::new(), records: 0 }
    }

    pub(super) fn load(path: PathBuf) -> Result<Self, OpenError> {
        let mut ledger = Self { path: Some(path.clone()), ..Self::in_memory() };
        let mut is_damaged = false;
        let result = LEDGER.read(&path, |record| {
            match record.and_then(|bytes| parse(&bytes)) {
                Some((key, row)) => ledger.insert(key, row),
                None => is_damaged = true,
            }
            ControlFlow::Continue(())
        });
        match result {
            Ok(()) => {}
            Err(log::Error::Newer(version)) => return Err(OpenError::Newer(path, version)),
            Err(log::Error::Io(error)) => return Err(OpenError::Io(path, error)),
        }
        if is_damaged {
            let path = Printable::path(&path);
            tracing::warn!("{path} is damaged; files that it no longer lists may be fetched again");
            // If this fails, the damaged records stay, which does no harm.
            let _ = ledger.compact();
        }
        Ok(ledger)
    }

    pub(super) fn judge(
        &self,
        name: &Name,
        version: Version,
        presence: Presence,
        now: Wall,
    ) -> Verdict {
        let mut row = self.rows.get(&key(name));
        if row.is_none() && presence == Presence::Present {
            // What has the name may be a delivery that has been forgotten.
            row = self.rows.get(&FORGOTTEN);
        }
        let Some(&Row { version: known, stage }) = row else { return Verdict::Wanted };

        let is_same_session = known.tsi.is_some() && known.tsi == version.tsi;
        let is_known_newer = if version.signed {
            known.signed && known.offered > version.offered
        } else if is_same_session {
            known.offered > version.offered
        } else {
            // A stored row from the future means that our clock was set back.
            let is_credible = known.local <= now || self.path.is_none();
            is_credible && known.local > version.local
        };
        let is_same_version = is_same_session && known.offered == version.offered;
        if is_known_newer {
            Verdict::Superseded
        } else if is_same_version && stage == Stage::Landed && presence == Presence::Absent {
            Verdict::Taken
        } else {
            Verdict::Wanted
        }
    }

    /// If this is false, every version of the name is wanted.
    pub(super) fn may_know(&self, name: &Name) -> bool {
        self.rows.contains_key(&FORGOTTEN) || self.rows.contains_key(&key(name))
    }

    /// Whether the last version of exactly this name is known to have been put in place.
    pub(super) fn has_landed(&self, name: &Name) -> bool {
        self.rows.get(&key(name)).is_some_and(|row| row.stage == Stage::Landed)
    }

    pub(super) fn latest(&self, name: &Name) -> Latest {
        match self.rows.get(&key(name)) {
            Some(row) => Latest::Known { tsi: row.version.tsi, offered: row.version.offered },
            None => Latest::Unknown,
        }
    }

    /// Records versions that are about to get their names.
    pub(super) fn record_intent(&mut self, versions: &[(&Name, Version)]) -> io::Result<()> {
        self.record(versions, Stage::Intended)
    }

    /// Records versions that are in place. A failure does not undo that, and so is only a warning.
    pub(super) fn record_landed(&mut self, versions: &[(&Name, Version)]) {
        if let Err(error) = self.try_record_landed(versions)
            && let Some(path) = &self.path
        {
            let path = Printable::path(path);
            tracing::warn!("cannot write to {path}: {error}; a restart may fetch files again");
        }
    }

    pub(super) fn try_record_landed(&mut self, versions: &[(&Name, Version)]) -> io::Result<()> {
        self.record(versions, Stage::Landed)
    }

    fn record(&mut self, versions: &[(&Name, Version)], stage: Stage) -> io::Result<()> {
        if versions.is_empty() {
            return Ok(());
        }
        let mut records = Vec::with_capacity(versions.len());
        for &(name, version) in versions {
            let key = key(name);
            let row = Row { version, stage };
            records.push(to_bytes(key, row));
            self.insert(key, row);
        }
        let Some(path) = &self.path else { return Ok(()) };
        // Only a signed version guards against a replay, so only that is worth waiting for the disk.
        let is_any_signed = versions.iter().any(|(_, version)| version.signed);
        let must_sync = stage == Stage::Intended && is_any_signed;
        let durability = if must_sync { Durability::Synced } else { Durability::Cached };
        LEDGER.append(path, records, durability)?;
        if self.records > MAX_RECORDS_PER_NAME * self.rows.len() + SPARE_RECORDS {
            // With no room for the copy, the file just stays long.
            let _ = self.compact();
        }
        Ok(())
    }

    fn insert(&mut self, key: Tag, row: Row) {
        self.records += 1;
        self.rows.insert(key, row);
        if self.rows.len() > MAX_NAMES {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let mut by_age: Vec<(Wall, Tag)> =
            self.rows.iter().map(|(key, row)| (row.version.local, *key)).collect();
        let (oldest, _, _) = by_age.select_nth_unstable(FORGOTTEN_AT_ONCE);
        let mut newest_signed = None;
        for key in oldest.iter().map(|(_, key)| key).chain([&FORGOTTEN]) {
            if let Some(row) = self.rows.remove(key)
                && row.version.signed
            {
                newest_signed = newest_signed.max(Some(row.version.offered));
            }
        }
        if let Some(offered) = newest_signed {
            let version = Version { tsi: None, offered, local: Wall(0), signed: true };
            self.rows.insert(FORGOTTEN, Row { version, stage: Stage::Intended });
        }
    }

    /// Replaces the file by one without outdated records.
    fn compact(&mut self) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        self.records = self.rows.len();
        let fresh = path.with_extension("new");
        // A crash may have left an earlier copy.
        let _ = fs::remove_file(&fresh);
        let records = self.rows.iter().map(|(&key, &row)| to_bytes(key, row));
        LEDGER.append(&fresh, records, Durability::Synced)?;
        fs::rename(fresh, path)
    }
}

fn key(name: &Name) -> Tag {
    Tag::of(&[name.as_bytes()])
}

fn to_bytes(key: Tag, row: Row) -> [u8; RECORD_LENGTH] {
    let Row { version, stage } = row;
    let mut flags = 0;
    if version.tsi.is_some() {
        flags |= FLAG_HAS_TSI;
    }
    if version.signed {
        flags |= FLAG_SIGNED;
    }
    if stage == Stage::Landed {
        flags |= FLAG_LANDED;
    }
    let tsi = version.tsi.unwrap_or(Tsi(0));
    log::record(&[
        &key.0,
        &tsi.0.to_be_bytes(),
        &version.offered.0.to_be_bytes(),
        &version.local.0.to_be_bytes(),
        &[flags],
    ])
}

fn parse(bytes: &[u8]) -> Option<(Tag, Row)> {
    let mut fields = Fields(bytes);
    let key = Tag(fields.array()?);
    let tsi = Tsi(fields.u64()?);
    let offered = Wall(fields.u64()?);
    let local = Wall(fields.u64()?);
    let flags = fields.u8()?;
    let version = Version {
        tsi: (flags & FLAG_HAS_TSI != 0).then_some(tsi),
        offered,
        local,
        signed: flags & FLAG_SIGNED != 0,
    };
    let stage = if flags & FLAG_LANDED != 0 { Stage::Landed } else { Stage::Intended };
    Some((key, Row { version, stage }))
}

#[cfg(test)]
mod tests {
    use super::Presence::{Absent, Present};
    use super::*;

    const NOW: Wall = Wall(1_000_000);

    fn version(tsi: u64, offered: u64, local: u64, signed: bool) -> Version {
        Version { tsi: Some(Tsi(tsi)), offered: Wall(offered), local: Wall(local), signed }
    }

    #[test]
    fn unsigned_versions_are_ordered_by_our_clock_and_signed_ones_by_the_senders() {
        let directory = tempfile::tempdir().unwrap();
        let mut ledger = Ledger::load(directory.path().join("ledger")).unwrap();
        let name = Name::new(b"a").unwrap();
        let first = version(1, 5000, 100, true);
        ledger.record_intent(&[(&name, first)]).unwrap();
        assert_eq!(ledger.judge(&name, first, Absent, NOW), Verdict::Wanted);
        ledger.try_record_landed(&[(&name, first)]).unwrap();
        assert_eq!(ledger.judge(&name, first, Absent, NOW), Verdict::Taken);
        assert_eq!(ledger.judge(&name, first, Present, NOW), Verdict::Wanted);

        assert_eq!(ledger.judge(&name, version(2, 1, 200, false), Present, NOW), Verdict::Wanted);
        assert_eq!(
            ledger.judge(&name, version(2, 9000, 50, false), Present, NOW),
            Verdict::Superseded
        );
        assert_eq!(
            ledger.judge(&name, version(2, 9000, 50, false), Present, Wall(60)),
            Verdict::Wanted
        );
        assert_eq!(
            ledger.judge(&name, version(2, 1, 200, true), Present, NOW),
            Verdict::Superseded
        );
        assert_eq!(ledger.judge(&name, version(2, 9000, 50, true), Present, NOW), Verdict::Wanted);
    }

    #[test]
    fn a_forgotten_name_still_cannot_be_rolled_back() {
        let mut ledger = Ledger::in_memory();
        let name = |n: u64| Name::new(n.to_string().as_bytes()).unwrap();
        for n in 1..=MAX_NAMES as u64 + 1 {
            ledger.try_record_landed(&[(&name(n), version(1, n, n, true))]).unwrap();
        }
        assert!(ledger.rows.len() < MAX_NAMES && !ledger.rows.contains_key(&key(&name(10))));
        assert_eq!(
            ledger.judge(&name(10), version(2, 9, 9, true), Present, NOW),
            Verdict::Superseded
        );
        assert_eq!(
            ledger.judge(&name(10), version(2, 900_000, 9, true), Present, NOW),
            Verdict::Wanted
        );
    }
}
