//! The system calls and socket options for the network that only Linux has. The rest of `net` is
//! portable logic over these. Those for files and threads are in `base::linux`.

pub(super) mod datagrams;
pub(super) mod device;
mod ffi;
pub(crate) mod namespace;
pub(super) mod neighbour;
mod netlink;
pub(super) mod route;
pub(crate) mod timer;
pub(super) mod udp;

pub(super) use ffi::watch_readable;

/// Reads a kernel setting, such as `net/core/rmem_max`.
pub(crate) fn sysctl(path: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/sys/{path}")).ok()?;
    text.trim().parse().ok()
}
