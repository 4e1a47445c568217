//! What the lines of an audit add up to, in bounded memory.

use std::collections::{BTreeMap, HashMap};

use super::line::{Contact, Line, Verdict};
use super::numbers::{self, Numbers};
use crate::auth::PublicKey;
use crate::base::digest::{Digest, Tag};
use crate::base::time::Wall;
use crate::wire::Name;

/// So many records are followed. A sender with nowhere to write begins one at each start.
pub(super) const MAX_RECORDS: usize = 1024;

/// So many arrivals wait for their entries, and so many missed files can be cleared by a later one.
const MAX_FILES: usize = 200_000;

/// While the sets of numbers have this many ranges in all, no more entries are taken.
const MAX_RANGES: usize = 400_000;

/// What a file is recognised by.
pub(super) fn key(name: &Name, sha256: Option<Digest>) -> Tag {
    Tag::of(&[name.as_bytes(), sha256.as_ref().map_or(&[], |digest| &digest.0)])
}

#[derive(Clone, Copy)]
pub(super) struct Arrived {
    pub(super) offered: Wall,
    pub(super) time: Wall,
    pub(super) signer: Option<PublicKey>,
}

/// How one record stands.
#[derive(Default)]
pub(crate) struct Account {
    pub(crate) contact: Option<Contact>,
    /// Each of these has a verdict.
    pub(crate) judged: Numbers,
    pub(crate) missed: Numbers,
    /// A later file has cleared these, or the operator has written them off.
    pub(crate) settled: Numbers,
    /// The last number that is excused.
    pub(crate) excused: u64,
    /// The operator has last written off the sender's silence at this time.
    pub(crate) given_up: Wall,
}

impl Account {
    pub(crate) fn missed_count(&self) -> u64 {
        self.missed
            .ranges()
            .flat_map(|range| self.settled.lacking(range))
            .map(|range| numbers::count(&range))
            .sum()
    }
}

#[derive(Default)]
pub(super) struct Accounts {
    pub(super) started: Option<Wall>,
    pub(super) by_record: BTreeMap<Tag, Account>,
    arrived: HashMap<Tag, Arrived>,
    /// The record and the number of each missed file.
    missed: HashMap<Tag, Vec<(Tag, u64)>>,
}

impl Accounts {
    /// Returns the record and the number of each missed file that the line clears.
    pub(super) fn apply(&mut self, line: &Line) -> Vec<(Tag, u64)> {
        match line {
            Line::Started(time) => drop(self.started.get_or_insert(*time)),
            Line::Arrived(file) => {
                let key = key(&file.name, Some(file.sha256));
                if self.arrived.len() >= MAX_FILES {
                    self.forget_older_arrivals();
                }
                let offered = self
                    .arrived
                    .get(&key)
                    .map_or(file.offered, |earlier| earlier.offered.max(file.offered));
                self.arrived.insert(key, Arrived { offered, time: file.time, signer: file.signer });
                let cleared = self.missed.remove(&key).unwrap_or_default();
                for &(record, number) in &cleared {
                    self.account(record).settled.insert(number..=number);
                }
                return cleared;
            }
            Line::Judged(file) => {
                let number = file.entry.number;
                let key = key(&file.entry.name, file.entry.sha256);
                let account = self.account(file.record);
                account.judged.insert(number..=number);
                match file.verdict {
                    Verdict::Missed => {
                        account.missed.insert(number..=number);
                        if self.missed.len() < MAX_FILES {
                            self.missed.entry(key).or_default().push((file.record, number));
                        }
                    }
                    Verdict::Excused => account.excused = account.excused.max(number),
                    // A later arrival of the same content has an entry of its own to come.
                    Verdict::Delivered
                        if self
                            .arrived(key)
                            .is_some_and(|arrived| arrived.offered <= file.entry.offered) =>
                    {
                        self.arrived.remove(&key);
                    }
                    Verdict::Delivered | Verdict::Needless => {}
                }
            }
            Line::Gap { record, numbers, is_excused } => {
                let account = self.account(*record);
                account.judged.insert(numbers.clone());
                if *is_excused {
                    account.excused = account.excused.max(*numbers.end());
                } else {
                    account.missed.insert(numbers.clone());
                }
            }
            Line::WrittenOff { record, numbers, time } => {
                if let Some(account) = self.by_record.get_mut(record) {
                    account.settled.insert(numbers.clone());
                    if numbers.contains(&0) {
                        account.given_up = account.given_up.max(*time);
                    }
                }
            }
            Line::Heard(record, contact) => self.account(*record).contact = Some(*contact),
        }
        Vec::new()
    }

    fn account(&mut self, record: Tag) -> &mut Account {
        self.by_record.entry(record).or_default()
    }

    fn forget_older_arrivals(&mut self) {
        let mut times: Vec<Wall> = self.arrived.values().map(|arrived| arrived.time).collect();
        let (_, &mut median, _) = times.select_nth_unstable(MAX_FILES / 2);
        self.arrived.retain(|_, arrived| arrived.time > median);
    }

    pub(super) fn arrived(&self, key: Tag) -> Option<Arrived> {
        self.arrived.get(&key).copied()
    }

    pub(super) fn is_missed(&self, key: Tag) -> bool {
        self.missed.contains_key(&key)
    }

    /// Whether there is memory for more news of this record.
    pub(super) fn has_room_for(&self, record: Tag) -> bool {
        let ranges = self
            .by_record
            .values()
            .map(|account| account.judged.ranges().len() + account.missed.ranges().len());
        (self.by_record.contains_key(&record) || self.by_record.len() < MAX_RECORDS)
            && ranges.sum::<usize>() < MAX_RANGES
    }

    pub(super) fn missed_count(&self) -> u64 {
        self.by_record.values().map(Account::missed_count).fold(0, u64::saturating_add)
    }
}
