//! Interfaces, sockets and capture files.

pub(crate) mod capture;
pub(crate) mod carrier;
mod group;
pub(crate) mod interface;
pub(crate) mod membership;
pub(crate) mod obstacle;
pub(crate) mod receive_socket;
pub(crate) mod send_socket;

pub(crate) use group::{Group, ip_overhead, link_overhead};
