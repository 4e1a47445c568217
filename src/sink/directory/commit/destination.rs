//! The parts of the store that a delivery borrows.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::sync::{Mutex, Once};

use crate::base::digest::{Digest, Tag};
use crate::base::time::Wall;
use crate::proto::receiver::{Failure, Version, VersionCheck};
use crate::sink::audit::{Arrival, Audit};
use crate::sink::directory::bundle_lists::BundleLists;
use crate::sink::directory::completion::CompletionRecord;
use crate::sink::directory::digests::Digests;
use crate::sink::directory::ledger::Ledger;
use crate::sink::directory::pending::Pending;
use crate::sink::directory::powers::Powers;
use crate::sink::directory::tree_records::TreeRecords;
use crate::sink::out::directory::Directory;
use crate::sink::out::output::{OutputDirectory, Parents, Presence, has_digest};
use crate::wire::bundle::Summary;
use crate::wire::{Attributes, Name, Patterns};

#[derive(Clone, Copy)]
pub(crate) struct Destination<'a> {
    pub(crate) output: &'a OutputDirectory,
    /// Whether the delivery is of a manifest, so that the digests of its files are worth keeping.
    pub(crate) is_listed: bool,
    /// Whether its sender has numbered its files.
    pub(crate) is_recorded: bool,
    pub(crate) audit: Option<&'a Audit>,
    pub(crate) digests: &'a Digests,
    pub(crate) trees: &'a TreeRecords,
    pub(crate) excludes: &'a Patterns,
    pub(crate) powers: Powers,
    pub(crate) ledger: &'a Ledger,
    pub(crate) bundle_lists: &'a BundleLists,
    pub(crate) pending: &'a Pending,
    pub(crate) completion: &'a CompletionRecord,
    /// These downloads have got their names, and the sync after that has failed. A second sync would
    /// prove nothing, so they are put in place anew, whatever is there.
    pub(crate) unsynced: &'a Mutex<HashSet<Tag>>,
    /// The largest file, also once it is unpacked or its encoding is removed.
    pub(crate) max_size: u64,
    pub(crate) reads_back: bool,
    /// The user is told once that reading back proves nothing below the output directory.
    pub(crate) read_back_warning: &'a Once,
}

impl Destination<'_> {
    /// Whether a manifest decides what is there. Its last pass then sets the attributes of all that
    /// stays in place.
    pub(crate) fn is_exact(&self) -> bool {
        self.is_listed && self.powers.are_any()
    }

    /// Whether `output` has the releases that are being built, whose files are not delivered until
    /// the switch.
    pub(crate) fn is_release(&self) -> bool {
        self.is_listed && self.powers.kept_releases.is_some()
    }

    pub(crate) fn check_version(
        &self,
        name: &Name,
        version: Version,
        presence: Presence,
    ) -> VersionCheck {
        if !self.is_listed
            && let Some(times) = self.trees.supersession(name, version)
        {
            return VersionCheck::Superseded(Some(times));
        }
        match self.ledger.check_version(name, version, presence) {
            VersionCheck::Taken if self.is_exact() => VersionCheck::Wanted,
            version_check => version_check,
        }
    }

    /// Fails if the name is in a live release, which only a whole new release may change.
    pub(crate) fn check_release(&self, name: &Name) -> Result<(), Failure> {
        if !self.is_listed && self.powers.kept_releases.is_some() && self.trees.covers(name) {
            return Err(Failure::refused(
                "it is in a release, which --atomic changes only as a whole; send the tree as a path, with a current sender",
            ));
        }
        Ok(())
    }

    /// Gives the file its mode and time if it is in place with this content, and returns whether it is.
    pub(crate) fn keep(
        &self,
        name: &Name,
        content: Summary,
        attributes: Option<Attributes>,
    ) -> io::Result<bool> {
        let mut parents = Parents::new(self.output);
        let Some((directory, found)) = parents.find(name) else { return Ok(false) };
        let Some(file) = directory.open_file(name.leaf(), content.size) else { return Ok(false) };
        let is_same = if self.is_listed {
            self.digests.matches(directory, name, &found, content)
        } else {
            has_digest(&file, content.size, content.sha256)
        };
        if is_same && let Some(attributes) = attributes {
            self.apply_to_file(directory, name, &file, attributes)?;
        }
        Ok(is_same)
    }

    /// Gives a file that is in place its mode and time, without losing what is known of its digest.
    pub(crate) fn apply_to_file(
        &self,
        directory: &Directory,
        name: &Name,
        file: &File,
        attributes: Attributes,
    ) -> io::Result<()> {
        let apply = || self.output.apply_to_file(file, attributes);
        if self.is_listed {
            self.digests.keep_through(directory, name, attributes.mtime, apply)
        } else {
            apply()
        }
    }

    /// Tells the audit of files that are in place now.
    pub(crate) fn note_arrivals<'n>(
        &self,
        files: impl Iterator<Item = (&'n Name, Summary, Version)>,
    ) {
        let arrival = |(name, content, version): (&Name, Summary, Version)| Arrival {
            name: name.clone(),
            size: content.size,
            sha256: content.sha256,
            offered: version.offered,
            time: Wall::now(),
            signer: version.signer,
        };
        if let Some(audit) = self.audit.filter(|_| !self.is_release()) {
            audit.note_arrivals(files.map(arrival), self.is_recorded);
        }
    }

    pub(crate) fn remember(&self, directory: &Directory, name: &Name, sha256: Digest) {
        if self.is_listed {
            self.digests.remember(directory, name, sha256);
        }
    }
}
