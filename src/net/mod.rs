//! Interfaces, sockets and capture files.

mod batch;
pub(crate) mod capture;
pub(crate) mod carrier;
mod group;
pub(crate) mod interface;
pub(crate) mod linux;
pub(crate) mod membership;
pub(crate) mod obstacle;
pub(crate) mod receive_socket;
pub(crate) mod send_socket;

pub(crate) use batch::{Batch, Burst};
pub(crate) use group::{Group, ip_overhead, link_overhead};
pub(crate) use linux::{sysctl, timer};
