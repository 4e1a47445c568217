//! The system calls for files and threads that only Linux has. Those for the network are in
//! `net::linux`.

pub(crate) mod block_device;
pub(crate) mod files;
pub(crate) mod pipes;
pub(crate) mod process;
