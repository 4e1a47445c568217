//! The ledger on disk. It is a [`log`] with these records, of which the last for each name counts:
//!
//! ```text
//! hash of the name (16), TSI (8), offered by the sender's clock (8) and by ours (8), flags (1), signer (32)
//! ```
//!
//! Version 1 lacks the signer, and is rewritten when it is loaded.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;
use std::{fs, io};

use super::rows::{Row, Rows, Stage};
use crate::auth::PublicKey;
use crate::base::digest::Tag;
use crate::base::text::{self, Printable};
use crate::base::time::Wall;
use crate::base::{Fields, lock};
use crate::proto::receiver::Version;
use crate::sink::log;
use crate::sink::log::{Durability, Format};
use crate::sink::out::directory::Directory;
use crate::sink::out::open_error::OpenError;
use crate::wire::Tsi;

const RECORD_LENGTH: usize = 73;
const LEDGER: Format<RECORD_LENGTH> = Format { magic: *b"RQLD", version: 2 };
const LEDGER_1: Format<41> = Format { magic: LEDGER.magic, version: 1 };

const FLAG_HAS_TSI: u8 = 1;
const FLAG_SIGNED: u8 = 2;
const FLAG_COMMITTED: u8 = 4;

/// The file is rewritten once it has this many records for each name, of which a delivery adds two.
const MAX_RECORDS_PER_NAME: usize = 4;
/// It may have this many more, so that a short ledger is not rewritten all the time.
const SPARE_RECORDS: usize = 10_000;

/// FAT rounds a file's time by up to this much, so a time that is no further ahead proves nothing.
const TIME_RESOLUTION: Duration = Duration::from_secs(2);

pub(crate) struct LedgerFile {
    path: PathBuf,
    /// How many records the file has, outdated ones included.
    records: usize,
    /// After a failed write or sync, the disk may lack any record, and a later sync would not say so.
    needs_rewrite: bool,
    /// Whether this run has made sure that the file's name outlasts a power cut.
    is_name_synced: bool,
}

impl LedgerFile {
    pub(crate) fn load(path: PathBuf, now: Wall) -> Result<(Self, Rows), OpenError> {
        let mut rows = Rows::default();
        let mut records = 0;
        let mut is_damaged = false;
        let mut visit = |record: Option<&[u8]>| {
            records += 1;
            match record.and_then(parse) {
                Some(row) => rows.extend(&[row]),
                None => is_damaged = true,
            }
            ControlFlow::Continue(())
        };
        let mut result =
            LEDGER.read(&path, |record| visit(record.as_ref().map(|bytes| &bytes[..])));
        let is_version_1 = matches!(result, Err(log::Error::Version(1)));
        if is_version_1 {
            result = LEDGER_1.read(&path, |record| visit(record.as_ref().map(|bytes| &bytes[..])));
        }
        match result {
            Ok(()) => {}
            Err(log::Error::Version(version)) => return Err(OpenError::Version(path, version)),
            Err(log::Error::Io(error)) => return Err(OpenError::Io(path, error)),
        }
        if is_damaged {
            let path = Printable::path(&path);
            tracing::warn!("{path} is damaged; files that it no longer lists may be fetched again");
        }

        let mut file = Self {
            path,
            records,
            needs_rewrite: is_damaged || is_version_1,
            is_name_synced: false,
        };
        if file.last_known_time(&rows) > now.plus(TIME_RESOLUTION) {
            // Our clock has been set back, or starts anew at each boot.
            rows.forget_local_times();
            file.needs_rewrite = true;
        }
        if file.needs_rewrite {
            // If this fails, the next delivery tries again and reports it.
            let _ = file.rewrite(rows.iter().map(to_bytes).collect());
        }
        Ok((file, rows))
    }

    /// The latest time that our clock is known to have shown.
    fn last_known_time(&self, rows: &Rows) -> Wall {
        let written = self.path.metadata().and_then(|metadata| metadata.modified());
        let written = written.map_or(Wall(0), Wall::of);
        rows.iter().map(|row| row.version.local).fold(written, Wall::max)
    }

    /// Stores the `new` rows, which are among `all` already.
    pub(crate) fn append(&mut self, new: &[Row], all: &Mutex<Rows>) -> io::Result<()> {
        // The lock is let go before anything is written.
        let all_records = || lock(all).iter().map(to_bytes).collect();
        let result =
            if self.needs_rewrite { self.rewrite(all_records()) } else { self.try_append(new) };
        self.needs_rewrite = result.is_err();

        let names = lock(all).len();
        if result.is_ok() && self.records > MAX_RECORDS_PER_NAME * names + SPARE_RECORDS {
            // With no room for the copy, the file just stays long.
            let _ = self.rewrite(all_records());
        }
        result.map_err(|error| text::io_error("write", &self.path, error))
    }

    fn try_append(&mut self, rows: &[Row]) -> io::Result<()> {
        // Only a signed version guards against a replay, so only that is worth waiting for the disk.
        let must_sync =
            rows.iter().any(|row| row.stage == Stage::Intended && row.version.signer.is_some());
        let durability = if must_sync { Durability::Synced } else { Durability::Cached };
        self.records += rows.len();
        LEDGER.append(&self.path, rows.iter().map(to_bytes), durability)?;
        if must_sync { self.sync_name() } else { Ok(()) }
    }

    /// Replaces the file by one with just these records.
    fn rewrite(&mut self, records: Vec<[u8; RECORD_LENGTH]>) -> io::Result<()> {
        self.records = records.len();
        let fresh = self.path.with_extension("new");
        // A crash may have left an earlier copy.
        let _ = fs::remove_file(&fresh);
        LEDGER.append(&fresh, records, Durability::Synced)?;
        fs::rename(fresh, &self.path)?;
        self.is_name_synced = false;
        self.sync_name()?;
        self.needs_rewrite = false;
        Ok(())
    }

    fn sync_name(&mut self) -> io::Result<()> {
        if let Some(directory) = self.path.parent().filter(|_| !self.is_name_synced) {
            Directory::root(directory)?.sync()?;
        }
        self.is_name_synced = true;
        Ok(())
    }
}

fn to_bytes(row: &Row) -> [u8; RECORD_LENGTH] {
    let Row { key, version, stage, .. } = row;
    let mut flags = 0;
    if version.tsi.is_some() {
        flags |= FLAG_HAS_TSI;
    }
    if version.signer.is_some() {
        flags |= FLAG_SIGNED;
    }
    if *stage == Stage::Committed {
        flags |= FLAG_COMMITTED;
    }
    let tsi = version.tsi.unwrap_or(Tsi(0));
    log::record(&[
        &key.0,
        &tsi.0.to_be_bytes(),
        &version.offered.0.to_be_bytes(),
        &version.local.0.to_be_bytes(),
        &[flags],
        &version.signer.unwrap_or(PublicKey::UNKNOWN).0,
    ])
}

fn parse(bytes: &[u8]) -> Option<Row> {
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
        signer: (flags & FLAG_SIGNED != 0)
            .then(|| fields.array().map_or(PublicKey::UNKNOWN, PublicKey)),
    };
    let stage = if flags & FLAG_COMMITTED != 0 { Stage::Committed } else { Stage::Intended };
    Some(Row { key, version, stage, is_of_this_run: false, is_restorable: false })
}
