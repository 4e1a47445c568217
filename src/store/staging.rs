//! Writing a bundle's members beside its download, where they wait for their names.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use super::destination::Destination;
use super::failure::Failure;
use super::ledger::Latest;
use super::pending::DeliveredFile;
use super::placement::Check;
use super::read_back;
use super::state::create_private;
use super::tree::{Directory, overwrite_mode_and_time, set_link_time};
use super::version::Version;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::base::{linux, lock, text};
use crate::wire::Name;
use crate::wire::bundle::Summary;
use crate::wire::bundle::{Kind, Member};

/// Up to this many files are synced one by one, which spares the rest of the file system.
const SYNCED_SINGLY: usize = 8;

/// The directory, within a download's, in which members wait for their names.
pub(super) const MEMBERS: &str = "members";

/// A member that waits for its name.
pub(super) struct Staged {
    pub(super) member: Member,
    pub(super) version: Version,
    /// Nothing is there for a directory, which is made in its place.
    pub(super) path: PathBuf,
    /// Only a file has content.
    pub(super) content: Option<Content>,
}

pub(super) struct Content {
    pub(super) size: u64,
    pub(super) sha256: Digest,
    inode: u64,
    /// If the same content is in place already, this is what the ledger said when that was found.
    pub(super) found_in_place: Option<Latest>,
}

impl Staged {
    /// Returns its entry for the queue of pending files. Links and directories have none.
    pub(super) fn as_delivered(&self) -> Option<DeliveredFile> {
        let &Content { size, sha256, inode, .. } = self.content.as_ref()?;
        let name = self.member.name.clone();
        Some(DeliveredFile { name, size, sha256, check: Check::Sha256, inode })
    }

    /// Returns what the bundle's manifest keeps of its content.
    pub(super) fn summary(&self) -> Option<Summary> {
        let &Content { size, sha256, .. } = self.content.as_ref()?;
        Some(Summary { size, sha256 })
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum StageError {
    /// This member is left out, and the others can still be delivered.
    #[error("{}", .0.reason)]
    Member(Failure),
    /// The entire bundle fails.
    #[error(transparent)]
    Bundle(#[from] io::Error),
}

/// The directory of the member that came last.
struct LastParent {
    path: PathBuf,
    /// This is nothing if the output directory has no such directory yet.
    directory: Option<Directory>,
}

pub(super) struct Staging<'a> {
    destination: Destination<'a>,
    path: PathBuf,
    bundle_version: Version,
    staged: Vec<Staged>,
    /// Members come a directory at a time, so keeping one open spares most of the walks.
    last_parent: Option<LastParent>,
}

impl<'a> Staging<'a> {
    /// Starts with an empty directory within that of the `download`.
    pub(super) fn create(
        destination: Destination<'a>,
        download: &Path,
        bundle_version: Version,
    ) -> io::Result<Self> {
        let path = download.join(MEMBERS);
        // An earlier try may have left members here.
        let _ = fs::remove_dir_all(&path);
        create_private(&path)?;
        Ok(Self { destination, path, bundle_version, staged: Vec::new(), last_parent: None })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn members(&self) -> &[Staged] {
        &self.staged
    }

    pub(super) fn add(&mut self, member: Member, input: &mut dyn Read) -> Result<(), StageError> {
        let path = self.path.join(self.staged.len().to_string());
        let mut content = None;
        match &member.kind {
            Kind::File => content = Some(self.write_file(&member, input, &path)?),
            Kind::Link(target) => {
                // Not every file system has links, and that is no reason to withhold the files.
                symlink(OsStr::from_bytes(target), &path)
                    .map_err(|error| StageError::Member(error.into()))?;
                if let Some(mtime) = member.attributes.mtime {
                    set_link_time(&path, mtime)?;
                }
            }
            Kind::Directory => {}
        }
        let version = self.bundle_version.of_member(&member);
        self.staged.push(Staged { member, version, path, content });
        Ok(())
    }

    /// Makes the members last through a power cut. `neighbour` is any file on their file system.
    pub(super) fn sync(&self, neighbour: &File) -> io::Result<()> {
        if self.staged.len() > SYNCED_SINGLY {
            linux::files::sync_file_system(neighbour)?;
        }
        Ok(())
    }

    fn write_file(
        &mut self,
        member: &Member,
        input: &mut dyn Read,
        path: &Path,
    ) -> Result<Content, StageError> {
        let Destination { output, ledger, max_size, .. } = self.destination;
        let file = File::create_new(path)?;
        let inode = file.metadata()?.ino();
        let mut hasher = Hasher::new(Algorithms::Sha256);
        let size = hasher.copy(input, &file)?;
        if size > max_size {
            fs::remove_file(path)?;
            let reason = format!("at {} it is over --max-size", text::size(size));
            return Err(StageError::Member(Failure::refused(reason)));
        }
        let sha256 = hasher.sha256();

        if self.destination.reads_back {
            read_back::check(&file, sha256).map_err(StageError::Member)?;
        }

        let mut found_in_place = None;
        if self.is_name_in_use(&member.name) {
            let latest = lock(ledger).latest(&member.name);
            if output.find(&member.name, size, sha256).is_some() {
                found_in_place = Some(latest);
            }
        }

        overwrite_mode_and_time(
            &file,
            output.file_mode(member.attributes),
            member.attributes.mtime,
        )?;
        if self.staged.len() < SYNCED_SINGLY {
            file.sync_all()?;
        }
        Ok(Content { size, sha256, inode, found_in_place })
    }

    fn is_name_in_use(&mut self, name: &Name) -> bool {
        self.last_parent.take_if(|last| last.path != name.parents());
        let parent = self.last_parent.get_or_insert_with(|| LastParent {
            path: name.parents().into(),
            directory: self.destination.output.parent_of(name),
        });
        parent.directory.as_ref().is_some_and(|directory| directory.has(name.leaf()))
    }
}
