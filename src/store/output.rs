//! The output directory, where delivered files have their names.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use super::download::Verifier;
use super::tree::{Directory, overwrite_mode_and_time, set_mode_and_time};
use super::version::Presence;
use crate::base::digest::{Algorithms, Digest};
use crate::base::{linux, text};
use crate::wire::{Attributes, Name};

const ALL_MAY_READ: u32 = 0o444;
const ALL_MAY_ENTER_AND_LIST: u32 = 0o555;
/// We must be able to enter a directory, to deliver what belongs there.
const OWNER_MAY_ENTER_AND_LIST: u32 = 0o500;

/// No method follows a link below the directory itself.
#[derive(Clone)]
pub(super) struct OutputDirectory {
    path: PathBuf,
    /// Whether everyone gets read permission, whatever the sender's modes.
    world_readable: bool,
}

impl OutputDirectory {
    pub(super) fn create(path: &Path, world_readable: bool) -> io::Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        fs::create_dir_all(path)?;
        Ok(Self { path: path.into(), world_readable })
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        Ok(access(&self.path, AccessFlags::W_OK)?)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the directory at this relative path.
    pub(super) fn open_directory(&self, path: &Path) -> io::Result<Directory> {
        let mut directory = Directory::root(&self.path)?;
        for component in path {
            directory = directory.enter(component)?;
        }
        Ok(directory)
    }

    /// Opens the directory at this relative path, and makes those on the way that are missing.
    pub(super) fn create_directory(&self, path: &Path) -> io::Result<Directory> {
        let mut directory = Directory::root(&self.path)?;
        for component in path {
            directory = directory.enter_or_create(component)?;
        }
        Ok(directory)
    }

    /// Opens the directory that `name` belongs in, if it exists.
    pub(super) fn parent_of(&self, name: &Name) -> Option<Directory> {
        self.open_directory(name.parents()).ok()
    }

    pub(super) fn presence(&self, name: &Name) -> Presence {
        match self.parent_of(name) {
            Some(directory) if directory.has(name.leaf()) => Presence::Present,
            _ => Presence::Absent,
        }
    }

    /// Opens the regular file of this name, if it has `size` bytes.
    pub(super) fn open_file(&self, name: &Name, size: u64) -> Option<File> {
        self.parent_of(name)?.open_file(name.leaf(), size)
    }

    /// Opens the regular file of this name, if it has this size and digest.
    pub(super) fn find(&self, name: &Name, size: u64, sha256: Digest) -> Option<File> {
        self.open_file(name, size).filter(|file| has_digest(file, size, sha256))
    }

    /// Returns the mode that a file with these attributes is to have here.
    fn file_mode(&self, attributes: Attributes) -> Option<u32> {
        let added = if self.world_readable { ALL_MAY_READ } else { 0 };
        attributes.mode().map(|mode| mode | added)
    }

    pub(super) fn apply_to_file(&self, file: &File, attributes: Attributes) -> io::Result<()> {
        set_mode_and_time(file, self.file_mode(attributes), attributes.mtime)
    }

    pub(super) fn apply_to_directory(
        &self,
        directory: &Directory,
        attributes: Attributes,
    ) -> io::Result<()> {
        let added =
            if self.world_readable { ALL_MAY_ENTER_AND_LIST } else { OWNER_MAY_ENTER_AND_LIST };
        let mode = attributes.mode().map(|mode| mode | added);
        directory.set_mode_and_time(mode, attributes.mtime)
    }

    /// Gives new bytes their mode and time. They inherit no special bit from anything.
    pub(super) fn apply_to_new_file(&self, file: &File, attributes: Attributes) -> io::Result<()> {
        overwrite_mode_and_time(file, self.file_mode(attributes), attributes.mtime)
    }

    /// Makes the names in these directories last through a power cut.
    pub(super) fn sync_directories(&self, paths: &BTreeSet<&Path>) -> io::Result<()> {
        let syncs_singly = are_synced_singly(paths.len());
        let mut synced_devices = HashSet::new();
        for path in paths {
            let sync = |directory: Directory| {
                if syncs_singly {
                    directory.sync()
                } else if synced_devices.insert(directory.file().metadata()?.dev()) {
                    linux::files::sync_file_system(directory.file())
                } else {
                    Ok(())
                }
            };
            match self.open_directory(path).and_then(sync) {
                // A file's consumer has been quick to take its directory away.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => {
                    result.map_err(|error| text::io_error("sync", &self.path.join(path), error))?
                }
            }
        }
        Ok(())
    }
}

/// Whether so many files or directories are to be synced one by one, and not with their file system.
pub(super) fn are_synced_singly(count: usize) -> bool {
    /// For up to this many, that is as fast, and spares the rest of the file system.
    const FEW: usize = 8;
    count <= FEW || !linux::files::file_system_sync_reports_errors()
}

/// Reads the file's `size` bytes, and says whether they have this digest.
pub(super) fn has_digest(file: &File, size: u64, sha256: Digest) -> bool {
    let mut verifier = Verifier::with_algorithms(Algorithms::Sha256);
    verifier.advance(file, size).is_ok() && verifier.hasher.sha256() == sha256
}

/// The room on a file system, in bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Space {
    /// What this user may still write.
    pub(crate) free: u64,
    pub(crate) total: u64,
}

/// Returns the room at `path`, or nothing where the file system does not say.
pub(crate) fn space(path: &Path) -> Option<Space> {
    let stats = nix::sys::statvfs::statvfs(path).ok()?;
    if stats.blocks() == 0 {
        return None;
    }
    let block_size = u128::from(stats.fragment_size());
    let free = u128::from(stats.blocks_available()) * block_size;
    let total = u128::from(stats.blocks()) * block_size;
    Some(Space { free: free.try_into().ok()?, total: total.try_into().ok()? })
}
