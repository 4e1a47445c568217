//! Holes, the page cache, syncing and leases.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::libc::{self, c_int};

/// Gives the disk back what this stretch of the file takes. Not every file system can.
pub(crate) fn punch_hole(file: &File, range: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    Ok(fallocate(file, flags, range.start as _, (range.end - range.start) as _)?)
}

/// Has the kernel start to write this stretch of the file out, and drop what of it is clean.
pub(crate) fn release_cache(file: &File, range: Range<u64>) -> io::Result<()> {
    let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
    Ok(posix_fadvise(file, range.start as _, (range.end - range.start) as _, advice)?)
}

/// Syncs the whole file system that the file is on.
pub(crate) fn sync_file_system(file: &File) -> io::Result<()> {
    Ok(nix::unistd::syncfs(file)?)
}

/// Whether any process has this file open for writing. It asks for a read lease, so it can tell
/// only for the file's owner or with `CAP_LEASE`.
pub(crate) fn has_writer(file: File) -> Option<bool> {
    const F_SETSIG: c_int = 10;
    // SAFETY: both commands take an integer. Closing the file ends the lease; should a writer
    // break it first, the signal is SIGURG, which is ignored, and not SIGIO, which is fatal.
    let leased = unsafe {
        Errno::result(libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG)).and_then(|_| {
            Errno::result(libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK))
        })
    };
    match leased {
        Ok(_) => Some(false),
        Err(Errno::EAGAIN) => Some(true),
        Err(_) => None,
    }
}
