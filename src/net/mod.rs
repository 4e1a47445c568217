//! Interfaces, sockets and capture files.

mod batch;
pub(crate) mod capture;
pub(crate) mod carrier;
mod group;
pub(crate) mod interface;
pub(crate) mod linux;
pub(crate) mod membership;
mod neighbour;
mod netlink;
pub(crate) mod obstacle;
pub(crate) mod receive_socket;
mod route;
pub(crate) mod send_socket;
pub(crate) mod timer;

pub(crate) use batch::{Batch, Burst};
pub(crate) use group::{Group, ip_overhead, link_overhead};

/// A kernel setting, such as `net/core/rmem_max`.
pub(crate) fn sysctl(path: &str) -> Option<u64> {
    std::fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}
