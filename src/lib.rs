//! RaptorQ (RFC 6330) and Raptor (RFC 5053) forward error correction, and the `rqcast` program
//! that delivers files over UDP multicast with them.
//!
//! | Feature | Gives |
//! |---|---|
//! | none | The codecs in [`fec`], for any platform |
//! | `delivery` | Also `Sender` and `Receiver`, which deliver files on your tokio runtime, on Linux |
//! | `cli`, the default | Also the program |

// Only the program uses some of what the layers have, such as the doctor's probes. The build that
// includes it finds what is really unused.
#![cfg_attr(all(feature = "delivery", not(feature = "cli")), allow(dead_code, unused_imports))]

pub mod fec;

#[cfg(all(feature = "delivery", not(target_os = "linux")))]
compile_error!("sending and receiving need Linux; for the codecs, set `default-features = false`");

// Each of these imports only from those above it; `send` and `recv` not from each other.
#[cfg(feature = "delivery")]
mod base;

#[cfg(feature = "delivery")]
mod wire;

#[cfg(feature = "delivery")]
mod auth;

#[cfg(feature = "delivery")]
mod net;

#[cfg(feature = "delivery")]
mod store;

#[cfg(feature = "delivery")]
mod recv;
#[cfg(feature = "delivery")]
mod send;

#[cfg(feature = "delivery")]
mod api;
#[cfg(feature = "delivery")]
pub use api::{
    Error, ErrorKind, Outcome, ReceiveEvent, Receiver, ReceiverBuilder, SendEvent, Sender,
    SenderBuilder, StopHandle,
};

#[cfg(feature = "cli")]
mod daemon;

#[cfg(feature = "cli")]
#[doc(hidden)] // For the binary alone, and no part of the interface.
pub mod cli;

#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod harness;

#[cfg(all(doctest, feature = "delivery"))]
#[doc = include_str!("../docs/library.md")]
struct LibraryPage;
