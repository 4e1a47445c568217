//! Delivering a manifest, in two passes.
//!
//! | Part | Does |
//! |---|---|
//! | [`planner`] | the first pass: makes directories, copies the files that are here under other names, and says what to fetch |
//! | [`finisher`] | the last pass: puts the links in place, and has the following done |
//! | [`preserver`] | gives everything its attributes |
//! | [`sweep`], [`protection`] | delete what is gone |
//! | [`releases`] | switches to a release, and back |

mod finisher;
mod planner;
mod powers;
mod preserver;
mod protection;
mod record;
mod releases;
mod sweep;

use std::io::{self, Read};
use std::path::Path;

pub(crate) use powers::Powers;
pub(crate) use record::TreeRecords;
pub(crate) use releases::roll_back;

use self::finisher::Finisher;
use self::planner::Planner;
use self::record::{RecordWriter, TreeRecord};
use super::commit::staging::{StageError, Staging};
use super::commit::{Commit, Destination};
use super::output::OutputDirectory;
use super::partial::DownloadFile;
use crate::auth::PublicKey;
use crate::base::digest::{Algorithms, Digest, Hasher, Tag};
use crate::event::ReceiveEvent;
use crate::proto::receiver::{CommitResult, Failure, FileVersion, SignedTimes, Version};
use crate::sink::{Committed, Delivery, FileResult};
use crate::wire::manifest::{Entry, EntryKind, MAX_LENGTH, Manifest};
use crate::wire::report::Reason;
use crate::wire::{FileName, Name};

/// Releases are built in this directory of the state.
pub(super) const NEXT: &str = "next";

/// So many entries are committed together, which bounds the memory for them.
const BATCH_ENTRIES: usize = 4096;

/// A manifest whose bytes are in `data`, which is of the download `key` in the directory `download`.
#[derive(Clone, Copy)]
pub(super) struct ManifestDelivery<'a> {
    pub(super) destination: Destination<'a>,
    /// This has the trees that are in use. It is the destination's output too, unless that has releases.
    pub(super) live: &'a OutputDirectory,
    pub(super) key: Tag,
    pub(super) download: &'a Path,
    pub(super) file: &'a FileVersion,
    pub(super) data: &'a DownloadFile,
}

impl<'a> ManifestDelivery<'a> {
    pub(super) fn run(self, is_last_pass: bool) -> Result<Delivery, Failure> {
        let mut bytes = Vec::new();
        self.data.reader().take(MAX_LENGTH).read_to_end(&mut bytes)?;
        if Some(Digest::of(&bytes)) != self.file.info.sha256 {
            return Ok(Delivery::Mismatch);
        }
        let manifest = match Manifest::parse(&bytes) {
            Ok(manifest) => manifest,
            Err(error) if self.destination.is_exact() => {
                return Err(Failure::refused(error.to_string()));
            }
            Err(error) => {
                let events = vec![ReceiveEvent::warning(format!(
                    "a tree is fetched whole, since its manifest cannot be used: {error}"
                ))];
                return Ok(Delivery::Done(Committed { events, ..Committed::default() }));
            }
        };
        drop(bytes);
        let writer =
            self.destination.is_exact().then(|| self.destination.trees.writer()).transpose()?;
        if let Some(writer) = &writer
            && let Some((name, times)) = self.admit(&manifest, writer)?
        {
            let results =
                vec![FileResult { name, commit_result: CommitResult::Superseded(Some(times)) }];
            return Ok(Delivery::Done(Committed { results, ..Committed::default() }));
        }
        let committed = if is_last_pass {
            Finisher::new(self, &manifest, writer).run()
        } else {
            Planner::new(self, &manifest, writer).run()
        };
        committed.map(Delivery::Done)
    }

    /// Records the manifest as the newest of its trees, unless one of them has had a newer one.
    fn admit(
        &self,
        manifest: &Manifest,
        writer: &RecordWriter<'_>,
    ) -> Result<Option<(Name, SignedTimes)>, Failure> {
        let version = self.file.version;
        for top in manifest.trees().map(|tree| &tree[0].name) {
            if let Some(times) = self.destination.trees.supersession(top, version) {
                return Ok(Some((top.clone(), times)));
            }
        }
        for tree in manifest.trees() {
            let record = writer.read(&tree[0].name)?;
            if self.destination.is_release() && record.left.contains(&content_of(tree)) {
                let reason = format!(
                    "this host has been rolled back from this release of {}, and waits for another",
                    record.name
                );
                return Err(Failure { cause: Reason::RolledBack, ..Failure::refused(reason) });
            }
            if record.offered != version.offered {
                let signer = version.signer.unwrap_or(PublicKey::UNKNOWN);
                writer.write(&TreeRecord {
                    offered: version.offered,
                    signer,
                    is_applied: false,
                    ..record
                })?;
            }
        }
        Ok(None)
    }

    fn is_wanted(&self, entry: &Entry) -> bool {
        !self.destination.excludes.covers(entry.name.as_path(), entry.is_directory())
    }

    fn version_of(&self, entry: &Entry) -> Version {
        self.file.version.of_earlier(entry.offered, self.file.info.clock_step)
    }

    /// Puts entries in place as a bundle's members would be. `open` gives the bytes of a file. Returns the files for
    /// which that did not give the right ones.
    fn commit<'e>(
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
                        committed.failures.push((entry.name.to_string(), failure))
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

/// Two releases with the same of these are the same, whenever they were sent.
fn content_of(tree: &[Entry]) -> Tag {
    let mut hasher = Hasher::new(Algorithms::Sha256);
    for entry in tree {
        let content = match &entry.kind {
            EntryKind::File { content, .. } => &content.sha256.0[..],
            EntryKind::Directory { .. } => &[],
            EntryKind::Link(target) => target,
        };
        let numbers = [entry.mode, entry.owner.user, entry.owner.group].map(u32::to_be_bytes);
        hasher.update(&Tag::of(&[entry.name.as_bytes(), content, numbers.as_flattened()]).0);
    }
    Tag::of(&[&hasher.sha256().0])
}

fn deletion_event(path: &Path) -> Option<ReceiveEvent> {
    Some(ReceiveEvent::Deleted {
        file: FileName::file(Name::new(path.as_os_str().as_encoded_bytes()).ok()?),
    })
}
