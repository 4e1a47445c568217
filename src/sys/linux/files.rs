//! Ways to open a file, holes, the page cache, syncing, kinds of file system, locks and leases.
#![allow(unsafe_code)]

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, IoSlice, Read, Seek};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::LazyLock;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::libc::{self, c_int};
use rustix::fs::{Access, CWD, FlockOperation, RenameFlags};

/// The `f_type` of the file systems that other hosts can write to, from statfs(2).
const REMOTE_TYPES: [u32; 14] = [
    0x0000_6969, // NFS
    0x0000_517b, // SMB
    0xff53_4d42, // CIFS
    0xfe53_4d42, // SMB2
    0x6573_5546, // FUSE, as for sshfs, GlusterFS and virtiofs
    0x0102_1997, // 9P
    0x00c3_6400, // Ceph
    0x5346_414f, // OpenAFS
    0x6b41_4653, // kAFS
    0x0bd0_0bd0, // Lustre
    0x0116_1970, // GFS2
    0x7461_636f, // OCFS2
    0x4750_4653, // GPFS
    0x786f_4256, // VirtualBox's shared folders
];

/// Has `open` fail on a symbolic link.
pub(crate) fn refusing_links(options: &mut OpenOptions) -> &mut OpenOptions {
    options.custom_flags(libc::O_NOFOLLOW)
}

/// Has `open` return at once, even for a FIFO or a file that is leased.
pub(crate) fn without_waiting(options: &mut OpenOptions) -> &mut OpenOptions {
    options.custom_flags(libc::O_NONBLOCK)
}

/// Has `open` fail on a block device that is mounted or otherwise in use.
pub(crate) fn exclusively(options: &mut OpenOptions) -> &mut OpenOptions {
    options.custom_flags(libc::O_EXCL)
}

pub(crate) fn check_writable(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::access(path, Access::WRITE_OK)?)
}

pub(crate) fn others_may_read(file: &Metadata) -> bool {
    file.mode() & libc::S_IROTH != 0
}

pub(crate) fn is_directory_mode(mode: u32) -> bool {
    mode & libc::S_IFMT == libc::S_IFDIR
}

/// Writes the start of the slices, and returns how many bytes that was.
pub(crate) fn write_vectored_at(
    file: &File,
    slices: &[IoSlice<'_>],
    offset: u64,
) -> io::Result<usize> {
    Ok(rustix::io::pwritev(file, slices, offset)?)
}

/// Gives the disk back what this stretch of the file takes. Not every file system can.
pub(crate) fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, flags, to_offset(range.start)?, to_offset(range.end - range.start)?)?)
}

/// Has the kernel start to write this stretch of the file out, and drop what of it is clean.
pub(crate) fn release_cache(file: &File, range: Range<u64>) -> io::Result<()> {
    let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
    Ok(posix_fadvise(file, to_offset(range.start)?, to_offset(range.end - range.start)?, advice)?)
}

/// On a 32-bit system an offset may not fit, and one that wrapped would name other bytes.
fn to_offset(bytes: u64) -> io::Result<nix::libc::off_t> {
    bytes.try_into().map_err(|_| io::ErrorKind::FileTooLarge.into())
}

/// Syncs the whole file system that the file is on.
pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    Ok(nix::unistd::syncfs(file)?)
}

/// Whether [`sync_file_system`] fails if something could not be written, as it does from Linux 5.8 on.
pub(crate) fn file_system_sync_reports_errors() -> bool {
    static ANSWER: LazyLock<bool> =
        LazyLock::new(|| is_at_least(&rustix::system::uname().release().to_string_lossy(), [5, 8]));
    *ANSWER
}

/// Compares a kernel's release, such as `5.10.0-21-amd64`, with a major and a minor number.
fn is_at_least(release: &str, version: [u32; 2]) -> bool {
    let numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().unwrap_or(0));
    numbers.take(version.len()).ge(version)
}

/// Returns the error that closing the file would give. NFS and FUSE report failed writes only then.
pub(crate) fn flush(file: &File) -> io::Result<()> {
    // Without a descriptor to spare nothing is learned, and nothing has failed either.
    let Ok(copy) = file.try_clone() else { return Ok(()) };
    Ok(nix::unistd::close(copy)?)
}

/// Names the file's file system if what is read from it comes from memory, even after
/// [`release_cache`].
pub(crate) fn memory_file_system(file: &File) -> Option<&'static str> {
    match nix::sys::statfs::fstatfs(file).ok()?.filesystem_type().0 as u32 {
        0x0102_1994 => Some("tmpfs"),
        0x8584_58f6 => Some("ramfs"),
        0x2fc1_2fc1 => Some("ZFS"),
        _ => None,
    }
}

/// Returns an extended attribute of the file, if it has that one.
pub(crate) fn extended_attribute(file: &File, name: &[u8]) -> Option<Vec<u8>> {
    read_sized(|buffer| rustix::fs::fgetxattr(file, name, buffer))
}

/// Returns the names of the file's extended attributes, each followed by a zero byte.
pub(crate) fn extended_attribute_names(file: &File) -> Vec<u8> {
    read_sized(|buffer| rustix::fs::flistxattr(file, buffer)).unwrap_or_default()
}

/// The same as [`extended_attribute`], for what a path leads to.
pub(crate) fn extended_attribute_at(path: &Path, name: &[u8]) -> Option<Vec<u8>> {
    read_sized(|buffer| rustix::fs::getxattr(path, name, buffer))
}

/// The same as [`extended_attribute_names`], for what a path leads to.
pub(crate) fn extended_attribute_names_at(path: &Path) -> Vec<u8> {
    read_sized(|buffer| rustix::fs::listxattr(path, buffer)).unwrap_or_default()
}

/// Makes a call that fails if it has no room for its answer. It is not asked for the length with an empty buffer,
/// since some versions of rustix then answer with zero.
fn read_sized(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> Option<Vec<u8>> {
    /// Nearly every answer fits the first of these, and Linux allows none beyond the second.
    const LENGTHS: [usize; 2] = [256, 64 << 10];

    for length in LENGTHS {
        let mut bytes = vec![0; length];
        match call(&mut bytes) {
            Err(rustix::io::Errno::RANGE) => {}
            result => return Some(bytes[..result.ok()?].to_vec()),
        }
    }
    None
}

pub(crate) fn set_extended_attribute(file: &File, name: &[u8], value: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::fsetxattr(file, name, value, rustix::fs::XattrFlags::empty())?)
}

pub(crate) fn remove_extended_attribute(file: &File, name: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::fremovexattr(file, name)?)
}

/// Two files have the same of these if no mount lies between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mount {
    device: u64,
    /// Only this tells a bind mount from what is around it. Linux has it from 5.8 on.
    id: Option<u64>,
}

impl Mount {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        use rustix::fs::{AtFlags, StatxFlags, statx};
        let status = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok();
        let id = status
            .filter(|status| status.stx_mask & StatxFlags::MNT_ID.bits() != 0)
            .map(|status| status.stx_mnt_id);
        Ok(Self { device: file.metadata()?.dev(), id })
    }
}

/// Whether something is mounted on the directory that this path leads to.
pub(crate) fn is_mount_point(path: &Path) -> bool {
    let mount_of =
        |path: &Path| Mount::of(&File::options().read(true).custom_flags(libc::O_PATH).open(path)?);
    matches!((mount_of(path), mount_of(&path.join(".."))), (Ok(own), Ok(outer)) if own != outer)
}

/// Returns how many of the file's `size` bytes lie in holes of at least `min_length`.
pub(crate) fn hole_bytes(file: &File, size: u64, min_length: u64) -> u64 {
    let first = next_hole(file, 0, size);
    let holes = std::iter::successors(first, |hole| next_hole(file, hole.end, size));
    holes.map(|hole| hole.end - hole.start).filter(|&length| length >= min_length).sum()
}

/// Copies the first `size` bytes into an empty file, but for the holes. The file system shares the blocks if it can.
pub(crate) fn copy_with_holes(mut from: &File, to: &mut File, size: u64) -> io::Result<()> {
    let mut start = 0;
    while start < size {
        let hole = next_hole(from, start, size).unwrap_or(size..size);
        from.seek(io::SeekFrom::Start(start))?;
        to.seek(io::SeekFrom::Start(start))?;
        io::copy(&mut from.take(hole.start - start), to)?;
        start = hole.end;
    }
    to.set_len(size)
}

fn next_hole(file: &File, offset: u64, size: u64) -> Option<Range<u64>> {
    use rustix::fs::{SeekFrom, seek};
    let start = seek(file, SeekFrom::Hole(offset)).ok().filter(|&start| start < size)?;
    match seek(file, SeekFrom::Data(start)) {
        Ok(end) => (end > start).then(|| start..end.min(size)),
        Err(rustix::io::Errno::NXIO) => Some(start..size),
        Err(_) => None,
    }
}

/// Whether other hosts can write to the path's file system, unseen by this kernel.
pub(crate) fn is_on_remote_file_system(path: &Path) -> io::Result<bool> {
    let kind = nix::sys::statfs::statfs(path)?.filesystem_type();
    Ok(REMOTE_TYPES.contains(&(kind.0 as u32)))
}

/// Makes an empty file without a name in the directory's file system, and opens it only for reading.
pub(crate) fn open_nameless(directory: &Path) -> io::Result<File> {
    // Such a file can only be made for writing, so it is opened a second time through /proc.
    let writer = File::options().write(true).custom_flags(libc::O_TMPFILE).open(directory)?;
    File::open(format!("/proc/self/fd/{}", writer.as_raw_fd()))
}

/// Renames a file, and fails with `AlreadyExists` rather than replace another.
pub(crate) fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    use rustix::io::Errno;
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // Some file systems, such as NFS, lack the flag. There the name is looked up first.
        Err(Errno::INVAL | Errno::NOSYS) if to.symlink_metadata().is_ok() => {
            Err(io::ErrorKind::AlreadyExists.into())
        }
        Err(Errno::INVAL | Errno::NOSYS) => fs::rename(from, to),
        result => Ok(result?),
    }
}

/// Whether a process holds a lock on the file, or on one elsewhere with the same inode number.
///
/// To try the lock itself would turn away a process that wants it at that moment, so this reads
/// the kernel's list, in which each file appears as `MAJOR:MINOR:INODE`.
pub(crate) fn is_locked(file: &Metadata) -> io::Result<bool> {
    let locks = fs::read_to_string("/proc/locks")?;
    Ok(locks.contains(&format!(":{} ", file.ino())))
}

/// Whether any process has this file open for writing. It asks for a read lease, so it can tell
/// only for the file's owner or with `CAP_LEASE`.
pub(crate) fn has_writer(file: File) -> Option<bool> {
    /// The `libc` crate lacks this command on some targets.
    const F_SETSIG: c_int = 10;
    let descriptor = file.as_raw_fd();
    // Closing the file ends the lease. Should a writer break it first, the signal is to be SIGURG,
    // which is ignored, and not SIGIO, which is fatal.
    // SAFETY: the command takes an integer, and the descriptor is open.
    let signal_set = unsafe { libc::fcntl(descriptor, F_SETSIG, libc::SIGURG) };
    Errno::result(signal_set).ok()?;
    // SAFETY: the command takes an integer, and the descriptor is open.
    let leased = unsafe { libc::fcntl(descriptor, libc::F_SETLEASE, libc::F_RDLCK) };
    match Errno::result(leased) {
        Ok(_) => Some(false),
        Err(Errno::EAGAIN) => Some(true),
        Err(_) => None,
    }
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

/// Takes a lock on the whole file, of the kind that qemu takes on its disks. A file system without
/// locks has no other program's either.
pub(crate) fn is_locked_by_another(file: &File) -> bool {
    use rustix::io::Errno;
    let locked = rustix::fs::fcntl_lock(file, FlockOperation::NonBlockingLockExclusive);
    matches!(locked, Err(Errno::AGAIN | Errno::ACCESS))
}

/// Opens or creates a file that only its owner may read, to be read and appended to. A link is refused.
pub(crate) fn open_private_log(path: &Path) -> io::Result<File> {
    const OWNER_MAY_READ_AND_WRITE: u32 = 0o600;
    refusing_links(
        File::options().read(true).append(true).create(true).mode(OWNER_MAY_READ_AND_WRITE),
    )
    .open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_number() {
        for release in ["5.8.0", "5.10.0-21-amd64", "6.1", "10.0"] {
            assert!(is_at_least(release, [5, 8]), "{release}");
        }
        for release in ["5.4.0-150-generic", "4.18.0-553.el8", "5.7-rc1", ""] {
            assert!(!is_at_least(release, [5, 8]), "{release}");
        }
    }
}
