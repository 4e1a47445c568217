//! Writing a bundle's members beside its download, where they wait for their names.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use super::destination::Destination;
use crate::base::digest::{Algorithms, Digest, Hasher};
use crate::base::{text, zeros};
use crate::event::DigestCheck;
use crate::proto::receiver::{Failure, FileVersion, Version};
use crate::sink::directory::download_file::DownloadFile;
use crate::sink::directory::ledger::Latest;
use crate::sink::directory::pending::DeliveredFile;
use crate::sink::out::directory::Directory;
use crate::sink::out::output::{Parents, are_synced_singly};
use crate::sink::out::state::create_private;
use crate::sink::read_back;
use crate::sys;
use crate::sys::MetadataExt;
use crate::wire::bundle::{Kind, Member, Summary};

/// The directory, within a download's, in which members wait for their names.
pub(crate) const MEMBERS: &str = "members";

/// A file, a link or a directory that waits for its name.
pub(crate) struct Staged {
    pub(crate) member: Member,
    pub(crate) version: Version,
    /// Nothing is there for a directory, which is made in its place.
    pub(crate) path: PathBuf,
    /// Only a file has content.
    pub(crate) content: Option<Content>,
}

pub(crate) struct Content {
    pub(crate) size: u64,
    pub(crate) sha256: Digest,
    pub(crate) check: DigestCheck,
    pub(crate) inode: u64,
    /// If the same content is in place already, this is what the ledger said when that was found.
    pub(crate) found_in_place: Option<Latest>,
}

impl Staged {
    /// Returns its entry for the queue of pending files. Links and directories have none.
    pub(crate) fn as_delivered(&self) -> Option<DeliveredFile> {
        let &Content { size, sha256, check, inode, .. } = self.content.as_ref()?;
        let name = self.member.name.clone();
        Some(DeliveredFile { name, size, sha256, check, signer: self.version.signer, inode })
    }

    /// Returns what the bundle list keeps of its content.
    pub(crate) fn summary(&self) -> Option<Summary> {
        let &Content { size, sha256, .. } = self.content.as_ref()?;
        Some(Summary { size, sha256 })
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum StageError {
    /// This member is left out, and the others can still be delivered.
    #[error("{}", .0.reason)]
    Member(Failure),
    /// The entire bundle fails.
    #[error(transparent)]
    Bundle(#[from] io::Error),
}

pub(crate) struct Staging<'a> {
    destination: Destination<'a>,
    path: PathBuf,
    directory: Directory,
    bundle: &'a FileVersion,
    staged: Vec<Staged>,
    parents: Parents<'a>,
}

impl<'a> Staging<'a> {
    /// Starts with an empty directory within that of the `download`.
    pub(crate) fn create(
        destination: Destination<'a>,
        download: &Path,
        bundle: &'a FileVersion,
    ) -> io::Result<Self> {
        let path = download.join(MEMBERS);
        // An earlier try may have left members here.
        let _ = fs::remove_dir_all(&path);
        create_private(&path)?;
        let directory = Directory::root(&path)?;
        Ok(Self {
            destination,
            path,
            directory,
            bundle,
            staged: Vec::new(),
            parents: Parents::new(destination.output),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn members(&self) -> &[Staged] {
        &self.staged
    }

    pub(crate) fn add(&mut self, member: Member, input: &mut dyn Read) -> Result<(), StageError> {
        let leaf = self.staged.len().to_string();
        let path = self.path.join(&leaf);
        let mut content = None;
        match &member.kind {
            Kind::File => {
                content = Some(
                    self.write_file(&member, input, &path)
                        .inspect_err(|_| drop(fs::remove_file(&path)))?,
                )
            }
            Kind::Link(target) => {
                // Not every file system has links, and that is no reason to withhold the files.
                self.directory
                    .create_link(leaf.as_ref(), target, member.attributes.mtime)
                    .map_err(|error| StageError::Member(error.into()))?;
            }
            Kind::Directory => {}
        }
        let version = self.bundle.of_member(&member);
        self.staged.push(Staged { member, version, path, content });
        Ok(())
    }

    /// Takes back the member that was added last, unless it has this content. Returns whether it has.
    pub(crate) fn keep_last_if(&mut self, content: Summary) -> bool {
        let wrong = self.staged.pop_if(|staged| staged.summary() != Some(content));
        wrong.inspect(|staged| drop(fs::remove_file(&staged.path))).is_none()
    }

    /// Makes the members last through a power cut. `data` was opened before any of them was written.
    pub(crate) fn sync(&self, data: &DownloadFile) -> io::Result<()> {
        if are_synced_singly(self.staged.len()) { Ok(()) } else { data.sync_file_system() }
    }

    fn write_file(
        &mut self,
        member: &Member,
        input: &mut dyn Read,
        path: &Path,
    ) -> Result<Content, StageError> {
        let Destination { output, ledger, max_size, .. } = self.destination;
        let failed = |error| text::io_error("write", path, error);
        let file = File::create_new(path).map_err(failed)?;
        let inode = file.metadata()?.ino();
        let mut hasher = Hasher::new(Algorithms::Sha256);
        let copied = if self.bundle.info.is_manifest() {
            // A file that is copied from elsewhere in the tree may be a large one with holes.
            hasher
                .copy(input, SparseWriter(&file))
                .and_then(|size| file.set_len(size).map(|()| size))
        } else {
            hasher.copy(input, &file)
        };
        let size = copied.map_err(|error| match error.raw_os_error() {
            Some(_) => failed(error),
            // It is the bundle that cannot be read.
            None => error,
        })?;
        if size > max_size {
            return Err(StageError::Member(Failure::over_max_size(size, max_size)));
        }
        let sha256 = hasher.sha256();

        if self.destination.reads_back {
            read_back::check(&file, path, sha256).map_err(StageError::Member)?;
        }

        let mut found_in_place = None;
        if self.parents.find(&member.name).is_some() {
            let latest = ledger.latest(&member.name);
            if output.find(&member.name, size, sha256).is_some() {
                found_in_place = Some(latest);
            }
        }

        output.apply_to_new_file(&file, member.attributes).map_err(failed)?;
        if are_synced_singly(self.staged.len() + 1) {
            file.sync_all().map_err(failed)?;
        } else {
            sys::files::flush(&file).map_err(failed)?;
        }
        Ok(Content { size, sha256, check: DigestCheck::Sha256, inode, found_in_place })
    }
}

/// It leaves a hole where it is given only zeros. The file's length has to be set afterwards.
struct SparseWriter<'a>(&'a File);

impl Write for SparseWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !zeros::are_all(bytes) {
            return self.0.write(bytes);
        }
        self.0.seek_relative(bytes.len() as i64)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
