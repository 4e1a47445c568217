//! The record of deliveries: for each name, the last version that was put in place.
//!
//! The thread that takes in packets asks the ledger too, and must never wait for the disk. So the
//! [`rows`] in memory have a lock of their own, which nobody holds while the [`file`](mod@file) is
//! written.

mod file;
mod rows;

use std::io;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard};

use file::LedgerFile;
pub(crate) use rows::Latest;
use rows::{Row, Rows, Stage};

use crate::auth::Trust;
use crate::base::lock;
use crate::base::time::Wall;
use crate::proto::receiver::{Version, VersionCheck};
use crate::sink::out::open_error::OpenError;
use crate::sink::out::output::Presence;
use crate::wire::Name;

pub(crate) struct Ledger {
    rows: Mutex<Rows>,
    /// A ledger that lives in memory only has no file.
    file: Mutex<Option<LedgerFile>>,
}

/// The right to change what has a name in the output directory, and to record that. Only one thread
/// has it at a time, so that versions get their names in order.
pub(crate) struct LedgerWriter<'a> {
    rows: &'a Mutex<Rows>,
    file: MutexGuard<'a, Option<LedgerFile>>,
}

impl Ledger {
    pub(crate) fn in_memory() -> Self {
        Self { rows: Mutex::default(), file: Mutex::new(None) }
    }

    pub(crate) fn load(path: PathBuf, now: Wall) -> Result<Self, OpenError> {
        let (file, rows) = LedgerFile::load(path, now)?;
        Ok(Self { rows: Mutex::new(rows), file: Mutex::new(Some(file)) })
    }

    pub(crate) fn check_version(
        &self,
        name: &Name,
        version: Version,
        presence: Presence,
    ) -> VersionCheck {
        lock(&self.rows).check_version(name, version, presence)
    }

    pub(crate) fn reconfigure(&self, trust: Option<Trust>, restores: bool) {
        lock(&self.rows).reconfigure(trust, restores);
    }

    /// If this is false, every version of the name is wanted.
    pub(crate) fn may_know(&self, name: &Name) -> bool {
        lock(&self.rows).may_know(name)
    }

    /// Whether the last version of exactly this name is known to have been put in place.
    pub(crate) fn is_committed(&self, name: &Name) -> bool {
        lock(&self.rows).is_committed(name)
    }

    pub(crate) fn latest(&self, name: &Name) -> Latest {
        lock(&self.rows).latest(name)
    }

    /// Waits until no other thread changes a name, which can take as long as the disk does.
    pub(crate) fn writer(&self) -> LedgerWriter<'_> {
        LedgerWriter { rows: &self.rows, file: lock(&self.file) }
    }
}

impl LedgerWriter<'_> {
    /// Records versions that are about to get their names.
    pub(crate) fn record_intent(&mut self, versions: &[(&Name, Version)]) -> io::Result<()> {
        self.record(versions, Stage::Intended)
    }

    /// Records versions that are in place. A failure does not undo that, and so is only a warning.
    pub(crate) fn record_committed(&mut self, versions: &[(&Name, Version)]) {
        if let Err(error) = self.try_record_committed(versions) {
            tracing::warn!("{error}; a restart may fetch files again");
        }
    }

    pub(crate) fn try_record_committed(&mut self, versions: &[(&Name, Version)]) -> io::Result<()> {
        self.record(versions, Stage::Committed)
    }

    fn record(&mut self, versions: &[(&Name, Version)], stage: Stage) -> io::Result<()> {
        let new_row = |&(name, version): &(&Name, Version)| Row::new(name, version, stage);
        let new_rows: Vec<Row> = versions.iter().map(new_row).collect();
        lock(self.rows).extend(&new_rows);
        match &mut *self.file {
            Some(file) if !new_rows.is_empty() => file.append(&new_rows, self.rows),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Presence::{Absent, Present};
    use super::*;
    use crate::proto::receiver::SignedTimes;
    use crate::wire::Tsi;

    const OLDER: VersionCheck = VersionCheck::Superseded(None);

    fn version(tsi: u64, offered: u64, local: u64, signed: bool) -> Version {
        Version {
            tsi: Some(Tsi(tsi)),
            offered: Wall(offered),
            local: Wall(local),
            signer: signed.then_some(crate::auth::PublicKey([1; 32])),
        }
    }

    fn name() -> Name {
        Name::new(b"a").unwrap()
    }

    /// A ledger whose one delivery was offered at 5000 by the sender's clock and at 100 by ours.
    fn ledger_with_a_delivery(directory: &tempfile::TempDir) -> Ledger {
        let ledger = Ledger::load(directory.path().join("ledger"), Wall::now()).unwrap();
        ledger.writer().try_record_committed(&[(&name(), version(1, 5000, 100, true))]).unwrap();
        ledger
    }

    #[test]
    fn a_version_is_taken_only_once_it_is_committed_and_gone() {
        let ledger = Ledger::in_memory();
        let first = version(1, 5000, 100, true);
        ledger.writer().record_intent(&[(&name(), first)]).unwrap();
        assert_eq!(ledger.check_version(&name(), first, Absent), VersionCheck::Wanted);
        ledger.writer().try_record_committed(&[(&name(), first)]).unwrap();
        assert_eq!(ledger.check_version(&name(), first, Absent), VersionCheck::Taken);
        assert_eq!(ledger.check_version(&name(), first, Present), VersionCheck::Wanted);
    }

    #[test]
    fn unsigned_versions_are_ordered_by_our_clock_and_signed_ones_by_the_senders() {
        let ledger = ledger_with_a_delivery(&tempfile::tempdir().unwrap());
        let check_version = |version| ledger.check_version(&name(), version, Present);
        assert_eq!(check_version(version(2, 1, 200, false)), VersionCheck::Wanted);
        assert_eq!(check_version(version(2, 9000, 50, false)), OLDER);
        let times = SignedTimes { offered: Wall(1), delivered: Wall(5000) };
        assert_eq!(check_version(version(2, 1, 200, true)), VersionCheck::Superseded(Some(times)));
        assert_eq!(check_version(version(2, 9000, 50, true)), VersionCheck::Wanted);
    }

    #[test]
    fn after_a_restart_an_unsigned_version_is_older_only_if_both_clocks_say_so() {
        let directory = tempfile::tempdir().unwrap();
        drop(ledger_with_a_delivery(&directory));
        let ledger = Ledger::load(directory.path().join("ledger"), Wall::now()).unwrap();
        let check_version = |version| ledger.check_version(&name(), version, Present);
        assert_eq!(check_version(version(2, 1, 50, false)), OLDER);
        assert_eq!(check_version(version(2, 9000, 50, false)), VersionCheck::Wanted);
        assert_eq!(check_version(version(2, 1, 200, false)), VersionCheck::Wanted);
    }

    #[test]
    fn a_clock_that_has_started_anew_orders_nothing_even_once_it_has_caught_up() {
        let directory = tempfile::tempdir().unwrap();
        drop(ledger_with_a_delivery(&directory));
        for now in [Wall(150), Wall::now()] {
            let ledger = Ledger::load(directory.path().join("ledger"), now).unwrap();
            let check_version = |version| ledger.check_version(&name(), version, Present);
            assert_eq!(check_version(version(2, 1, 50, false)), VersionCheck::Wanted);
            assert_ne!(check_version(version(2, 1, 50, true)), VersionCheck::Wanted);
        }
    }

    #[test]
    fn the_ledger_answers_while_another_thread_waits_for_the_disk() {
        let ledger = ledger_with_a_delivery(&tempfile::tempdir().unwrap());
        let _writer = ledger.writer();
        assert_eq!(ledger.check_version(&name(), version(2, 9000, 50, false), Present), OLDER);
        assert!(ledger.is_committed(&name()));
    }

    #[test]
    fn after_a_failed_write_the_whole_file_is_written_anew() {
        let parent = tempfile::tempdir().unwrap();
        let path = parent.path().join("state/ledger");
        let ledger = Ledger::load(path.clone(), Wall::now()).unwrap();
        let error = ledger.writer().record_intent(&[(&name(), version(1, 5000, 100, true))]);
        assert!(error.unwrap_err().to_string().contains("state/ledger"));

        std::fs::create_dir(path.parent().unwrap()).unwrap();
        let other = Name::new(b"b").unwrap();
        ledger.writer().record_intent(&[(&other, version(1, 6000, 100, true))]).unwrap();
        let ledger = Ledger::load(path, Wall::now()).unwrap();
        assert_ne!(
            ledger.check_version(&name(), version(2, 1, 200, true), Present),
            VersionCheck::Wanted
        );
    }
}
