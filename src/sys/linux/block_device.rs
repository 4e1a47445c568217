//! What the kernel knows of a block device.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::libc::c_int;

nix::ioctl_read_bad!(blkroget, nix::request_code_none!(0x12, 94), c_int);
nix::ioctl_none!(blkrrpart, 0x12, 95);

/// Such a device can be opened for writing all the same, and fails only at the first write.
pub(crate) fn is_write_protected(device: &File) -> bool {
    let mut is_protected = 0;
    // SAFETY: the request writes one `int`, and the descriptor is open.
    let result = unsafe { blkroget(device.as_raw_fd(), &raw mut is_protected) };
    result.is_ok() && is_protected != 0
}

pub(crate) fn sector_size(device: &File) -> Option<u64> {
    rustix::fs::ioctl_blksszget(device).ok().map(u64::from)
}

/// Has the kernel read the partition table again, if the device is one that can have partitions.
pub(crate) fn reread_partitions(device: &File) -> io::Result<()> {
    // SAFETY: the request takes no argument, and the descriptor is open.
    match unsafe { blkrrpart(device.as_raw_fd()) } {
        Ok(_) | Err(Errno::EINVAL | Errno::ENOTTY) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
