//! `OUT/.rqcast`, where a receiver keeps its own files.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::open_error::OpenError;
use crate::base::locked_file::LockedFile;
use crate::sink::log::open_own;
use crate::sys::DirBuilderExt;
use crate::wire::STATE_DIRECTORY;

pub(crate) const PARTIALS: &str = "partial";
pub(crate) const DATA: &str = "data";

/// Only our own user may look at what is not yet verified.
const PRIVATE_MODE: u32 = 0o700;

#[derive(Clone)]
pub(crate) struct StateDirectory {
    out: PathBuf,
    path: PathBuf,
}

impl StateDirectory {
    pub(crate) fn create(out: &Path) -> io::Result<Self> {
        let path = out.join(STATE_DIRECTORY);
        create_private(&path)?;
        Ok(Self { out: out.into(), path })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the path of a directory within it, which is made again if someone has removed it.
    pub(crate) fn subdirectory(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.path.join(name);
        if !is_directory(&path) {
            fs::create_dir_all(&self.out)?;
            create_private(&self.path)?;
            create_private(&path)?;
        }
        Ok(path)
    }

    /// No other receiver can use the directory while the result exists.
    pub(crate) fn lock(&self) -> Result<LockedFile, OpenError> {
        let failed = |error| OpenError::Io(self.out.clone(), error);
        let file = open_own(&self.path.join("lock")).map_err(failed)?;
        LockedFile::try_lock(file).map_err(failed)?.ok_or_else(|| OpenError::Busy(self.out.clone()))
    }
}

/// A link to a directory does not count.
pub(crate) fn is_directory(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Makes one of our own directories. A link or a file in its place is damage, and is removed.
pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    if is_directory(path) {
        return Ok(());
    }
    let _ = fs::remove_file(path);
    match fs::DirBuilder::new().mode(PRIVATE_MODE).create(path) {
        Err(_) if is_directory(path) => Ok(()),
        result => result,
    }
}
