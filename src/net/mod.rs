//! Interfaces, sockets and capture files.

pub(crate) mod capture;
pub(crate) mod carrier;
pub(crate) mod dial;
mod endpoint;
mod group;
pub(crate) mod interface;
pub(crate) mod listen_socket;
pub(crate) mod membership;
pub(crate) mod obstacle;
pub(crate) mod receive_socket;
pub(crate) mod send_socket;

pub(crate) use endpoint::Endpoint;
pub use endpoint::parse_address;
pub(crate) use group::{Group, ip_overhead, link_overhead};
