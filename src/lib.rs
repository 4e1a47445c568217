//! RaptorQ (RFC 6330) and Raptor (RFC 5053) forward error correction, and the `rqcast` program
//! that delivers files over UDP multicast with them.
//!
//! The library's interface is [`fec`]. With `default-features = false` it is all that is built.

pub mod fec;
