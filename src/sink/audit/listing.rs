//! An audit as `rqcast audit` shows it. It is read from the files, whether or not a receiver is running.
#![allow(missing_docs)]

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::Permissions;
use std::io;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::accounts::{self, Account, Accounts};
use super::line::{Arrival, Line, Verdict};
use super::{DIRECTORY, FORMAT, LOG, SENDERS, WRITTEN_OFF, numbers, read_lines};
use crate::auth::PublicKey;
use crate::base::digest::Tag;
use crate::base::text::{self, Printable};
use crate::base::time::Wall;
use crate::sys::{self, PermissionsExt};
use crate::wire::record::Entry;
use crate::wire::{FileName, STATE_DIRECTORY};

/// A sender that has not closed is overdue after this long.
const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Listing {
    pub files: Vec<AuditedFile>,
    pub records: Vec<AuditedRecord>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileState {
    Delivered,
    Missed,
    WrittenOff,
    Sending,
    Sent,
    Replaced,
}

/// One file, or a gap that is known only by its numbers.
pub struct AuditedFile {
    /// A file that has just arrived has neither of these yet.
    pub record: Option<String>,
    pub numbers: Option<RangeInclusive<u64>>,
    pub state: FileState,
    pub file: Option<FileName>,
    pub size: Option<u64>,
    pub sha256: Option<String>,
    pub time: Option<SystemTime>,
    pub signer: Option<String>,
}

pub struct AuditedRecord {
    pub id: String,
    pub sender: IpAddr,
    /// The list is known to be complete for these numbers and these times. The numbers may be none.
    pub numbers: RangeInclusive<u64>,
    pub times: RangeInclusive<SystemTime>,
    pub missed: u64,
    /// The sender is done with so many files whose entries have yet to be heard.
    pub unknown: u64,
    /// The record has so many numbers beyond the end of `numbers`.
    pub later: u64,
    pub last_heard: SystemTime,
    pub is_closed: bool,
    pub is_overdue: bool,
}

impl AuditedFile {
    pub(crate) fn of_entry(
        record: Tag,
        entry: Entry,
        state: FileState,
        time: Wall,
        signer: Option<PublicKey>,
    ) -> Self {
        Self {
            record: Some(record.to_string()),
            numbers: Some(entry.number..=entry.number),
            state,
            file: Some(FileName::file(entry.name)),
            size: Some(entry.size),
            sha256: entry.sha256.map(|digest| digest.to_string()),
            time: Some(time.system_time()),
            signer: signer.map(|key| key.to_string()),
        }
    }

    fn of_arrival(file: Arrival) -> Self {
        Self {
            record: None,
            numbers: None,
            state: FileState::Delivered,
            file: Some(FileName::file(file.name)),
            size: Some(file.size),
            sha256: Some(file.sha256.to_string()),
            time: Some(file.time.system_time()),
            signer: file.signer.map(|key| key.to_string()),
        }
    }

    fn of_gap(record: Tag, numbers: RangeInclusive<u64>, state: FileState) -> Self {
        Self {
            record: Some(record.to_string()),
            numbers: Some(numbers),
            state,
            file: None,
            size: None,
            sha256: None,
            time: None,
            signer: None,
        }
    }
}

/// A listing while its lines are read.
#[derive(Default)]
struct Draft {
    accounts: Accounts,
    files: BTreeMap<(Tag, u64), AuditedFile>,
    gaps: Vec<(Tag, RangeInclusive<u64>)>,
    unnumbered: HashMap<Tag, Arrival>,
}

impl Draft {
    fn add(&mut self, line: Line) {
        let cleared = self.accounts.apply(&line);
        match line {
            Line::Arrived(arrival) if cleared.is_empty() => drop(
                self.unnumbered.insert(accounts::key(&arrival.name, Some(arrival.sha256)), arrival),
            ),
            Line::Arrived(arrival) => {
                for place in cleared {
                    let record = Some(place.0.to_string());
                    self.files.insert(
                        place,
                        AuditedFile {
                            record,
                            numbers: Some(place.1..=place.1),
                            ..AuditedFile::of_arrival(arrival.clone())
                        },
                    );
                }
            }
            Line::Judged(file) => {
                let state = match file.verdict {
                    Verdict::Delivered => FileState::Delivered,
                    Verdict::Missed => FileState::Missed,
                    Verdict::Needless | Verdict::Excused => return,
                };
                if state == FileState::Delivered {
                    self.unnumbered.remove(&accounts::key(&file.entry.name, file.entry.sha256));
                }
                self.files.insert(
                    (file.record, file.entry.number),
                    AuditedFile::of_entry(file.record, file.entry, state, file.time, file.signer),
                );
            }
            Line::Gap { record, numbers, is_excused: false } => self.gaps.push((record, numbers)),
            _ => {}
        }
    }

    fn finish(mut self) -> Listing {
        for (&(record, number), file) in &mut self.files {
            if file.state == FileState::Missed
                && self.accounts.by_record[&record].settled.contains(number)
            {
                file.state = FileState::WrittenOff;
            }
        }
        for (record, numbers) in std::mem::take(&mut self.gaps) {
            let missed = self.accounts.by_record[&record].settled.lacking(numbers.clone());
            let state = if missed.is_empty() { FileState::WrittenOff } else { FileState::Missed };
            for numbers in if missed.is_empty() { vec![numbers] } else { missed } {
                self.files.insert(
                    (record, *numbers.start()),
                    AuditedFile::of_gap(record, numbers, state),
                );
            }
        }
        let records = self
            .accounts
            .by_record
            .iter()
            .filter_map(|(&id, account)| self.summarize(id, account))
            .collect();
        let mut unnumbered: Vec<Arrival> = self.unnumbered.into_values().collect();
        unnumbered.sort_by_key(|arrival| arrival.time);
        Listing {
            files: self
                .files
                .into_values()
                .chain(unnumbered.into_iter().map(AuditedFile::of_arrival))
                .collect(),
            records,
        }
    }

    fn summarize(&self, id: Tag, account: &Account) -> Option<AuditedRecord> {
        let contact = account.contact?;
        let last_known = account
            .judged
            .lacking(1..=u64::MAX - 1)
            .first()
            .map_or(0, |numbers| numbers.start() - 1);
        let started = self.accounts.started.unwrap_or_default().system_time();
        let last_heard = contact.heard.system_time();
        let time_of_last =
            self.files.range((id, 0)..=(id, last_known)).rev().find_map(|(_, file)| file.time);
        let has_all = last_known >= contact.last;
        Some(AuditedRecord {
            id: id.to_string(),
            sender: contact.sender,
            numbers: account.excused + 1..=last_known,
            times: started..=if has_all { last_heard } else { time_of_last.unwrap_or(started) },
            missed: account.missed_count(),
            unknown: account
                .judged
                .lacking(1..=contact.ended)
                .into_iter()
                .flat_map(|numbers| account.settled.lacking(numbers))
                .map(|range| numbers::count(&range))
                .sum(),
            later: contact.last.saturating_sub(last_known),
            last_heard,
            is_closed: contact.is_closed,
            is_overdue: !contact.is_closed
                && account.given_up < contact.heard
                && Wall::now() > contact.heard.plus(MAX_SILENCE),
        })
    }
}

impl Listing {
    /// Reads the audit of the receiver whose directory is `out`.
    pub fn of_receiver(out: &Path) -> io::Result<Self> {
        let directory = out.join(STATE_DIRECTORY).join(DIRECTORY);
        match directory.metadata() {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(io::Error::other(format!(
                    "{}; run this as the receiver's user, or with sudo",
                    text::io_error("read", &directory, error)
                )));
            }
            Err(_) => {
                return Err(io::Error::other(format!(
                    "{} has no audit; give the --out of a receiver that has run",
                    Printable::path(out)
                )));
            }
            Ok(_) => {}
        }
        let mut draft = Draft::default();
        // A receiver writes its verdicts first, so this order never shows a number without its verdict.
        for name in [SENDERS, LOG, WRITTEN_OFF] {
            read_lines(&directory.join(name), |line| draft.add(line))?;
        }
        Ok(draft.finish())
    }

    /// Writes off the missed files that each word stands for: a name, a number, or a record's
    /// identifier, which includes its sender's silence. Fails, and writes off nothing, if a word
    /// stands for none.
    pub fn write_off(&self, out: &Path, words: &[OsString]) -> io::Result<()> {
        let mut lines = Vec::new();
        for word in words {
            for (id, numbers) in self.numbers_meant_by(word)? {
                let Some(record) = Tag::from_hex(&id) else { continue };
                lines.push(Line::WrittenOff { record, numbers, time: Wall::now() }.to_bytes());
            }
        }
        let path = out.join(STATE_DIRECTORY).join(DIRECTORY).join(WRITTEN_OFF);
        let write = || {
            let file = sys::files::open_private_log(&path)?;
            // The operator may be root, and the receiver has to read this. Its directory keeps
            // others out.
            let _ = file.set_permissions(Permissions::from_mode(0o644));
            FORMAT.append(&file, lines)?;
            file.sync_all()
        };
        write().map_err(|error| text::io_error("write", &path, error))
    }

    /// Returns the numbers that a word of `--write-off` stands for, each with its record's identifier.
    fn numbers_meant_by(&self, word: &OsStr) -> io::Result<Vec<(String, RangeInclusive<u64>)>> {
        let text = word.to_string_lossy();
        if let Some(record) = self.records.iter().find(|record| record.id == text) {
            // Number 0 stands for the sender's silence.
            let mut meant = vec![(record.id.clone(), 0..=*record.numbers.end())];
            meant.extend(self.missed_numbers(|file| file.record.as_ref() == Some(&record.id)));
            return Ok(meant);
        }
        let named = self.missed_numbers(|file| {
            file.file.as_ref().is_some_and(|name| name.path() == Path::new(word))
        });
        if !named.is_empty() {
            return Ok(named);
        }
        let mut numbered = self.missed_numbers(|_| true);
        numbered.retain(|(_, numbers)| text.parse().is_ok_and(|number| numbers.contains(&number)));
        let reason = match numbered.len() {
            0 => "is not missed; `rqcast audit` lists what is",
            1 => return Ok(numbered),
            _ => "is missed in several records; give a name",
        };
        let shown = Printable::path(Path::new(word));
        Err(io::Error::new(io::ErrorKind::InvalidInput, format!("{shown} {reason}")))
    }

    /// Returns the record's identifier and the numbers of each missed file that is picked.
    fn missed_numbers(
        &self,
        picks: impl Fn(&AuditedFile) -> bool,
    ) -> Vec<(String, RangeInclusive<u64>)> {
        let missed =
            self.files.iter().filter(|file| file.state == FileState::Missed && picks(file));
        missed.filter_map(|file| file.record.clone().zip(file.numbers.clone())).collect()
    }
}
