//! Delivering a bundle's members.
//!
//! They are staged beside the download, synced together, and only then renamed.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::path::Path;

use super::destination::Destination;
use super::failure::Failure;
use super::ledger::Ledger;
use super::occupant::Occupants;
use super::pending::{Draft, Unsettled};
use super::placement::{Check, Delivery, Placed, Placement};
use super::staging::{Content, StageError, Staged, Staging};
use super::tree::Directory;
use super::version::{Presence, Verdict, Version};
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::base::{linux, lock};
use crate::wire::Name;
use crate::wire::bundle::{self, Kind};
use crate::wire::fdt::FileInfo;

/// Reads of this size make the system calls cheap beside the unpacking.
const READ_BUFFER: usize = 64 << 10;

/// A member that is to be put in place, with what the ledger said of it before any was.
struct Wanted<'a> {
    staged: &'a Staged,
    /// Whether the same content was found in place, and has not been replaced since.
    is_present: bool,
    /// Whether any version has been delivered to exactly this name.
    was_delivered: bool,
    /// Whether this very version has been delivered before.
    is_repeat: bool,
}

impl<'a> Wanted<'a> {
    fn name(&self) -> &'a Name {
        &self.staged.member.name
    }

    fn is_directory(&self) -> bool {
        self.staged.member.kind == Kind::Directory
    }

    /// Whether both are renamed into the same directory.
    fn is_sibling_of(&self, other: &Self) -> bool {
        !self.is_directory()
            && !other.is_directory()
            && self.name().parents() == other.name().parents()
    }
}

pub(super) struct BundleDelivery<'a> {
    destination: Destination<'a>,
    /// The download's directory.
    download: &'a Path,
    bundle: &'a FileInfo,
    version: Version,
    occupants: Occupants<'a>,
    /// What has become of the files among the members.
    placed: Vec<Placed>,
    failures: Vec<(String, Failure)>,
}

impl<'a> BundleDelivery<'a> {
    pub(super) fn new(
        destination: Destination<'a>,
        download: &'a Path,
        bundle: &'a FileInfo,
        version: Version,
    ) -> Self {
        let occupants = Occupants::new(destination.output);
        Self {
            destination,
            download,
            bundle,
            version,
            occupants,
            placed: Vec::new(),
            failures: Vec::new(),
        }
    }

    /// Delivers the members in `data`, the verified content of the download `key`.
    pub(super) fn unpack(mut self, key: Tag, data: &File) -> Result<Delivery, Failure> {
        let Destination { ledger, manifests, pending, .. } = self.destination;
        let staging = self.stage(data)?;
        let members = staging.members();
        let draft =
            pending.draft(self.download, members.iter().filter_map(Staged::as_delivered))?;
        let receipt = self.land(members, draft)?;
        if let Err(error) = linux::files::sync_file_system(data) {
            self.note_failure(&self.bundle.name, Failure::unsynced(&error));
        }
        self.settle(receipt, members);
        if self.failures.is_empty() {
            let summaries = members.iter().map(|staged| (&staged.member, staged.summary()));
            // Without its manifest the bundle is only fetched again, and found to be in place.
            let _ = manifests.write(key, staging.path(), summaries);
            lock(ledger).record_landed(&[(&self.bundle.name, self.version)]);
        }
        Ok(Delivery::Done { placed: self.placed, failures: self.failures })
    }

    fn stage(&mut self, mut data: &File) -> io::Result<Staging<'a>> {
        let mut staging = Staging::create(self.destination, self.download, self.version)?;
        data.rewind()?;
        bundle::read(BufReader::with_capacity(READ_BUFFER, data), |member, content| {
            let member = match member {
                Ok(member) => member,
                Err(refusal) => {
                    self.note_failure(&self.bundle.name, Failure::refused(refusal.to_string()));
                    return Ok(());
                }
            };
            let name = member.name.clone();
            match staging.add(member, content) {
                Ok(()) => {}
                Err(StageError::Member(failure)) => self.note_failure(&name, failure),
                Err(StageError::Bundle(error)) => return Err(error),
            }
            Ok(())
        })?;
        staging.sync(data)?;
        Ok(staging)
    }

    /// Gives the members their names, and holds the ledger meanwhile.
    fn land(&mut self, members: &[Staged], draft: Draft) -> io::Result<Unsettled<'a>> {
        let mut ledger = lock(self.destination.ledger);
        let wanted = self.judge(&ledger, members);
        let versions: Vec<_> =
            wanted.iter().map(|member| (member.name(), member.staged.version)).collect();
        ledger.record_intent(&versions)?;
        let receipt = self.destination.pending.enqueue(draft)?;

        let mut landed = Vec::new();
        for group in wanted.chunk_by(Wanted::is_sibling_of) {
            let results = match group {
                [member] if member.is_directory() => vec![self.land_directory(member)],
                siblings => self.land_siblings(siblings),
            };
            for (member, result) in group.iter().zip(results) {
                match result {
                    Ok(placement) => {
                        self.note_placement(member.staged, placement);
                        landed.push((member.name(), member.staged.version));
                    }
                    Err(failure) => self.note_failure(member.name(), failure),
                }
            }
        }
        ledger.record_landed(&landed);
        Ok(receipt)
    }

    /// Returns the members that are wanted, and notes why the others are not.
    fn judge<'s>(&mut self, ledger: &Ledger, members: &'s [Staged]) -> Vec<Wanted<'s>> {
        let now = Wall::now();
        let mut wanted = Vec::new();
        for staged in members {
            let name = &staged.member.name;
            // The disk is looked at only where the ledger knows the name, or has forgotten some.
            let presence = if ledger.may_know(name) {
                self.destination.output.presence(name)
            } else {
                Presence::Absent
            };
            let verdict = ledger.judge(name, staged.version, presence, now);
            if let Some(placement) = Placement::instead(verdict) {
                self.note_placement(staged, placement);
                continue;
            }
            let found_in_place = staged.content.as_ref().and_then(|content| content.found_in_place);
            let verdict_if_absent = ledger.judge(name, staged.version, Presence::Absent, now);
            wanted.push(Wanted {
                staged,
                is_present: found_in_place == Some(ledger.latest(name)),
                was_delivered: ledger.has_landed(name),
                is_repeat: verdict_if_absent == Verdict::Taken,
            });
        }
        wanted
    }

    fn land_directory(&self, wanted: &Wanted<'_>) -> Result<Placement, Failure> {
        let output = self.destination.output;
        let directory = output.create_directory(wanted.name().as_path())?;
        output.apply_to_directory(&directory, wanted.staged.member.attributes)?;
        Ok(Placement::Present)
    }

    /// Returns a result for each of the siblings, of which there is at least one.
    fn land_siblings(&mut self, siblings: &[Wanted<'_>]) -> Vec<Result<Placement, Failure>> {
        let directory = match self.destination.output.create_directory(siblings[0].name().parents())
        {
            Ok(directory) => directory,
            Err(error) => return vec![Err(error.into()); siblings.len()],
        };
        directory
            .change(|| siblings.iter().map(|member| self.land_member(&directory, member)).collect())
    }

    /// Puts a file or a link in place.
    fn land_member(
        &mut self,
        directory: &Directory,
        wanted: &Wanted<'_>,
    ) -> Result<Placement, Failure> {
        let Staged { member, path, content, .. } = wanted.staged;
        let leaf = member.name.leaf();
        // A tree may itself hold a link to a device, and sending it again changes nothing.
        if let Kind::Link(target) = &member.kind
            && directory.is_link_to(leaf, target)
            && directory.special_kind(leaf).is_some()
        {
            return Ok(Placement::Present);
        }
        self.occupants.check(directory, &member.name, wanted.was_delivered)?;
        if wanted.is_present
            && let Some(content) = content
            && let Some(file) = directory.open_file(leaf, content.size)
        {
            self.destination.output.apply_to_file(&file, member.attributes)?;
            return Ok(Placement::Present);
        }
        // Its consumer may have taken it just now, after the ledger was consulted.
        if wanted.is_repeat && !directory.has(leaf) {
            return Ok(Placement::Taken);
        }
        directory.receive(path, leaf)?;
        Ok(match *content {
            Some(Content { size, sha256, .. }) => {
                Placement::Delivered { size, sha256, check: Check::Sha256 }
            }
            None => Placement::Present,
        })
    }

    /// Leaves in the receipt just the files that were delivered.
    fn settle(&self, receipt: Unsettled<'_>, members: &[Staged]) {
        // A bundle can hold a name twice, so the digest is needed to tell which was delivered.
        let mut delivered = HashSet::new();
        for placed in &self.placed {
            if let Placement::Delivered { sha256, .. } = placed.placement {
                delivered.insert((&placed.name, sha256.0));
            }
        }
        let mut got_its_name = Vec::new();
        for staged in members {
            if let Some(content) = &staged.content {
                got_its_name.push(delivered.contains(&(&staged.member.name, content.sha256.0)));
            }
        }
        receipt.settle(|index| got_its_name.get(index) == Some(&true));
    }

    /// The user hears only of files, and not of links and directories.
    fn note_placement(&mut self, staged: &Staged, placement: Placement) {
        if staged.member.kind == Kind::File {
            self.placed.push(Placed { name: staged.member.name.clone(), placement });
        }
    }

    fn note_failure(&mut self, name: &Name, failure: Failure) {
        self.failures.push((name.to_string(), failure));
    }
}
