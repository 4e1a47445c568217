//! Giving files that are verified and synced their names. A lone file is a batch of one.
//!
//! 1. The ledger says which are wanted, and records the intent.
//! 2. Their receipt goes into the queue of pending files.
//! 3. Each gets its name, in one step.
//! 4. The ledger records that, and their directories are synced.

pub(crate) mod bundle_delivery;
mod destination;
pub(crate) mod file_delivery;
mod inheritance;
mod mover;
mod occupant;
pub(crate) mod staging;
pub(crate) mod up_to_date;

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

pub(crate) use destination::Destination;
use inheritance::Inheritance;
use mover::Mover;
pub(crate) use occupant::Occupants;
use staging::{Content, Staged};

use super::pending::Unsettled;
use crate::base::digest::Tag;
use crate::base::lock;
use crate::proto::receiver::{CommitResult, Failure, VersionCheck};
use crate::sink::commit_result::{Delivery, FileResult};
use crate::sink::out::directory::Directory;
use crate::sink::out::output::{OutputDirectory, Presence};
use crate::sink::{Committed, FailedMember};
use crate::wire::Name;
use crate::wire::bundle::Kind;

/// Something that is to be put in place, with what the ledger said of it before anything was.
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

    /// Whether it is not there yet, apart from its mode and time.
    fn changes(&self, output: &OutputDirectory) -> bool {
        let name = self.name();
        match &self.staged.member.kind {
            Kind::File => !self.is_present,
            Kind::Directory => output.open_directory(name.as_path()).is_err(),
            Kind::Link(target) => {
                !output.parent_of(name).is_some_and(|parent| parent.is_link_to(name.leaf(), target))
            }
        }
    }

    /// Whether both are renamed into the same directory.
    fn is_sibling_of(&self, other: &Self) -> bool {
        !self.is_directory()
            && !other.is_directory()
            && self.name().parents() == other.name().parents()
    }
}

pub(crate) struct Commit<'a> {
    destination: Destination<'a>,
    /// The key and the directory of the download.
    key: Tag,
    download: &'a Path,
    /// What the staged files have taken from that directory.
    inheritance: Inheritance,
    occupants: Occupants<'a>,
    changed_directories: BTreeSet<&'a Path>,
    results: Vec<FileResult>,
    failures: Vec<FailedMember>,
}

impl<'a> Commit<'a> {
    pub(crate) fn new(
        destination: Destination<'a>,
        key: Tag,
        download: &'a Path,
    ) -> Result<Self, Failure> {
        Ok(Self {
            destination,
            key,
            download,
            inheritance: Inheritance::of(&Directory::root(download)?)?,
            occupants: Occupants::new(destination.output),
            changed_directories: BTreeSet::new(),
            results: Vec::new(),
            failures: Vec::new(),
        })
    }

    /// `file_name` is the name of the file or the bundle, for a failure that concerns all of it.
    pub(crate) fn run(
        mut self,
        file_name: &Name,
        staged: &'a [Staged],
    ) -> Result<Delivery, Failure> {
        let Destination { output, ledger, pending, unsynced, .. } = self.destination;
        let is_live = !self.destination.is_release();
        let draft = pending.draft(
            self.download,
            staged.iter().filter(|_| is_live).filter_map(Staged::as_delivered),
        )?;

        let mut writer = ledger.writer();
        let wanted = self.check_version(staged);
        let mut replaced =
            wanted.iter().filter(|file| is_live && !file.is_present).map(Wanted::name);
        if let Some(command) = replaced.find_map(|name| pending.command_for(name)) {
            return Ok(Delivery::Postponed(command));
        }
        let versions: Vec<_> =
            wanted.iter().map(|file| (file.name(), file.staged.version)).collect();
        writer.record_intent(&versions)?;
        let is_change = is_live && wanted.iter().any(|file| file.changes(output));
        let _change = is_change.then(|| self.destination.completion.begin_change()).transpose()?;
        let receipt = pending.enqueue(draft)?;
        let mut committed = Vec::new();
        let mut arrived = Vec::new();
        for group in wanted.chunk_by(Wanted::is_sibling_of) {
            for (file, result) in group.iter().zip(self.commit_group(group)) {
                match result {
                    Ok(commit_result) => {
                        self.note_commit_result(file.staged, commit_result);
                        committed.push((file.name(), file.staged.version));
                        arrived.extend(
                            file.staged
                                .summary()
                                .map(|content| (file.name(), content, file.staged.version)),
                        );
                    }
                    Err(failure) => self.failures.push(FailedMember::new(file.name(), failure)),
                }
            }
        }
        writer.record_committed(&committed);
        drop(writer);

        // The files have their names now, and nothing that fails after this undoes that.
        match output.sync_directories(&self.changed_directories) {
            Ok(()) => drop(lock(unsynced).remove(&self.key)),
            Err(error) => {
                lock(unsynced).insert(self.key);
                self.failures.push(FailedMember::new(file_name, Failure::unsynced(&error)));
            }
        }
        self.destination.note_arrivals(arrived.into_iter());
        self.settle(receipt, staged);
        Ok(Delivery::Done(Committed {
            results: self.results,
            failures: self.failures,
            ..Committed::default()
        }))
    }

    /// Returns what is wanted, and notes why the rest is not.
    fn check_version(&mut self, all: &'a [Staged]) -> Vec<Wanted<'a>> {
        let Destination { output, ledger, unsynced, .. } = self.destination;
        let trusts_what_is_in_place = !lock(unsynced).contains(&self.key);
        let mut wanted = Vec::new();
        for staged in all {
            let name = &staged.member.name;
            if let Err(failure) = self.destination.check_release(name) {
                self.failures.push(FailedMember::new(name, failure));
                continue;
            }
            // The disk is looked at only where the ledger knows the name, or has forgotten some.
            let presence =
                if ledger.may_know(name) { output.presence(name) } else { Presence::Absent };
            let version_check = self.destination.check_version(name, staged.version, presence);
            let found_in_place = staged.content.as_ref().and_then(|content| content.found_in_place);
            let is_in_place = found_in_place == Some(ledger.latest(name));
            if let Some(commit_result) = CommitResult::instead(version_check) {
                // A newer version may have the very same bytes.
                self.note_commit_result(
                    staged,
                    if is_in_place { CommitResult::Present } else { commit_result },
                );
                continue;
            }
            wanted.push(Wanted {
                staged,
                is_present: trusts_what_is_in_place && is_in_place,
                was_delivered: ledger.is_committed(name),
                is_repeat: self.destination.check_version(name, staged.version, Presence::Absent)
                    == VersionCheck::Taken,
            });
        }
        wanted
    }

    /// Takes one directory, or files and links that are siblings. Returns a result for each.
    fn commit_group(&mut self, group: &[Wanted<'a>]) -> Vec<Result<CommitResult, Failure>> {
        let results = match group {
            [directory] if directory.is_directory() => self.commit_directory(directory.staged),
            siblings => self.commit_siblings(siblings),
        };
        results.unwrap_or_else(|failure| vec![Err(failure); group.len()])
    }

    fn commit_directory(
        &mut self,
        staged: &'a Staged,
    ) -> Result<Vec<Result<CommitResult, Failure>>, Failure> {
        let directory = self.open_for_change(staged.member.name.as_path())?;
        self.destination.output.apply_to_directory(&directory, staged.member.attributes)?;
        Ok(vec![Ok(CommitResult::Present)])
    }

    fn commit_siblings(
        &mut self,
        siblings: &[Wanted<'a>],
    ) -> Result<Vec<Result<CommitResult, Failure>>, Failure> {
        let path = siblings[0].name().parents();
        let directory = self.open_for_change(path)?;
        let needed = self.inheritance.move_to(Inheritance::of(&directory)?);
        Ok(directory.change(|| {
            let mut mover = Mover::new(self.destination, &directory, path, self.key);
            let new_files = siblings.iter().filter(|file| !file.is_present);
            mover.prepare(new_files.map(|file| file.staged).collect(), needed);
            siblings.iter().map(|file| self.commit_file(&directory, &mut mover, file)).collect()
        }))
    }

    /// Opens a directory, which is made if need be, and notes what has to be synced for it.
    fn open_for_change(&mut self, path: &'a Path) -> Result<Directory, Failure> {
        let output = self.destination.output;
        let directory = match output.open_directory(path) {
            Ok(directory) => directory,
            Err(_) => {
                let directory = output.create_directory(path)?;
                // A new directory's own name lasts only once the directory above it is synced.
                self.changed_directories.extend(path.ancestors());
                directory
            }
        };
        self.changed_directories.insert(path);
        Ok(directory)
    }

    /// Puts a file or a link in place.
    fn commit_file<'m>(
        &mut self,
        directory: &Directory,
        mover: &mut Mover<'m>,
        wanted: &Wanted<'m>,
    ) -> Result<CommitResult, Failure> {
        let Staged { member, content, .. } = wanted.staged;
        let leaf = member.name.leaf();
        // A tree may itself hold a link to a device, and sending it again changes nothing.
        if let Kind::Link(target) = &member.kind
            && directory.is_link_to(leaf, target)
            && directory.special_kind(leaf).is_some()
        {
            return Ok(CommitResult::Present);
        }
        self.occupants.check(directory, &member.name, wanted.was_delivered)?;
        if wanted.is_present
            && let Some(content) = content
            && let Some(file) = directory.open_file(leaf, content.size)
        {
            if !self.destination.is_exact() {
                self.destination.apply_to_file(
                    directory,
                    &member.name,
                    &file,
                    member.attributes,
                )?;
            }
            return Ok(CommitResult::Present);
        }
        // Its consumer may have taken it just now, after the ledger was consulted.
        if wanted.is_repeat && !directory.has(leaf) {
            return Ok(CommitResult::Taken);
        }
        mover.put_in_place(wanted.staged)?;
        Ok(match *content {
            Some(Content { size, sha256, check, .. }) => {
                self.destination.remember(directory, &member.name, sha256);
                CommitResult::Delivered { size, sha256, check }
            }
            None => CommitResult::Present,
        })
    }

    /// Leaves in the receipt just the files that were delivered.
    fn settle(&self, receipt: Unsettled<'_>, all: &[Staged]) {
        // A bundle can hold a name twice, so the digest is needed to tell which was delivered.
        let mut delivered = HashSet::new();
        for result in &self.results {
            if let CommitResult::Delivered { sha256, .. } = result.commit_result {
                delivered.insert((&result.name, sha256.0));
            }
        }
        let mut got_its_name = Vec::new();
        for staged in all {
            if let Some(content) = &staged.content {
                got_its_name.push(delivered.contains(&(&staged.member.name, content.sha256.0)));
            }
        }
        receipt.settle(|index| got_its_name.get(index) == Some(&true));
    }

    /// The user hears only of files, and not of links and directories.
    fn note_commit_result(&mut self, staged: &Staged, commit_result: CommitResult) {
        if staged.member.kind == Kind::File {
            self.results.push(FileResult { name: staged.member.name.clone(), commit_result });
        }
    }
}
