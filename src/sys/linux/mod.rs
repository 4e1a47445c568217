//! The system calls of Linux.

pub(crate) mod agent;
pub(crate) mod block_device;
pub(crate) mod directory;
pub(crate) mod files;
pub(crate) mod net;
pub(crate) mod process;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
// Another system has to supply traits with those methods of these that are used.
pub(crate) use std::os::unix::fs::{
    DirBuilderExt, FileExt, FileTypeExt, MetadataExt, PermissionsExt, fchown, lchown, symlink,
};

pub(crate) use files::space;
pub(crate) use net::sysctl;

/// Here any bytes are a name.
pub(crate) fn os_str(bytes: &[u8]) -> &OsStr {
    OsStr::from_bytes(bytes)
}
