//! Reaching names below the output directory without ever following a link.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat, readlinkat, renameat};
use nix::sys::stat::{Mode, UtimensatFlags, fstatat, futimens, mkdirat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, symlinkat, unlinkat};

use crate::base::text::Printable;
use crate::wire::Mtime;

const OWNER_MAY_WRITE: u32 = 0o200;
const OWNER_MAY_READ_AND_WRITE: u32 = 0o600;
/// These are the bits that `chmod` sets. The others tell the kind of file.
const MODE_BITS: u32 = 0o7777;
const SETUID_AND_SETGID: u32 = 0o6000;
const STICKY: u32 = 0o1000;
const GROUP_AND_OTHERS_MAY_WRITE: u32 = 0o022;
/// The umask decides what is left of this.
const NEW_DIRECTORY_MODE: Mode = Mode::from_bits_truncate(0o777);
const NEW_FILE_MODE: Mode = Mode::from_bits_truncate(0o666);

/// Opens or creates one of the state's files. Anything else in its place is damage, and goes.
pub(super) fn open_own(path: &Path) -> io::Result<File> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path)?,
        Ok(found) if !found.is_file() => fs::remove_file(path)?,
        // A delivery that was cut short may have given it the sender's mode already.
        Ok(found) if found.mode() & OWNER_MAY_READ_AND_WRITE != OWNER_MAY_READ_AND_WRITE => {
            fs::set_permissions(path, Permissions::from_mode(OWNER_MAY_READ_AND_WRITE))?
        }
        _ => {}
    }
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .custom_flags(nix::libc::O_NOFOLLOW)
        .open(path)
}

/// Gives a file or a directory that is in place, and stays, the sender's mode and time.
pub(super) fn set_mode_and_time(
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
fn keeping_special_bits(sent: u32, found: u32, is_directory: bool) -> u32 {
    let special = found & (SETUID_AND_SETGID | STICKY);
    if is_directory && found & STICKY != 0 {
        // The sender has closed its own sticky directory to others, since that bit does not travel.
        sent | special | found & GROUP_AND_OTHERS_MAY_WRITE
    } else if !is_directory && found & SETUID_AND_SETGID != 0 {
        // No sender may let more users run a privileged program, or write to it.
        sent & found | special
    } else {
        sent | special
    }
}

pub(super) fn overwrite_mode_and_time(
    file: &File,
    mode: Option<u32>,
    mtime: Option<Mtime>,
) -> io::Result<()> {
    // Not every file system has modes, and that is no reason to withhold the content.
    if let Some(mode) = mode {
        let _ = file.set_permissions(Permissions::from_mode(mode));
    }
    let Some(mtime) = mtime else { return Ok(()) };
    match futimens(file, &TimeSpec::UTIME_OMIT, &timespec(mtime)) {
        // Only a file's owner may set its time.
        Ok(()) | Err(Errno::EPERM) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn timespec(mtime: Mtime) -> TimeSpec {
    TimeSpec::new(mtime.seconds as _, mtime.nanos as _)
}

/// An open directory at or below the output directory.
pub(super) struct Directory {
    file: File,
    is_root: bool,
}

impl Directory {
    /// Opens the output directory itself, which may be reached through a link.
    pub(super) fn root(out: &Path) -> io::Result<Self> {
        Ok(Self { file: File::open(out)?, is_root: true })
    }

    pub(super) fn enter(&self, name: &OsStr) -> io::Result<Self> {
        let flags = OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        match openat(&self.file, name, flags, Mode::empty()) {
            Ok(opened) => Ok(Self { file: opened.into(), is_root: false }),
            Err(Errno::ENOTDIR | Errno::ELOOP) => Err(io::Error::other(format!(
                "{} is a link or a file where a directory is needed; move it away",
                Printable::path(name.as_ref())
            ))),
            Err(errno) => Err(errno.into()),
        }
    }

    pub(super) fn enter_or_create(&self, name: &OsStr) -> io::Result<Self> {
        match self.enter(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            result => return result,
        }
        match self.change(|| mkdirat(&self.file, name, NEW_DIRECTORY_MODE)) {
            Ok(()) | Err(Errno::EEXIST) => self.enter(name),
            Err(errno) => Err(errno.into()),
        }
    }

    pub(super) fn set_mode_and_time(
        &self,
        mode: Option<u32>,
        mtime: Option<Mtime>,
    ) -> io::Result<()> {
        set_mode_and_time(&self.file, mode, mtime)
    }

    /// Adds to the directory even if it is read-only, and leaves its mode and time as the sender
    /// set them, since a tree's files arrive in any order. The caller has the ledger's writer, as has
    /// whoever sets a directory's mode or time.
    pub(super) fn change<R>(&self, act: impl FnOnce() -> R) -> R {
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
    pub(super) fn receive(&self, from: &Path, name: &OsStr) -> io::Result<()> {
        renameat(AT_FDCWD, from, &self.file, name).map_err(rename_error)
    }

    /// Does the same for something that is in this directory already.
    pub(super) fn rename(&self, from: &OsStr, name: &OsStr) -> io::Result<()> {
        renameat(&self.file, from, &self.file, name).map_err(rename_error)
    }

    /// Makes a file that does not exist yet.
    pub(super) fn create_file(&self, name: &OsStr) -> io::Result<File> {
        let flags = OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        Ok(openat(&self.file, name, flags, NEW_FILE_MODE)?.into())
    }

    pub(super) fn create_link(
        &self,
        name: &OsStr,
        target: &[u8],
        mtime: Option<Mtime>,
    ) -> io::Result<()> {
        symlinkat(target, &self.file, name)?;
        let Some(mtime) = mtime else { return Ok(()) };
        let flags = UtimensatFlags::NoFollowSymlink;
        Ok(utimensat(&self.file, name, &TimeSpec::UTIME_OMIT, &timespec(mtime), flags)?)
    }

    /// Removes a file or a link, if there is one of this name.
    pub(super) fn remove(&self, name: &OsStr) {
        let _ = unlinkat(&self.file, name, UnlinkatFlags::NoRemoveDir);
    }

    /// The directory itself, for what concerns its metadata and its file system.
    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn has(&self, name: &OsStr) -> bool {
        fstatat(&self.file, name, AtFlags::AT_SYMLINK_NOFOLLOW).is_ok()
    }

    /// Says what this name is or leads to, if that is a device, a FIFO or a socket.
    pub(super) fn special_kind(&self, name: &OsStr) -> Option<&'static str> {
        let found = fstatat(&self.file, name, AtFlags::empty()).ok()?;
        match found.st_mode & nix::libc::S_IFMT {
            nix::libc::S_IFBLK | nix::libc::S_IFCHR => Some("a device"),
            nix::libc::S_IFIFO => Some("a FIFO"),
            nix::libc::S_IFSOCK => Some("a socket"),
            _ => None,
        }
    }

    /// Makes the names in it last through a power cut, where the file system has a way to.
    pub(super) fn sync(&self) -> io::Result<()> {
        use io::ErrorKind::{InvalidInput, Unsupported};
        match self.file.sync_all() {
            Err(error) if matches!(error.kind(), InvalidInput | Unsupported) => Ok(()),
            result => result,
        }
    }

    /// Opens the regular file of this name, if it has `size` bytes.
    pub(super) fn open_file(&self, name: &OsStr, size: u64) -> Option<File> {
        self.open_file_if(name, |found| found == size)
    }

    /// Opens the regular file of this name, if its size is acceptable.
    pub(super) fn open_file_if(&self, name: &OsStr, accepts: impl Fn(u64) -> bool) -> Option<File> {
        let found = fstatat(&self.file, name, AtFlags::AT_SYMLINK_NOFOLLOW).ok()?;
        let is_regular = found.st_mode & nix::libc::S_IFMT == nix::libc::S_IFREG;
        if !is_regular || !accepts(found.st_size as u64) {
            return None;
        }
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
        openat(&self.file, name, flags, Mode::empty()).ok().map(File::from)
    }

    pub(super) fn is_link_to(&self, name: &OsStr, target: &[u8]) -> bool {
        readlinkat(&self.file, name).is_ok_and(|found| found.as_encoded_bytes() == target)
    }
}

fn rename_error(errno: Errno) -> io::Error {
    match errno {
        Errno::EISDIR | Errno::ENOTEMPTY => {
            io::Error::other("a directory has its name; move that away")
        }
        errno => errno.into(),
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
