//! The protocol, as state machines. Nothing here does I/O, reads a clock, starts a thread or draws
//! from the system's random source, so the simulation runs the very types that are shipped.

pub(crate) mod dialer;
pub(crate) mod receiver;
pub(crate) mod relay;
pub(crate) mod sender;
