//! RaptorQ (RFC 6330) and Raptor (RFC 5053) forward error correction, and the `rqcast` program
//! that delivers files over UDP multicast with them.
//!
//! The library's interface is [`fec`]. With `default-features = false` it is all that is built.

pub mod fec;

#[cfg(all(feature = "cli", not(target_os = "linux")))]
compile_error!("the rqcast program needs Linux; for the codecs, set `default-features = false`");

// Each of these imports only from those above it; `send` and `recv` not from each other.
#[cfg(feature = "cli")]
mod base;

#[cfg(feature = "cli")]
mod wire;

#[cfg(feature = "cli")]
mod auth;

#[cfg(feature = "cli")]
mod net;

#[cfg(feature = "cli")]
mod store;

#[cfg(feature = "cli")]
mod recv;
#[cfg(feature = "cli")]
mod send;

#[cfg(feature = "cli")]
mod daemon;

#[cfg(feature = "cli")]
#[doc(hidden)] // For the binary alone, and no part of the interface.
pub mod cli;

#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod harness;

#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct LibraryPage;
