//! The bits of a file's mode, as POSIX numbers them and as they travel.

/// These say who may read, write and execute.
pub(crate) const PERMISSION_BITS: u32 = 0o777;
pub(crate) const GROUP_AND_OTHERS_MAY_WRITE: u32 = 0o022;

pub(crate) const SETUID: u32 = 0o4000;
pub(crate) const SETGID: u32 = 0o2000;
pub(crate) const STICKY: u32 = 0o1000;
pub(crate) const SPECIAL_BITS: u32 = SETUID | SETGID | STICKY;

/// These are the bits that `chmod` sets. The others tell the kind of file.
pub(crate) const MODE_BITS: u32 = SPECIAL_BITS | PERMISSION_BITS;
