//! What the ledger knows of each name, and the rule that orders versions.

use std::collections::HashMap;

use crate::auth::{PublicKey, Trust};
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::proto::receiver::{SignedTimes, Version, VersionCheck};
use crate::sink::out::output::Presence;
use crate::wire::{Name, Tsi};

/// This bounds the ledger's memory. Beyond it, the names that were delivered longest ago go.
const MAX_NAMES: usize = 400_000;
/// Finding the oldest names means going through all of them, so many go at once.
const FORGOTTEN_AT_ONCE: usize = MAX_NAMES / 4;

/// The row under this key stands for the newest signed version that has been forgotten.
const FORGOTTEN: Tag = Tag([0; 16]);

/// A row is written before the rename and again after it. So a crash between the two neither lets an
/// older version in nor passes the file off as delivered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Intended,
    Committed,
}

/// What is known of one name.
#[derive(Clone, Copy)]
pub(crate) struct Row {
    /// This is a hash of the name.
    pub(crate) key: Tag,
    pub(crate) version: Version,
    pub(crate) stage: Stage,
    /// Whether this run has made the row, so that our clock is known not to have gone back since.
    pub(crate) is_of_this_run: bool,
    /// Whether the file is to be fetched again if it is gone.
    pub(crate) is_restorable: bool,
}

impl Row {
    pub(crate) fn new(name: &Name, version: Version, stage: Stage) -> Self {
        Self { key: name.key(), version, stage, is_of_this_run: true, is_restorable: false }
    }

    /// Whether the row's version is known to be newer than an unsigned one.
    fn is_newer_than(&self, version: Version) -> bool {
        let is_newer_for_sender = self.version.offered > version.offered;
        let is_newer_for_us = self.version.local > version.local;
        if self.has_session_of(version) {
            is_newer_for_sender
        } else if self.is_of_this_run {
            is_newer_for_us
        } else {
            // Our clock may have been set back, or have stood still, between the two runs.
            is_newer_for_us && is_newer_for_sender
        }
    }

    fn has_session_of(&self, version: Version) -> bool {
        self.version.tsi.is_some() && self.version.tsi == version.tsi
    }
}

/// Two of these for one name differ if it has been delivered to between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Latest {
    Unknown,
    Known { tsi: Option<Tsi>, offered: Wall },
}

#[derive(Default)]
pub(crate) struct Rows {
    by_key: HashMap<Tag, Row>,
    trust: Option<Trust>,
}

impl Rows {
    pub(crate) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Row> {
        self.by_key.values()
    }

    pub(crate) fn check_version(
        &self,
        name: &Name,
        version: Version,
        presence: Presence,
    ) -> VersionCheck {
        let mut row = self.by_key.get(&name.key());
        if row.is_none() && presence == Presence::Present {
            // What has the name may be a delivery that has been forgotten.
            row = self.by_key.get(&FORGOTTEN);
        }
        let Some(row) = row else { return VersionCheck::Wanted };
        let known = row.version;

        // What a revoked key has signed holds back no other version.
        let is_vouched_for = known.signer.is_some_and(|key| self.trusts(key));
        if version.signer.is_some() && is_vouched_for && known.offered > version.offered {
            let times = SignedTimes { offered: version.offered, delivered: known.offered };
            return VersionCheck::Superseded(Some(times));
        }
        if version.signer.is_none() && row.is_newer_than(version) {
            return VersionCheck::Superseded(None);
        }
        let is_same_version = row.has_session_of(version) && known.offered == version.offered;
        if is_same_version
            && !row.is_restorable
            && row.stage == Stage::Committed
            && presence == Presence::Absent
        {
            VersionCheck::Taken
        } else {
            VersionCheck::Wanted
        }
    }

    /// With `restores`, what has been delivered so far is wanted again if it is gone.
    pub(crate) fn reconfigure(&mut self, trust: Option<Trust>, restores: bool) {
        self.trust = trust;
        self.by_key.values_mut().for_each(|row| row.is_restorable = restores);
    }

    fn trusts(&self, key: PublicKey) -> bool {
        self.trust.as_ref().is_none_or(|trust| trust.includes(key))
    }

    pub(crate) fn may_know(&self, name: &Name) -> bool {
        self.by_key.contains_key(&FORGOTTEN) || self.by_key.contains_key(&name.key())
    }

    pub(crate) fn is_committed(&self, name: &Name) -> bool {
        self.by_key.get(&name.key()).is_some_and(|row| row.stage == Stage::Committed)
    }

    pub(crate) fn latest(&self, name: &Name) -> Latest {
        match self.by_key.get(&name.key()) {
            Some(row) => Latest::Known { tsi: row.version.tsi, offered: row.version.offered },
            None => Latest::Unknown,
        }
    }

    pub(crate) fn extend(&mut self, rows: &[Row]) {
        for &row in rows {
            self.by_key.insert(row.key, row);
            if self.by_key.len() > MAX_NAMES {
                self.forget_oldest();
            }
        }
    }

    /// Makes every row older than any version to come, as far as our own clock decides.
    pub(crate) fn forget_local_times(&mut self) {
        for row in self.by_key.values_mut() {
            row.version.local = Wall(0);
        }
    }

    fn forget_oldest(&mut self) {
        let mut by_age: Vec<(Wall, Tag)> =
            self.iter().map(|row| (row.version.local, row.key)).collect();
        let (oldest, _, _) = by_age.select_nth_unstable(FORGOTTEN_AT_ONCE);
        let mut newest_signed = None;
        for key in oldest.iter().map(|(_, key)| key).chain([&FORGOTTEN]) {
            if let Some(row) = self.by_key.remove(key)
                && row.version.signer.is_some_and(|key| self.trusts(key))
            {
                newest_signed = newest_signed.max(Some(row.version.offered));
            }
        }
        if let Some(offered) = newest_signed {
            let version =
                Version { tsi: None, offered, local: Wall(0), signer: Some(PublicKey::UNKNOWN) };
            let row = Row {
                key: FORGOTTEN,
                version,
                stage: Stage::Intended,
                is_of_this_run: false,
                is_restorable: false,
            };
            self.by_key.insert(FORGOTTEN, row);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgotten_name_still_cannot_be_rolled_back() {
        let mut rows = Rows::default();
        let name = |n: u64| Name::new(n.to_string().as_bytes()).unwrap();
        let version = |tsi, time| Version {
            tsi: Some(Tsi(tsi)),
            offered: Wall(time),
            local: Wall(time),
            signer: Some(PublicKey([1; 32])),
        };
        for n in 1..=MAX_NAMES as u64 + 1 {
            rows.extend(&[Row::new(&name(n), version(1, n), Stage::Committed)]);
        }
        assert!(rows.len() < MAX_NAMES && !rows.is_committed(&name(10)));
        let check_version =
            |time| rows.check_version(&name(10), version(2, time), Presence::Present);
        assert!(matches!(check_version(9), VersionCheck::Superseded(_)));
        assert_eq!(check_version(900_000), VersionCheck::Wanted);
    }
}
