//! The last pass over a manifest, when all its files have been fetched.

use std::fs::{self, Metadata};

use super::delivery::{ManifestDelivery, deletion_event};
use super::planner::is_in_the_way;
use super::preserver::Preserver;
use super::protection::Protection;
use super::releases::Switch;
use super::sweep::{self, Fate, Sweep};
use crate::base::text;
use crate::event::ReceiveEvent;
use crate::proto::receiver::{Failure, FailureKind, VersionCheck};
use crate::sink::directory::commit::staging::MEMBERS;
use crate::sink::directory::tree_records::{RecordWriter, TreeRecord};
use crate::sink::out::output::{Parents, Presence};
use crate::sink::out::state::create_private;
use crate::sink::{Committed, FailedMember};
use crate::sys;
use crate::wire::manifest::{Entry, EntryKind, Manifest};
use crate::wire::report::Reason;
use crate::wire::{Mtime, Name};

pub(super) struct Finisher<'a> {
    delivery: ManifestDelivery<'a>,
    manifest: &'a Manifest,
    /// Only a receiver with powers keeps records of its trees.
    records: Option<RecordWriter<'a>>,
    committed: Committed,
}

impl<'a> Finisher<'a> {
    pub(super) fn new(
        delivery: ManifestDelivery<'a>,
        manifest: &'a Manifest,
        records: Option<RecordWriter<'a>>,
    ) -> Self {
        Self { delivery, manifest, records, committed: Committed::default() }
    }

    pub(super) fn run(mut self) -> Result<Committed, Failure> {
        for tree in self.manifest.trees() {
            let failures_before = self.committed.failures.len();
            let entries = self.put_links_in_place(tree)?;
            let scratch = self.delivery.download.join(MEMBERS);
            let _ = fs::remove_dir_all(&scratch);
            create_private(&scratch)?;
            let mut preserver = Preserver::new(self.delivery.destination, &scratch)?;
            let mut ledger_writer = self.delivery.destination.ledger.writer();
            let current = self.keep_files(&entries, &mut preserver)?;
            let versions: Vec<_> = current
                .iter()
                .map(|&entry| (&entry.name, self.delivery.version_of(entry)))
                .collect();
            ledger_writer.record_committed(&versions);
            let may_delete =
                self.committed.failures.len() == failures_before && !entries.is_empty();
            self.finish_tree(tree, &entries, &current, &preserver, may_delete)?;
        }
        Ok(self.committed)
    }

    /// Returns the entries that are wanted, and that nothing is in the way of.
    fn put_links_in_place(&mut self, tree: &'a [Entry]) -> Result<Vec<&'a Entry>, Failure> {
        let mut parents = Parents::new(self.delivery.destination.output);
        let mut blocked: Option<&Name> = None;
        let mut entries = Vec::new();
        let mut outdated = Vec::new();
        for entry in tree {
            if blocked.is_some_and(|name| entry.name.is_within(name))
                || !self.delivery.is_wanted(entry)
            {
                continue;
            }
            match (&entry.kind, parents.find(&entry.name)) {
                (_, Some((_, found))) if is_in_the_way(&found, entry) => {
                    blocked = Some(&entry.name);
                    let failure = self.in_the_way(&entry.name, &found, entry.name == tree[0].name);
                    self.committed.failures.push(FailedMember::new(&entry.name, failure));
                    continue;
                }
                (EntryKind::Link(target), Some((directory, found)))
                    if directory.is_link_to(entry.name.leaf(), target)
                        && Mtime::of(&found) == entry.mtime => {}
                (EntryKind::Link(_), _) | (EntryKind::Directory { .. }, None) => {
                    outdated.push(entry)
                }
                _ => {}
            }
            entries.push(entry);
        }
        self.delivery.commit(&outdated, |_| None, &mut self.committed)?;
        Ok(entries)
    }

    fn in_the_way(&self, name: &Name, found: &Metadata, is_top: bool) -> Failure {
        let (kind, can_be_mirrored) = match found.file_type() {
            kind if kind.is_dir() => ("a directory", true),
            kind if kind.is_file() => ("a file", !is_top),
            kind if kind.is_symlink() => ("a link", !is_top),
            _ => ("a device, a FIFO or a socket", false),
        };
        let cure = if can_be_mirrored && !self.delivery.destination.powers.mirrors {
            ", or give --mirror"
        } else {
            ""
        };
        Failure {
            kind: FailureKind::Io,
            reason: format!("{name} is {kind} here, and not at the sender; move it away{cure}"),
            cause: Reason::InTheWay,
        }
    }

    /// Gives the files and links their attributes. Returns the entries that are in place, and are
    /// no older than what is.
    fn keep_files(
        &mut self,
        entries: &[&'a Entry],
        preserver: &mut Preserver<'a>,
    ) -> Result<Vec<&'a Entry>, Failure> {
        let destination = self.delivery.destination;
        let mut parents = Parents::new(destination.output);
        let mut current = Vec::new();
        let mut first_lacking = None;
        for &entry in entries {
            let name = &entry.name;
            let is_newest =
                destination.check_version(name, self.delivery.version_of(entry), Presence::Present)
                    == VersionCheck::Wanted;
            let in_place = parents.find(name).filter(|(directory, found)| match &entry.kind {
                EntryKind::File { content, .. } => {
                    destination.digests.matches(directory, name, found, *content)
                }
                EntryKind::Link(target) => directory.is_link_to(name.leaf(), target),
                EntryKind::Directory { .. } => found.is_dir(),
            });
            let Some((directory, found)) = in_place else {
                first_lacking.get_or_insert((name, is_newest));
                continue;
            };
            // With powers the manifest is the newest word on its tree, and without them the ledger is.
            if !entry.is_directory()
                && (is_newest || destination.is_exact())
                && let Err(failure) = preserver.add(entry, directory, &found)
            {
                self.committed.failures.push(FailedMember::new(name, failure));
            }
            current.extend(is_newest.then_some(entry));
        }
        if preserver.finish_files()? && !destination.is_release() {
            drop(destination.completion.begin_change()?);
        }
        // Without powers, what is lacking has failed by itself, or has been taken away by its consumer.
        if let Some((name, is_newest)) =
            first_lacking.filter(|_| destination.is_exact() && self.committed.failures.is_empty())
        {
            let (reason, cause) = if is_newest {
                ("it is not in place", Reason::Other)
            } else {
                ("a newer version is in place", Reason::NewerVersion)
            };
            let reason = format!("{reason}, so nothing is deleted or switched in its tree");
            self.committed
                .failures
                .push(FailedMember::new(name, Failure { kind: FailureKind::Io, reason, cause }));
        }
        Ok(current)
    }

    /// Deletes what is gone, gives the directories their attributes, and switches to a release.
    fn finish_tree(
        &mut self,
        tree: &'a [Entry],
        entries: &[&'a Entry],
        current: &[&'a Entry],
        preserver: &Preserver<'a>,
        may_delete: bool,
    ) -> Result<(), Failure> {
        let destination = self.delivery.destination;
        let apply_to_directories = |entries: &[&Entry]| {
            for entry in entries.iter().filter(|entry| entry.is_directory()) {
                preserver.apply_to_directory(
                    entry,
                    &destination.output.open_directory(entry.name.as_path())?,
                )?;
            }
            Ok::<(), Failure>(())
        };
        let Some(records) = self.records.as_ref().filter(|_| may_delete) else {
            return apply_to_directories(current);
        };
        let record = records.read(&tree[0].name)?;
        let protection =
            Protection::new(destination, self.manifest, tree, &record, self.delivery.file.version)?;
        let mut leftovers = Vec::new();
        if destination.powers.mirrors {
            leftovers = Sweep::of_tree(
                self.delivery.live,
                entries,
                Some(&|path, is_directory| protection.judge(path, is_directory)),
            )?;
        }
        let mut record = TreeRecord {
            is_applied: true,
            mount_points: protection.mount_points(&leftovers),
            ..record
        };
        if destination.is_release() {
            let switch = Switch { delivery: self.delivery, tree, entries, leftovers: &leftovers };
            switch.prepare(&protection)?;
            apply_to_directories(entries)?;
            self.committed.events.extend(switch.run(records, &mut record, preserver)?);
            return Ok(records.write(&record)?);
        }
        for (name, doubt) in protection.heeded_doubts(&leftovers) {
            self.committed.events.push(ReceiveEvent::warning(format!(
                "nothing is deleted in {name}, since {}",
                doubt.words()
            )));
        }
        let has_deletions = leftovers.iter().any(|leftover| leftover.fate == Fate::Goes);
        let _change = has_deletions.then(|| destination.completion.begin_change()).transpose()?;
        let deleted = sweep::delete(destination.output, &leftovers, |path| {
            self.committed.events.extend(deletion_event(path))
        });
        apply_to_directories(entries)?;
        // The events of what has been deleted so far must not be lost to an error.
        let top = destination.output.open_directory(record.name.as_path())?;
        let finished = deleted.and_then(|()| {
            if has_deletions {
                sys::files::sync_file_system(top.file())
                    .map_err(|error| text::io_error("sync", destination.output.path(), error))?;
            }
            records.write(&record)
        });
        if let Err(error) = finished {
            self.committed.failures.push(FailedMember::new(&record.name, error.into()));
        }
        Ok(())
    }
}
