//! Making a release live in one step, keeping the earlier ones, and going back to one.
//!
//! A tree's earlier releases are directories named `N-INODE`, where N rises. A switch and a
//! rollback each exchange the live tree with a directory that has its own inode in its name. So
//! after a kill, a name with another inode shows that the exchange has been done.

use std::collections::{BTreeSet, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::Permissions;
use std::io;
use std::path::{Path, PathBuf};

use super::delivery::{ManifestDelivery, deletion_event, release_tag};
use super::preserver::{Preserver, owner_of, set_xattrs, xattrs_of};
use super::protection::Protection;
use super::sweep::{self, Fate, Leftover, Sweep};
use crate::base::digest::Tag;
use crate::base::text::{self, Printable};
use crate::event::{DigestCheck, ReceiveEvent};
use crate::proto::receiver::{Failure, FailureKind};
use crate::sink::directory::completion::CompletionRecord;
use crate::sink::directory::pending::DeliveredFile;
use crate::sink::directory::tree_records::{RecordWriter, TreeRecord, TreeRecords};
use crate::sink::out::directory::Directory;
use crate::sink::out::output::{OutputDirectory, Parents};
use crate::sink::out::state::{StateDirectory, create_private, is_directory};
use crate::sys::{self, MetadataExt, PermissionsExt, directory};
use crate::wire::manifest::{Entry, EntryKind};
use crate::wire::report::Reason;
use crate::wire::{FileName, Mtime, Name, STATE_DIRECTORY};

const RELEASES: &str = "releases-v1";
/// A release has this in place of its number from when it is complete until it is live.
const INCOMING: &str = "incoming";
/// A tree's record remembers the content of this many releases, and of as many that were rolled
/// back from.
const REMEMBERED_RELEASES: usize = 256;

/// A release that has been live before.
struct EarlierRelease {
    number: u64,
    name: OsString,
    /// What is in it, if the tree's record remembers that.
    content: Option<Tag>,
    /// Whether one can go back to it. That is not so if a rollback has left it, or another with its content.
    can_be_restored: bool,
}

/// One tree's releases that are not live.
struct Releases {
    root: OutputDirectory,
    directory: Directory,
}

impl Releases {
    /// Also completes what a kill has cut short.
    fn open(state: &StateDirectory, tree: &Name) -> io::Result<Self> {
        let path = state.subdirectory(RELEASES)?.join(tree.key().to_string());
        create_private(&path)?;
        let releases = Self {
            directory: Directory::root(&path)?,
            root: OutputDirectory::create(&path, false)?,
        };
        for name in releases.directory.list()? {
            match releases.parse(&name) {
                Some((INCOMING, true)) => sweep::remove_all(&releases.root, name.as_ref())?,
                Some((INCOMING, false)) => releases.keep(&name)?,
                _ => {}
            }
        }
        Ok(releases)
    }

    /// Returns what is before the inode in a name, and whether that inode is still the one that has
    /// the name.
    fn parse<'n>(&self, name: &'n OsStr) -> Option<(&'n str, bool)> {
        let (label, inode) = name.to_str()?.split_once('-')?;
        Some((label, inode.parse() == Ok(self.directory.metadata(name).ok()?.ino())))
    }

    /// The oldest is first.
    fn list(&self, record: &TreeRecord) -> io::Result<Vec<EarlierRelease>> {
        let describe = |name: OsString| {
            let (number, has_own_inode) = self.parse(&name)?;
            let number = number.parse().ok()?;
            let content = record.content_of(self.directory.metadata(&name).ok()?.ino());
            let is_left = content.is_some_and(|content| record.left.contains(&content));
            Some(EarlierRelease {
                number,
                name,
                content,
                can_be_restored: has_own_inode && !is_left,
            })
        };
        let mut all: Vec<_> = self.directory.list()?.into_iter().filter_map(describe).collect();
        all.sort_unstable_by(|a, b| (a.number, &a.name).cmp(&(b.number, &b.name)));
        Ok(all)
    }

    /// Gives the release that was live until now the next number.
    fn keep(&self, name: &OsStr) -> io::Result<()> {
        let names = self.directory.list()?;
        let numbers = names.iter().filter_map(|name| self.parse(name)?.0.parse::<u64>().ok());
        let number = numbers.max().map_or(1, |last| last.saturating_add(1));
        let inode = self.directory.metadata(name)?.ino();
        self.directory.rename(name, format!("{number}-{inode}").as_ref())
    }

    /// Removes all but so many, and those that a rollback has left. One whose content a later release has
    /// too goes first, so that sending the same release again does not push out the one before it.
    fn prune(
        &self,
        kept: usize,
        delivery: ManifestDelivery<'_>,
        record: &TreeRecord,
    ) -> io::Result<()> {
        let (restorable, left): (Vec<_>, Vec<_>) =
            self.list(record)?.into_iter().partition(|release| release.can_be_restored);
        let live_content = record.releases.first().map(|&(_, content)| content);
        let mut seen: HashSet<Tag> = live_content.into_iter().collect();
        let is_distinct =
            |release: &&EarlierRelease| release.content.is_none_or(|content| seen.insert(content));
        let (distinct, repeated): (Vec<_>, Vec<_>) = restorable.iter().rev().partition(is_distinct);
        let surplus = distinct.into_iter().chain(repeated).skip(kept);
        surplus
            .chain(&left)
            .try_for_each(|release| self.remove(release.name.as_ref(), delivery, &record.name))
    }

    /// Removes one release. That moves the ctimes of the files which the live release shares with it.
    fn remove(
        &self,
        release: &Path,
        delivery: ManifestDelivery<'_>,
        tree: &Name,
    ) -> io::Result<()> {
        let mut live_parents = Parents::new(delivery.live);
        for leftover in Sweep::of_name(&self.root, release, None)? {
            let delete = || sweep::delete(&self.root, std::slice::from_ref(&leftover), |_| {});
            let mut components = leftover.path.iter().skip(1);
            if let Ok(name) = components.try_fold(tree.clone(), |name, leaf| name.join(leaf))
                && let Ok(directory) = live_parents.of(name.as_path())
            {
                delivery.destination.digests.keep_through(directory, &name, None, delete)?;
            } else {
                delete()?;
            }
        }
        Ok(())
    }

    /// Makes the directory of this name the live tree, which in turn gets the name.
    fn exchange(&self, name: &OsStr, live: &OutputDirectory, tree: &Name) -> io::Result<()> {
        let parent = live.create_directory(tree.parents())?;
        let places = (self.directory.place(name), parent.place(tree.leaf()));
        // To move a directory takes the permission to write to it.
        self.directory.enter(name)?.change(|| {
            parent.change(|| match parent.enter(tree.leaf()) {
                Ok(old) => old.change(|| directory::exchange(places.0, places.1)),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    directory::rename(places.0, places.1)
                }
                Err(error) => Err(error),
            })
        })?;
        parent.sync()
    }
}

/// The step from a release that has all its entries to one that is live.
pub(super) struct Switch<'a> {
    pub(super) delivery: ManifestDelivery<'a>,
    pub(super) tree: &'a [Entry],
    /// These are the entries of the tree that are wanted here.
    pub(super) entries: &'a [&'a Entry],
    /// The live release has these, and the manifest does not.
    pub(super) leftovers: &'a [Leftover],
}

impl Switch<'_> {
    /// Leaves in the new release just its entries, and what the live one has that must stay.
    pub(super) fn prepare(&self, protection: &Protection<'_>) -> Result<(), Failure> {
        let ManifestDelivery { destination, live, .. } = self.delivery;
        let top = &self.tree[0].name;
        let refuse = |reason: String, cause| {
            Err(Failure {
                kind: FailureKind::Io,
                reason: format!("{top} is not switched {reason}"),
                cause,
            })
        };
        if let Some((name, doubt)) =
            protection.unread().or(protection.heeded_doubts(self.leftovers).into_iter().next())
        {
            return refuse(format!("because of {name}: {}", doubt.words()), Reason::TreeInDoubt);
        }
        if let Some(mounted) = self.leftovers.iter().find(|leftover| leftover.fate == Fate::Mounted)
        {
            return refuse(
                format!(
                    "while something is mounted on {}; unmount that",
                    Printable::path(&mounted.path)
                ),
                Reason::InTheWay,
            );
        }
        sweep::delete(
            destination.output,
            &Sweep::of_tree(destination.output, self.entries, None)?,
            |_| {},
        )?;
        for leftover in self.leftovers.iter().filter(|leftover| leftover.fate == Fate::Stays) {
            let mut paths: Vec<PathBuf> = Sweep::of_name(live, &leftover.path, None)?
                .into_iter()
                .map(|below| below.path)
                .collect();
            if paths.last() != Some(&leftover.path) {
                return refuse(
                    format!(
                        "while something is mounted in {}; unmount that",
                        Printable::path(&leftover.path)
                    ),
                    Reason::InTheWay,
                );
            }
            paths.extend(
                leftover
                    .path
                    .ancestors()
                    .skip(1)
                    .take_while(|above| *above != top.as_path())
                    .map(PathBuf::from),
            );
            for path in paths {
                self.carry_over(&path)
                    .map_err(|error| text::io_error("keep", &live.path().join(&path), error))?;
            }
        }
        Ok(())
    }

    /// Gives the new release what the live one has at this path. A directory gets only its attributes.
    fn carry_over(&self, path: &Path) -> io::Result<()> {
        let ManifestDelivery { destination, live, .. } = self.delivery;
        let (parents, leaf) = (path.parent().unwrap_or(path), path.file_name().unwrap_or_default());
        let source = live.open_directory(parents)?;
        let target = destination.output.create_directory(parents)?;
        let found = source.metadata(leaf)?;
        if !found.is_dir() {
            return target
                .change(|| directory::create_hard_link(source.place(leaf), target.place(leaf)));
        }
        let copy = target.enter_or_create(leaf)?;
        if owner_of(&copy.file().metadata()?) != owner_of(&found) {
            sys::fchown(copy.file(), Some(found.uid()), Some(found.gid()))?;
        }
        set_xattrs(copy.file(), &xattrs_of(source.enter(leaf)?.file()))?;
        copy.file().set_permissions(Permissions::from_mode(found.mode()))?;
        copy.set_mode_and_time(None, Some(Mtime::of(&found)))
    }

    /// Switches, unless the live release is the same. Returns what the user is to be told.
    pub(super) fn run(
        &self,
        records: &RecordWriter<'_>,
        record: &mut TreeRecord,
        preserver: &Preserver<'_>,
    ) -> Result<Vec<ReceiveEvent>, Failure> {
        let ManifestDelivery { destination, live, download, file, .. } = self.delivery;
        let top = &self.tree[0].name;
        let changed = self.changed_entries()?;
        let deleted = self.leftovers.iter().filter(|leftover| leftover.fate == Fate::Goes);
        if changed.is_empty() && deleted.clone().next().is_none() {
            for entry in self.entries.iter().filter(|entry| entry.is_directory()) {
                preserver.apply_to_directory(entry, &live.open_directory(entry.name.as_path())?)?;
            }
            let inode = live.open_directory(top.as_path())?.file().metadata()?.ino();
            self.remember_release(record, inode);
            return Ok(Vec::new());
        }
        let new_files = changed.iter().filter_map(|&(entry, inode)| {
            let content = entry.content()?;
            Some(DeliveredFile {
                name: entry.name.clone(),
                size: content.size,
                sha256: content.sha256,
                check: DigestCheck::Sha256,
                signer: file.version.signer,
                inode,
            })
        });
        let draft = destination.pending.draft(download, new_files)?;
        let switch = |record: &mut TreeRecord| {
            let releases = Releases::open(destination.trees.state(), top)?;
            let parent = destination.output.open_directory(top.parents())?;
            let new = parent.enter(top.leaf())?;
            let inode = new.file().metadata()?.ino();
            self.remember_release(record, inode);
            records.write(&TreeRecord { is_applied: false, ..record.clone() })?;
            let name = OsString::from(format!("{INCOMING}-{inode}"));
            new.change(|| {
                directory::rename(parent.place(top.leaf()), releases.directory.place(&name))
            })?;
            sys::files::sync_file_system(new.file())?;
            let _change = destination.completion.begin_change()?;
            let receipt = destination.pending.enqueue(draft)?;
            releases.exchange(&name, live, top)?;
            receipt.settle(|_| true);
            Ok(())
        };
        switch(record)
            .map_err(|error| text::io_error("switch", &live.path().join(top.as_path()), error))?;
        let mut events: Vec<ReceiveEvent> =
            deleted.filter_map(|leftover| deletion_event(&leftover.path)).collect();
        events.push(ReceiveEvent::Switched { file: FileName::file(top.clone()) });
        let kept = destination.powers.kept_releases.map_or(0, |count| count.get() as usize - 1);
        if let Err(error) = Releases::open(destination.trees.state(), top)
            .and_then(|releases| releases.prune(kept, self.delivery, record))
        {
            events.push(ReceiveEvent::warning(format!(
                "the oldest release of {top} stays for now: {error}"
            )));
        }
        record.left.clear();
        Ok(events)
    }

    fn remember_release(&self, record: &mut TreeRecord, inode: u64) {
        record.releases.retain(|&(other, _)| other != inode);
        record.releases.truncate(REMEMBERED_RELEASES);
        record.releases.insert(0, (inode, release_tag(self.tree)));
    }

    /// The entries that the live release does not have just so, each with its inode in the new one.
    fn changed_entries(&self) -> io::Result<Vec<(&Entry, u64)>> {
        let mut new_parents = Parents::new(self.delivery.destination.output);
        let mut live_parents = Parents::new(self.delivery.live);
        let mut changed = Vec::new();
        for &entry in self.entries {
            let leaf = entry.name.leaf();
            let parent = new_parents.of(entry.name.as_path())?;
            let new = parent.metadata(leaf)?;
            let is_same = live_parents.find(&entry.name).is_some_and(|(live_parent, old)| {
                let has_same_rights = old.mode() == new.mode() && owner_of(&old) == owner_of(&new);
                let xattrs = |parent: &Directory| {
                    parent.enter(leaf).ok().map(|directory| xattrs_of(directory.file()))
                };
                match &entry.kind {
                    EntryKind::File { .. } => old.ino() == new.ino(),
                    EntryKind::Link(target) => {
                        has_same_rights
                            && live_parent.is_link_to(leaf, target)
                            && Mtime::of(&old) == Mtime::of(&new)
                    }
                    EntryKind::Directory { .. } => {
                        has_same_rights && xattrs(live_parent) == xattrs(parent)
                    }
                }
            });
            changed.extend((!is_same).then_some((entry, new.ino())));
        }
        Ok(changed)
    }
}

/// Makes the last release with other content than the live one live, and returns the tree's name.
/// Without a `name` there must be only one tree.
pub(crate) fn roll_back(out: &Path, name: Option<&Path>) -> io::Result<Name> {
    let shown = Printable::path(out);
    let state_path = out.join(STATE_DIRECTORY);
    if !is_directory(&state_path) {
        return Err(io::Error::other(format!(
            "{shown} has no releases; give the --out of a receiver with --atomic"
        )));
    }
    let state = StateDirectory::create(out)?;
    let records = TreeRecords::load(state.clone(), false).map_err(io::Error::other)?;
    let writer = records.writer().map_err(|error| text::io_error("lock", &state_path, error))?;
    let all: Vec<TreeRecord> =
        writer.all()?.into_iter().filter(|record| !record.releases.is_empty()).collect();
    let names: BTreeSet<String> = all.iter().map(|record| record.name.to_string()).collect();
    let mut chosen =
        all.into_iter().filter(|record| name.is_none_or(|name| name == record.name.as_path()));
    let (Some(mut record), None) = (chosen.next(), chosen.next()) else {
        let choice = Vec::from_iter(names).join(", ");
        return Err(io::Error::other(if choice.is_empty() {
            format!("{shown} has no releases; they are kept by --atomic")
        } else {
            format!("name one of the trees: {choice}")
        }));
    };
    let releases = Releases::open(&state, &record.name)?;
    let live = OutputDirectory::create(out, false)?;
    let inode = live
        .open_directory(record.name.as_path())
        .and_then(|top| top.file().metadata())
        .ok()
        .map(|top| top.ino());
    let newest = record.releases.first().map(|&(_, content)| content);
    let content = inode.and_then(|inode| record.content_of(inode)).or(newest);
    record.left.truncate(REMEMBERED_RELEASES);
    record.left.extend(content);
    let Some(earlier) =
        releases.list(&record)?.into_iter().rfind(|release| release.can_be_restored)
    else {
        return Err(io::Error::other(format!(
            "no earlier release of {} is kept; send the one that you want",
            record.name
        )));
    };
    writer.write(&record)?;
    let completion = CompletionRecord::new(state.clone());
    let _change = completion.begin_change()?;
    releases.exchange(&earlier.name, &live, &record.name)?;
    Ok(record.name)
}
