//! Sockets, interfaces, routes and timers.

pub(crate) mod datagrams;
pub(crate) mod device;
mod ffi;
pub(crate) mod interfaces;
pub(crate) mod namespace;
pub(crate) mod neighbour;
mod netlink;
pub(crate) mod route;
pub(crate) mod timer;
pub(crate) mod udp;

pub(crate) use ffi::watch_readable;

/// Reads a kernel setting, such as `net/core/rmem_max`.
pub(crate) fn sysctl(path: &str) -> Option<u64> {
    let text = std::fs::read_to_string(format!("/proc/sys/{path}")).ok()?;
    text.trim().parse().ok()
}
