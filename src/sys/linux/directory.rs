//! Calls on the names in an open directory. None follows a symbolic link, unless it says so.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

/// The umask decides what is left of these.
const NEW_DIRECTORY_MODE: Mode = Mode::from_bits_truncate(0o777);
const NEW_FILE_MODE: Mode = Mode::from_bits_truncate(0o666);

/// Fails with `NotADirectory` for a link or a file.
pub(crate) fn open_directory(parent: &File, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat(parent, name, flags, Mode::empty()) {
        Err(Errno::LOOP) => Err(io::ErrorKind::NotADirectory.into()),
        result => Ok(result?.into()),
    }
}

pub(crate) fn create_directory(parent: &File, name: &OsStr) -> io::Result<()> {
    Ok(fs::mkdirat(parent, name, NEW_DIRECTORY_MODE)?)
}

/// Opens it for reading, without waiting.
pub(crate) fn open_file(parent: &File, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?.into())
}

/// Makes a file that does not exist yet.
pub(crate) fn create_file(parent: &File, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, NEW_FILE_MODE)?.into())
}

/// Makes a file that does not exist yet, and that no other user can open.
pub(crate) fn create_private_file(parent: &File, name: &OsStr) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

/// Opens anything that has this name, only so as to look at its metadata.
pub(crate) fn open_metadata(parent: &File, name: &OsStr) -> io::Result<File> {
    Ok(fs::openat(parent, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?
        .into())
}

pub(crate) fn list(directory: &File) -> io::Result<Vec<OsString>> {
    let mut names = Vec::new();
    for child in fs::Dir::read_from(directory)? {
        let child = child?;
        let name = child.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(super::os_str(name).into());
        }
    }
    Ok(names)
}

/// A name in an open directory.
pub(crate) type Place<'a> = (&'a File, &'a OsStr);

pub(crate) fn create_hard_link(from: Place<'_>, to: Place<'_>) -> io::Result<()> {
    Ok(fs::linkat(from.0, from.1, to.0, to.1, AtFlags::empty())?)
}

/// Gives each of two names to what has had the other, in one step.
pub(crate) fn exchange(first: Place<'_>, second: Place<'_>) -> io::Result<()> {
    Ok(fs::renameat_with(first.0, first.1, second.0, second.1, fs::RenameFlags::EXCHANGE)?)
}

pub(crate) fn set_link_owner(parent: &File, name: &OsStr, user: u32, group: u32) -> io::Result<()> {
    Ok(fs::chownat(
        parent,
        name,
        Some(fs::Uid::from_raw(user)),
        Some(fs::Gid::from_raw(group)),
        AtFlags::SYMLINK_NOFOLLOW,
    )?)
}

pub(crate) fn remove_directory(parent: &File, name: &OsStr) -> io::Result<()> {
    Ok(fs::unlinkat(parent, name, AtFlags::REMOVEDIR)?)
}

pub(crate) fn create_link(parent: &File, name: &OsStr, target: &[u8]) -> io::Result<()> {
    Ok(fs::symlinkat(target, parent, name)?)
}

pub(crate) fn read_link(parent: &File, name: &OsStr) -> io::Result<Vec<u8>> {
    Ok(fs::readlinkat(parent, name, Vec::new())?.into_bytes())
}

pub(crate) fn move_into(from: &Path, parent: &File, name: &OsStr) -> io::Result<()> {
    Ok(fs::renameat(CWD, from, parent, name)?)
}

pub(crate) fn rename(from: Place<'_>, to: Place<'_>) -> io::Result<()> {
    Ok(fs::renameat(from.0, from.1, to.0, to.1)?)
}

pub(crate) fn remove_file(parent: &File, name: &OsStr) -> io::Result<()> {
    Ok(fs::unlinkat(parent, name, AtFlags::empty())?)
}

pub(crate) fn exists(parent: &File, name: &OsStr) -> bool {
    fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).is_ok()
}

/// Only a regular file has a size.
pub(crate) fn size(parent: &File, name: &OsStr) -> Option<u64> {
    let found = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW).ok()?;
    FileType::from_raw_mode(found.st_mode).is_file().then_some(found.st_size as u64)
}

/// Says what this name is or leads to, if that is a device, a FIFO or a socket.
pub(crate) fn special_kind(parent: &File, name: &OsStr) -> Option<&'static str> {
    match FileType::from_raw_mode(fs::statat(parent, name, AtFlags::empty()).ok()?.st_mode) {
        FileType::BlockDevice | FileType::CharacterDevice => Some("a device"),
        FileType::Fifo => Some("a FIFO"),
        FileType::Socket => Some("a socket"),
        _ => None,
    }
}

/// Does nothing to a file of another owner, since only its owner may set its time.
pub(crate) fn set_mtime(file: &File, seconds: i64, nanos: u32) -> io::Result<()> {
    match fs::futimens(file, &only_mtime(seconds, nanos)) {
        Err(Errno::PERM) => Ok(()),
        result => Ok(result?),
    }
}

pub(crate) fn set_link_mtime(
    parent: &File,
    name: &OsStr,
    seconds: i64,
    nanos: u32,
) -> io::Result<()> {
    Ok(fs::utimensat(parent, name, &only_mtime(seconds, nanos), AtFlags::SYMLINK_NOFOLLOW)?)
}

fn only_mtime(seconds: i64, nanos: u32) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: seconds, tv_nsec: nanos as _ },
    }
}
