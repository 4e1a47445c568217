//! A network namespace of the process's own, from which no packet can leave.

use std::{fs, io};

use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use super::ffi;

/// Moves into a new namespace, in which `lo` carries multicast. The process must have one thread.
pub(crate) fn enter() -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNET).is_err() {
        enter_unprivileged()?;
    }
    ffi::raise_loopback()
}

/// An ordinary user needs a user namespace too, in which the process keeps its ids.
fn enter_unprivileged() -> io::Result<()> {
    let user = geteuid();
    let group = getegid();
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))
}
