//! The first pass over a manifest, which finds out what has to be fetched.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::io::Read;

use super::delivery::{ManifestDelivery, deletion_event};
use super::protection::Protection;
use super::sweep::{self, Sweep};
use crate::base::digest::{Digest, Tag};
use crate::proto::receiver::{
    CommitResult, Failure, FileVersion, Plan, Verdict, VersionCheck, WantedMember,
};
use crate::sink::Committed;
use crate::sink::directory::tree_records::RecordWriter;
use crate::sink::out::directory::Directory;
use crate::sink::out::output::{Parents, Presence};
use crate::sys::directory;
use crate::wire::bundle::Summary;
use crate::wire::fdt::{FileInfo, Listing, Origin, member_oti};
use crate::wire::manifest::{Entry, EntryKind, Manifest};
use crate::wire::{FileName, Name};

/// A file that is fetched by itself costs about this much more than its bytes.
const MEMBER_OVERHEAD: u64 = 200;
/// Each member that is asked for has a download of its own. These limit how many are asked for of
/// one carrier, and of all carriers together.
const MAX_MEMBERS: usize = 512;
const MAX_ALL_MEMBERS: usize = 8192;

pub(super) struct Planner<'a> {
    delivery: ManifestDelivery<'a>,
    manifest: &'a Manifest,
    /// Only a receiver with powers keeps records of its trees.
    records: Option<RecordWriter<'a>>,
    committed: Committed,
}

impl<'a> Planner<'a> {
    pub(super) fn new(
        delivery: ManifestDelivery<'a>,
        manifest: &'a Manifest,
        records: Option<RecordWriter<'a>>,
    ) -> Self {
        Self { delivery, manifest, records, committed: Committed::default() }
    }

    pub(super) fn run(mut self) -> Result<Committed, Failure> {
        let mut lacking = Vec::new();
        for tree in self.manifest.trees() {
            let files = self.prepare_directories(tree)?;
            lacking.extend(self.find_lacking(files));
        }
        let sources = self.find_sources(&lacking);
        let (local, mut remote): (Vec<&Entry>, Vec<&Entry>) =
            lacking.into_iter().partition(|entry| {
                entry.content().is_some_and(|content| {
                    content.size == 0 || sources.contains_key(&content.sha256.0)
                })
            });
        let open = |entry: &Entry| {
            let content = entry.content()?;
            let file =
                self.delivery.live.open_file(sources.get(&content.sha256.0)?, content.size)?;
            Some(Box::new(file.take(content.size)) as Box<dyn Read>)
        };
        remote.extend(self.delivery.commit(&local, open, &mut self.committed)?);
        // The last pass meets the same failures, and tells of them when all else has been delivered.
        self.committed.failures.clear();
        self.committed.plan = Some(self.plan(&remote));
        Ok(self.committed)
    }

    /// Clears the way for the tree's entries, and makes its directories. Returns the files that can
    /// then be delivered.
    fn prepare_directories(&mut self, tree: &'a [Entry]) -> Result<Vec<&'a Entry>, Failure> {
        let mut parents = Parents::new(self.delivery.destination.output);
        let mut blocked: Option<&Name> = None;
        let mut new_directories = Vec::new();
        let mut files = Vec::new();
        for entry in tree {
            if blocked.is_some_and(|name| entry.name.is_within(name))
                || !self.delivery.is_wanted(entry)
            {
                continue;
            }
            let mut found = parents.find(&entry.name).map(|(_, found)| found);
            if found.as_ref().is_some_and(|found| is_in_the_way(found, entry)) {
                self.change_kind(tree, entry)?;
                found = parents.find(&entry.name).map(|(_, found)| found);
            }
            match (&entry.kind, found) {
                (_, Some(found)) if is_in_the_way(&found, entry) => blocked = Some(&entry.name),
                (EntryKind::Directory { .. }, None) => new_directories.push(entry),
                (EntryKind::File { .. }, _) => files.push(entry),
                _ => {}
            }
        }
        self.delivery.commit(&new_directories, |_| None, &mut self.committed)?;
        Ok(files)
    }

    /// Deletes what has the entry's name and is of another kind, as far as the powers allow.
    fn change_kind(&mut self, tree: &'a [Entry], entry: &Entry) -> Result<(), Failure> {
        let destination = self.delivery.destination;
        let path = entry.name.as_path();
        let _ledger_writer = destination.ledger.writer();
        if destination.is_release() {
            return Ok(sweep::remove_all(destination.output, path)?);
        }
        // What has the tree's own name is outside the tree.
        let Some(records) = self
            .records
            .as_ref()
            .filter(|_| destination.powers.mirrors && entry.name != tree[0].name)
        else {
            return Ok(());
        };
        let protection = Protection::new(
            destination,
            self.manifest,
            tree,
            &records.read(&tree[0].name)?,
            self.delivery.file.version,
        )?;
        let leftovers = Sweep::of_name(
            destination.output,
            path,
            Some(&|path, is_directory| protection.judge(path, is_directory)),
        )?;
        // Nothing is gained by emptying a directory that has to stay.
        if leftovers.iter().all(|leftover| leftover.fate == sweep::Fate::Goes) {
            let _change = destination.completion.begin_change()?;
            sweep::delete(destination.output, &leftovers, |path| {
                self.committed.events.extend(deletion_event(path))
            })?;
        }
        Ok(())
    }

    /// Returns the files that are wanted and not in place. A release shares the others with the live one.
    fn find_lacking(&mut self, files: Vec<&'a Entry>) -> Vec<&'a Entry> {
        let ManifestDelivery { destination, live, .. } = self.delivery;
        let mut parents = Parents::new(destination.output);
        let mut live_parents = Parents::new(live);
        let mut lacking = Vec::new();
        for entry in files {
            let (name, Some(content)) = (&entry.name, entry.content()) else { continue };
            let has_content = |(directory, found): &(&Directory, Metadata)| {
                destination.digests.matches(directory, name, found, content)
            };
            let found = parents.find(name);
            let presence = if found.is_some() { Presence::Present } else { Presence::Absent };
            if found.as_ref().is_some_and(has_content) {
                continue;
            }
            if destination.is_release()
                && let Some((source, _)) = live_parents.find(name).filter(has_content)
                && let Ok(directory) = parents.of(name.as_path())
                && destination
                    .digests
                    .keep_through(source, name, None, || share(source, directory, name))
            {
                continue;
            }
            match destination.check_version(name, self.delivery.version_of(entry), presence) {
                VersionCheck::Wanted => lacking.push(entry),
                // A file that travels alone says so itself.
                _ if !self.is_bundled(entry) => {}
                check => self.committed.events.extend(
                    CommitResult::instead(check)
                        .and_then(|result| result.skipped_event(FileName::file(name.clone()))),
                ),
            }
        }
        lacking
    }

    fn is_bundled(&self, entry: &Entry) -> bool {
        matches!(entry.kind, EntryKind::File { carrier, .. } if self.manifest.carriers[carrier].is_bundle)
    }

    /// Looks through the trees for files that have the content of a lacking one, and returns them
    /// by their digests.
    fn find_sources(&self, lacking: &[&Entry]) -> HashMap<[u8; 32], Name> {
        let ManifestDelivery { destination, live, .. } = self.delivery;
        let contents = || {
            lacking
                .iter()
                .filter_map(|entry| entry.content())
                .filter(|content| (1..=destination.max_size).contains(&content.size))
        };
        let sizes: HashSet<u64> = contents().map(|content| content.size).collect();
        let digests: HashSet<[u8; 32]> = contents().map(|content| content.sha256.0).collect();
        let mut sources = HashMap::new();
        let mut directories: Vec<Name> =
            self.manifest.trees().map(|tree| tree[0].name.clone()).collect();
        while sources.len() < digests.len()
            && let Some(parent) = directories.pop()
        {
            let Ok(directory) = live.open_directory(parent.as_path()) else { continue };
            for name in directory
                .list()
                .unwrap_or_default()
                .iter()
                .filter_map(|leaf| parent.join(leaf).ok())
            {
                let Ok(found) = directory.metadata(name.leaf()) else { continue };
                if destination.excludes.covers(name.as_path(), found.is_dir()) {
                    continue;
                } else if found.is_dir() {
                    directories.push(name);
                } else if found.is_file()
                    && sizes.contains(&found.len())
                    && let Some(Digest(digest)) =
                        destination.digests.digest(&directory, &name, &found)
                    && digests.contains(&digest)
                {
                    sources.insert(digest, name);
                }
            }
        }
        sources
    }

    fn plan(&self, remote: &[&Entry]) -> Plan {
        let remote: HashSet<&Name> = remote.iter().map(|entry| &entry.name).collect();
        let mut needed: Vec<Vec<(u32, &Entry, Summary)>> =
            vec![Vec::new(); self.manifest.carriers.len()];
        for (number, entry) in
            (0..).zip(&self.manifest.entries).filter(|(_, entry)| remote.contains(&entry.name))
        {
            if let EntryKind::File { carrier, content } = entry.kind {
                needed[carrier].push((number, entry, content));
            }
        }
        let mut allowance = MAX_ALL_MEMBERS;
        let mut plan = Plan::default();
        for (carrier, files) in self.manifest.carriers.iter().zip(needed) {
            let cost = files.iter().fold(0, |sum: u64, (_, _, content)| {
                sum.saturating_add(content.size).saturating_add(MEMBER_OVERHEAD)
            });
            let are_cheaper = files.is_empty()
                || carrier.is_bundle
                    && cost < carrier.size
                    && files.len() <= MAX_MEMBERS.min(allowance);
            let members: Option<Vec<WantedMember>> = are_cheaper
                .then(|| {
                    files
                        .iter()
                        .map(|&(number, entry, content)| self.member(number, entry, content))
                        .collect()
                })
                .flatten();
            allowance -= members.as_ref().map_or(0, Vec::len);
            plan.verdicts.insert(carrier.key, members.map_or(Verdict::Whole, Verdict::Members));
        }
        plan
    }

    fn member(&self, number: u32, entry: &Entry, content: Summary) -> Option<WantedMember> {
        let version = self.delivery.version_of(entry);
        let tag = Tag::of(&[&content.sha256.0, &self.manifest.symbol_size.to_be_bytes()]);
        let info = FileInfo {
            size: Some(content.size),
            sha256: Some(content.sha256),
            attributes: entry.attributes(),
            origin: Some(Origin { tag, offered: version.offered }),
            listing: Listing::Member,
            ..FileInfo::new(entry.name.clone())
        };
        Some(WantedMember {
            number,
            file: FileVersion { info, version },
            oti: member_oti(content.size, self.manifest.symbol_size)?,
        })
    }
}

/// Whether a rename would not do to put the entry in its place. Files and links can replace each other.
pub(super) fn is_in_the_way(found: &Metadata, entry: &Entry) -> bool {
    if entry.is_directory() { !found.is_dir() } else { !found.is_file() && !found.is_symlink() }
}

/// Gives the file of this name in `source` the same name in `target`. Returns whether that has worked.
fn share(source: &Directory, target: &Directory, name: &Name) -> bool {
    target.change(|| {
        target.remove(name.leaf());
        directory::create_hard_link(source.place(name.leaf()), target.place(name.leaf())).is_ok()
    })
}
