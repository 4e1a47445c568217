//! An open directory, through which the names below the output directory are reached without ever
//! following a link.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::path::Path;

use crate::base::mode::{
    GROUP_AND_OTHERS_MAY_WRITE, MODE_BITS, SETGID, SETUID, SPECIAL_BITS, STICKY,
};
use crate::base::text::Printable;
use crate::sys::{MetadataExt, PermissionsExt, directory};
use crate::wire::Mtime;

const OWNER_MAY_WRITE: u32 = 0o200;

/// Gives a file or a directory that is in place, and stays, the sender's mode and time.
pub(crate) fn set_mode_and_time(
    file: &File,
    mode: Option<u32>,
    mtime: Option<Mtime>,
) -> io::Result<()> {
    // Setting what is already so would still look like a change to whoever watches the file.
    let found = file.metadata()?;
    let mode = mode.map(|mode| keeping_special_bits(mode, found.mode(), found.is_dir()));
    let mode = mode.filter(|&mode| mode != found.mode() & MODE_BITS);
    let mtime = mtime.filter(|&mtime| mtime != Mtime::of(&found));
    overwrite_mode_and_time(file, mode, mtime)
}

/// Returns the mode for something that has the mode `found`, and for which the sender gives the
/// permission bits `sent`. Its setuid, setgid and sticky bits are the host's own, and stay.
pub(crate) fn keeping_special_bits(sent: u32, found: u32, is_directory: bool) -> u32 {
    let special = found & SPECIAL_BITS;
    if is_directory && found & STICKY != 0 {
        // The sender has closed its own sticky directory to others, since that bit does not travel.
        sent | special | found & GROUP_AND_OTHERS_MAY_WRITE
    } else if !is_directory && found & (SETUID | SETGID) != 0 {
        // No sender may let more users run a privileged program, or write to it.
        sent & found | special
    } else {
        sent | special
    }
}

pub(crate) fn overwrite_mode_and_time(
    file: &File,
    mode: Option<u32>,
    mtime: Option<Mtime>,
) -> io::Result<()> {
    // Not every file system has modes, and that is no reason to withhold the content.
    if let Some(mode) = mode {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    mtime.map_or(Ok(()), |mtime| directory::set_mtime(file, mtime.seconds, mtime.nanos))
}

/// An open directory at or below the output directory.
pub(crate) struct Directory {
    file: File,
    is_root: bool,
}

impl Directory {
    /// Opens the output directory itself, which may be reached through a link.
    pub(crate) fn root(out: &Path) -> io::Result<Self> {
        Ok(Self { file: File::open(out)?, is_root: true })
    }

    pub(crate) fn enter(&self, name: &OsStr) -> io::Result<Self> {
        match directory::open_directory(&self.file, name) {
            Ok(file) => Ok(Self { file, is_root: false }),
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => Err(io::Error::new(
                error.kind(),
                format!(
                    "{} is a link or a file where a directory is needed; move it away",
                    Printable::path(name.as_ref())
                ),
            )),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn enter_or_create(&self, name: &OsStr) -> io::Result<Self> {
        match self.enter(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => return result,
        }
        match self.change(|| directory::create_directory(&self.file, name)) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => self.enter(name),
        }
    }

    pub(crate) fn set_mode_and_time(
        &self,
        mode: Option<u32>,
        mtime: Option<Mtime>,
    ) -> io::Result<()> {
        set_mode_and_time(&self.file, mode, mtime)
    }

    /// Adds to the directory even if it is read-only, and leaves its mode and time as the sender
    /// set them, since a tree's files arrive in any order. The caller has the ledger's writer, as has
    /// whoever sets a directory's mode or time.
    pub(crate) fn change<R>(&self, act: impl FnOnce() -> R) -> R {
        if self.is_root {
            return act();
        }
        let Ok(before) = self.file.metadata() else { return act() };
        let is_read_only = before.mode() & OWNER_MAY_WRITE == 0;
        if is_read_only {
            // If this fails, `act` meets the trouble and tells of it.
            let _ =
                self.file.set_permissions(Permissions::from_mode(before.mode() | OWNER_MAY_WRITE));
        }
        let result = act();
        let mode = is_read_only.then_some(before.mode());
        let _ = overwrite_mode_and_time(&self.file, mode, Some(Mtime::of(&before)));
        result
    }

    /// Gives `from` this name in one step, replacing any file or link that has it. It belongs
    /// within a [`change`](Self::change).
    pub(crate) fn receive(&self, from: &Path, name: &OsStr) -> io::Result<()> {
        directory::move_into(from, &self.file, name).map_err(rename_error)
    }

    /// Does the same for something that is in this directory already.
    pub(crate) fn rename(&self, from: &OsStr, name: &OsStr) -> io::Result<()> {
        directory::rename((&self.file, from), (&self.file, name)).map_err(rename_error)
    }

    /// Makes a file that does not exist yet.
    pub(crate) fn create_file(&self, name: &OsStr) -> io::Result<File> {
        directory::create_file(&self.file, name)
    }

    pub(crate) fn create_link(
        &self,
        name: &OsStr,
        target: &[u8],
        mtime: Option<Mtime>,
    ) -> io::Result<()> {
        directory::create_link(&self.file, name, target)?;
        let Some(mtime) = mtime else { return Ok(()) };
        directory::set_link_mtime(&self.file, name, mtime.seconds, mtime.nanos)
    }

    /// Removes a file or a link, if there is one of this name.
    pub(crate) fn remove(&self, name: &OsStr) {
        let _ = directory::remove_file(&self.file, name);
    }

    /// The directory itself, for what concerns its metadata and its file system.
    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn has(&self, name: &OsStr) -> bool {
        directory::exists(&self.file, name)
    }

    /// The metadata of what has this name, which may be a link.
    pub(crate) fn metadata(&self, name: &OsStr) -> io::Result<Metadata> {
        directory::open_metadata(&self.file, name)?.metadata()
    }

    /// Only a regular file has a size.
    pub(crate) fn size_of(&self, name: &OsStr) -> Option<u64> {
        directory::size(&self.file, name)
    }

    pub(crate) fn list(&self) -> io::Result<Vec<OsString>> {
        directory::list(&self.file)
    }

    /// This name in this directory, for a call that involves two directories.
    pub(crate) fn place<'a>(&'a self, name: &'a OsStr) -> directory::Place<'a> {
        (&self.file, name)
    }

    /// Says what this name is or leads to, if that is a device, a FIFO or a socket.
    pub(crate) fn special_kind(&self, name: &OsStr) -> Option<&'static str> {
        directory::special_kind(&self.file, name)
    }

    /// Makes the names in it last through a power cut, where the file system has a way to.
    pub(crate) fn sync(&self) -> io::Result<()> {
        use io::ErrorKind::{InvalidInput, Unsupported};
        match self.file.sync_all() {
            Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(()),
            result => result,
        }
    }

    /// Opens the regular file of this name, if it has `size` bytes.
    pub(crate) fn open_file(&self, name: &OsStr, size: u64) -> Option<File> {
        self.open_file_if(name, |found| found == size)
    }

    /// Opens the regular file of this name, if its size is acceptable.
    pub(crate) fn open_file_if(&self, name: &OsStr, accepts: impl Fn(u64) -> bool) -> Option<File> {
        directory::size(&self.file, name).filter(|&size| accepts(size))?;
        directory::open_file(&self.file, name).ok()
    }

    pub(crate) fn is_link_to(&self, name: &OsStr, target: &[u8]) -> bool {
        directory::read_link(&self.file, name).is_ok_and(|found| found == target)
    }
}

/// Whether the error says that nothing has the path, or that something on the way is no directory.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn rename_error(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::IsADirectory | io::ErrorKind::DirectoryNotEmpty => {
            io::Error::new(io::ErrorKind::IsADirectory, "a directory has its name; move that away")
        }
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn special_bits_stay_and_a_privileged_program_is_opened_to_nobody() {
        assert_eq!(keeping_special_bits(0o700, 0o2775, true), 0o2700);
        assert_eq!(keeping_special_bits(0o755, 0o1777, true), 0o1777);
        assert_eq!(keeping_special_bits(0o755, 0o4755, false), 0o4755);
        assert_eq!(keeping_special_bits(0o777, 0o4750, false), 0o4750);
        assert_eq!(keeping_special_bits(0o700, 0o2755, false), 0o2700);
        assert_eq!(keeping_special_bits(0o755, 0o600, false), 0o755);
    }
}
