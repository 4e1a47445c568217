//! Holes, the page cache, syncing, kinds of file system, nameless files, locks and leases.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::libc::{self, c_int};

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
    let old = CString::new(from.as_os_str().as_bytes())?;
    let new = CString::new(to.as_os_str().as_bytes())?;
    let here = libc::AT_FDCWD;
    let flags = libc::RENAME_NOREPLACE;
    // Not every C library has a function for this call.
    // SAFETY: the arguments are those of renameat2(2), and both strings outlive the call.
    let renamed = unsafe {
        libc::syscall(libc::SYS_renameat2, here, old.as_ptr(), here, new.as_ptr(), flags)
    };
    match Errno::result(renamed) {
        // Some file systems, such as NFS, lack the flag. There the name is looked up first.
        Err(Errno::EINVAL | Errno::ENOSYS) if to.symlink_metadata().is_ok() => {
            Err(io::ErrorKind::AlreadyExists.into())
        }
        Err(Errno::EINVAL | Errno::ENOSYS) => fs::rename(from, to),
        result => Ok(result.map(drop)?),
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
