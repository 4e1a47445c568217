//! What both passes over a manifest work with.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::Path;

use crate::base::digest::{Algorithms, Hasher, Tag};
use crate::event::ReceiveEvent;
use crate::proto::receiver::{CommitResult, Failure, FileVersion, Version};
use crate::sink::directory::commit::staging::{StageError, Staging};
use crate::sink::directory::commit::{Commit, Destination};
use crate::sink::directory::download_file::DownloadFile;
use crate::sink::out::output::OutputDirectory;
use crate::sink::{Committed, Delivery, FailedMember};
use crate::wire::manifest::{Entry, EntryKind};
use crate::wire::{FileName, Name};

/// So many entries are committed together, which bounds the memory for them.
const BATCH_ENTRIES: usize = 4096;

/// A manifest whose bytes are in `data`, which is of the download `key` in the directory `download`.
#[derive(Clone, Copy)]
pub(crate) struct ManifestDelivery<'a> {
    pub(crate) destination: Destination<'a>,
    /// This has the trees that are in use. It is the destination's output too, unless that has releases.
    pub(crate) live: &'a OutputDirectory,
    pub(crate) key: Tag,
    pub(crate) download: &'a Path,
    pub(crate) file: &'a FileVersion,
    pub(crate) data: &'a DownloadFile,
}

impl ManifestDelivery<'_> {
    pub(super) fn is_wanted(&self, entry: &Entry) -> bool {
        !self.destination.excludes.covers(entry.name.as_path(), entry.is_directory())
    }

    pub(super) fn version_of(&self, entry: &Entry) -> Version {
        self.file.version.of_earlier(entry.offered, self.file.info.clock_step)
    }

    /// Puts entries in place as a bundle's members would be. `open` gives the bytes of a file.
    /// Returns the files for which that did not give the right ones.
    pub(super) fn commit<'e>(
        &self,
        entries: &[&'e Entry],
        open: impl Fn(&Entry) -> Option<Box<dyn Read>>,
        committed: &mut Committed,
    ) -> Result<Vec<&'e Entry>, Failure> {
        let mut lacking = Vec::new();
        for batch in entries.chunks(BATCH_ENTRIES) {
            let mut staging = Staging::create(self.destination, self.download, self.file)?;
            for &entry in batch {
                let staged = staging.add(
                    entry.as_member(),
                    &mut open(entry).unwrap_or_else(|| Box::new(io::empty())),
                );
                match (staged, &entry.kind) {
                    (Ok(()), &EntryKind::File { content, .. })
                        if !staging.keep_last_if(content) =>
                    {
                        lacking.push(entry)
                    }
                    (Ok(()), _) => {}
                    (Err(_), EntryKind::File { .. }) => lacking.push(entry),
                    (Err(StageError::Member(failure)), _) => {
                        committed.failures.push(FailedMember::new(&entry.name, failure))
                    }
                    (Err(StageError::Bundle(error)), _) => return Err(error.into()),
                }
            }
            staging.sync(self.data)?;
            match Commit::new(self.destination, self.key, self.download)?
                .run(&self.file.info.name, staging.members())?
            {
                Delivery::Done(batch) => {
                    committed.results.extend(batch.results.into_iter().filter(|file| {
                        matches!(file.commit_result, CommitResult::Delivered { .. })
                    }));
                    committed.failures.extend(batch.failures);
                }
                _ => return Err(Failure::busy("a file that it replaces waits for --exec")),
            }
        }
        Ok(lacking)
    }
}

/// Returns a tag that two releases of a tree share if they are the same, whenever they were sent.
pub(super) fn release_tag(tree: &[Entry]) -> Tag {
    let mut hasher = Hasher::new(Algorithms::Sha256);
    // The numbers of link groups also depend on names outside the tree, so a group is known by its first name.
    let mut first_names = HashMap::new();
    for entry in tree {
        let content = match &entry.kind {
            EntryKind::File { content, .. } => &content.sha256.0[..],
            EntryKind::Directory { .. } => &[],
            EntryKind::Link(target) => target,
        };
        let numbers = [entry.mode, entry.owner.user, entry.owner.group].map(u32::to_be_bytes);
        hasher.update(&Tag::of(&[entry.name.as_bytes(), content, numbers.as_flattened()]).0);
        for (name, value) in entry.xattrs.iter() {
            hasher.update(&Tag::of(&[name, value]).0);
        }
        let first_name = *first_names.entry(entry.link_group).or_insert(&entry.name);
        if entry.link_group != 0 && *first_name != entry.name {
            hasher.update(&first_name.key().0);
        }
    }
    Tag::of(&[&hasher.sha256().0])
}

pub(super) fn deletion_event(path: &Path) -> Option<ReceiveEvent> {
    Some(ReceiveEvent::Deleted {
        file: FileName::file(Name::new(path.as_os_str().as_encoded_bytes()).ok()?),
    })
}
