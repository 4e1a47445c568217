//! The output directory, where delivered files have their names.

use std::collections::{BTreeSet, HashSet};
use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use super::directory::{Directory, is_absent, overwrite_mode_and_time, set_mode_and_time};
use crate::base::digest::Digest;
use crate::base::text;
use crate::sink::download::sha256_of;
use crate::sys;
use crate::sys::MetadataExt;
use crate::wire::{Attributes, Name};

const ALL_MAY_READ: u32 = 0o444;
const ALL_MAY_ENTER_AND_LIST: u32 = 0o555;
/// We must be able to enter a directory, to deliver what belongs there.
const OWNER_MAY_ENTER_AND_LIST: u32 = 0o500;

/// Whether anything has a name now, whatever it holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Presence {
    Present,
    Absent,
}

/// No method follows a link below the directory itself.
#[derive(Clone)]
pub(crate) struct OutputDirectory {
    path: PathBuf,
    /// Whether everyone gets read permission, whatever the sender's modes.
    world_readable: bool,
}

impl OutputDirectory {
    pub(crate) fn create(path: &Path, world_readable: bool) -> io::Result<Self> {
        if path.exists() && !path.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        fs::create_dir_all(path)?;
        Ok(Self { path: path.into(), world_readable })
    }

    pub(crate) fn check_writable(&self) -> io::Result<()> {
        sys::files::check_writable(&self.path)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the directory at this relative path.
    pub(crate) fn open_directory(&self, path: &Path) -> io::Result<Directory> {
        let mut directory = Directory::root(&self.path)?;
        for component in path {
            directory = directory.enter(component)?;
        }
        Ok(directory)
    }

    /// Opens the directory at this relative path, and makes those on the way that are missing.
    pub(crate) fn create_directory(&self, path: &Path) -> io::Result<Directory> {
        let mut directory = Directory::root(&self.path)?;
        for component in path {
            directory = directory.enter_or_create(component)?;
        }
        Ok(directory)
    }

    /// Opens the directory that `name` belongs in, if it exists.
    pub(crate) fn parent_of(&self, name: &Name) -> Option<Directory> {
        self.open_directory(name.parents()).ok()
    }

    pub(crate) fn presence(&self, name: &Name) -> Presence {
        match self.parent_of(name) {
            Some(directory) if directory.has(name.leaf()) => Presence::Present,
            _ => Presence::Absent,
        }
    }

    /// Opens the regular file of this name, if it has `size` bytes.
    pub(crate) fn open_file(&self, name: &Name, size: u64) -> Option<File> {
        self.parent_of(name)?.open_file(name.leaf(), size)
    }

    /// Opens the regular file of this name, if it has this size and digest.
    pub(crate) fn find(&self, name: &Name, size: u64, sha256: Digest) -> Option<File> {
        self.open_file(name, size).filter(|file| has_digest(file, size, sha256))
    }

    /// Returns the mode that a file with these attributes is to have here.
    pub(crate) fn file_mode(&self, attributes: Attributes) -> Option<u32> {
        let added = if self.world_readable { ALL_MAY_READ } else { 0 };
        attributes.mode().map(|mode| mode | added)
    }

    pub(crate) fn apply_to_file(&self, file: &File, attributes: Attributes) -> io::Result<()> {
        set_mode_and_time(file, self.file_mode(attributes), attributes.mtime)
    }

    pub(crate) fn directory_mode(&self, attributes: Attributes) -> Option<u32> {
        let added =
            if self.world_readable { ALL_MAY_ENTER_AND_LIST } else { OWNER_MAY_ENTER_AND_LIST };
        attributes.mode().map(|mode| mode | added)
    }

    /// Returns the mode for a receiver that may enter a directory whatever its mode.
    pub(crate) fn exact_directory_mode(&self, attributes: Attributes) -> Option<u32> {
        if self.world_readable { self.directory_mode(attributes) } else { attributes.mode() }
    }

    pub(crate) fn apply_to_directory(
        &self,
        directory: &Directory,
        attributes: Attributes,
    ) -> io::Result<()> {
        directory.set_mode_and_time(self.directory_mode(attributes), attributes.mtime)
    }

    /// Gives new bytes their mode and time. They inherit no special bit from anything.
    pub(crate) fn apply_to_new_file(&self, file: &File, attributes: Attributes) -> io::Result<()> {
        overwrite_mode_and_time(file, self.file_mode(attributes), attributes.mtime)
    }

    /// Makes the names in these directories last through a power cut.
    pub(crate) fn sync_directories(&self, paths: &BTreeSet<&Path>) -> io::Result<()> {
        let syncs_singly = are_synced_singly(paths.len());
        let mut synced_devices = HashSet::new();
        for path in paths {
            let sync = |directory: Directory| {
                if syncs_singly {
                    directory.sync()
                } else if synced_devices.insert(directory.file().metadata()?.dev()) {
                    sys::files::sync_file_system(directory.file())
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

/// It keeps the last directory open, since names come a directory at a time.
pub(crate) struct Parents<'a> {
    output: &'a OutputDirectory,
    last: Option<(PathBuf, Directory)>,
    /// The last directory that was found to be missing. In a first delivery, most directories are missing.
    absent: Option<PathBuf>,
}

impl<'a> Parents<'a> {
    pub(crate) fn new(output: &'a OutputDirectory) -> Self {
        Self { output, last: None, absent: None }
    }

    /// Opens the directory that this relative path belongs in.
    pub(crate) fn of(&mut self, path: &Path) -> io::Result<&Directory> {
        let parents = path.parent().unwrap_or(Path::new(""));
        let last = match self.last.take() {
            Some(last) if last.0 == parents => last,
            _ => (parents.into(), self.output.open_directory(parents)?),
        };
        Ok(&self.last.insert(last).1)
    }

    /// Looks at what has this name, if anything does.
    pub(crate) fn find(&mut self, name: &Name) -> Option<(&Directory, Metadata)> {
        if self.absent.as_deref() == Some(name.parents()) {
            return None;
        }
        if let Err(error) = self.of(name.as_path()) {
            self.absent = is_absent(&error).then(|| name.parents().into());
        }
        let (_, directory) = self.last.as_ref()?;
        Some((directory, directory.metadata(name.leaf()).ok()?))
    }
}

/// Whether so many files or directories are to be synced one by one, and not with their file system.
pub(crate) fn are_synced_singly(count: usize) -> bool {
    /// For up to this many, that is as fast, and spares the rest of the file system.
    const FEW: usize = 8;
    count <= FEW || !sys::files::file_system_sync_reports_errors()
}

/// Reads the file's `size` bytes, and says whether they have this digest.
pub(crate) fn has_digest(file: &File, size: u64, sha256: Digest) -> bool {
    sha256_of(file, size).is_ok_and(|found| found == sha256)
}
