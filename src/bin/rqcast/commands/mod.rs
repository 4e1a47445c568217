//! The subcommands, but for the daemon.

mod ask_daemon;
pub(crate) mod audit;
pub(crate) mod demo;
pub(crate) mod doctor;
pub(crate) mod keygen;
pub(crate) mod relay;
pub(crate) mod rollback;
pub(crate) mod send_recv;
pub(crate) mod status;
pub(crate) mod steer;
