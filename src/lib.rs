//! RaptorQ (RFC 6330) and Raptor (RFC 5053) forward error correction, and the `rqcast` program
//! that delivers files over UDP multicast with them.
//!
//! | Feature | Gives |
//! |---|---|
//! | none | The codecs in [`fec`], for any platform |
//! | `serde` | Also `Serialize` and `Deserialize` for an OTI, a payload ID and a packet |
//! | `delivery` | Also `Sender`, `Receiver` and `Relay`, which deliver files on your tokio runtime, on Linux |
//! | `cli`, the default | Also the program |

// Only the program uses some of what the layers have, such as the doctor's probes. The build that
// includes it finds what is really unused.
#![cfg_attr(
    all(feature = "delivery", not(feature = "cli")),
    allow(dead_code, unused_imports, unreachable_pub)
)]

pub mod fec;

// With `protocol_only`, CI checks that the modules down to `proto` compile for other systems.
#[cfg(all(feature = "delivery", not(target_os = "linux"), not(protocol_only)))]
compile_error!("sending and receiving need Linux; for the codecs, set `default-features = false`");

// Each of these imports only from those above it.
#[cfg(feature = "delivery")]
mod base;

#[cfg(feature = "delivery")]
mod sys;

#[cfg(feature = "delivery")]
mod wire;

#[cfg(feature = "delivery")]
mod auth;

#[cfg(feature = "delivery")]
mod event;

#[cfg(feature = "delivery")]
mod proto;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod net;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod sink;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod source;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod recv;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod send;

#[cfg(all(feature = "delivery", target_os = "linux"))]
mod api;

#[cfg(all(feature = "delivery", target_os = "linux"))]
pub use {
    api::{
        Preserve, ReceiveConfig, Receiver, ReceiverBuilder, ReceiverHandle, Relay, RelayBuilder,
        RelayConfig, RelayHandle, SendConfig, Sender, SenderBuilder, SenderHandle, StopHandle,
    },
    base::error::{Error, ErrorKind},
    event::{
        DigestCheck, FailedFile, HeardSession, HostState, HostStatus, LastHeard, Outcome,
        ReceiveCounters, ReceiveEvent, ReceiveStatus, ReceiverProgress, RelayEvent, RelayStatus,
        ReportSummary, SendEvent, SendStatus, SkipReason, TransferStatus, UnsentPath,
    },
    proto::sender::BlockOrder,
    wire::FileName,
};

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internals;

#[cfg(all(feature = "cli", any(test, fuzzing)))]
#[doc(hidden)]
pub mod sim;

#[cfg(all(doctest, feature = "delivery"))]
#[doc = include_str!("../docs/library.md")]
struct LibraryPage;

#[cfg(doctest)]
#[doc = include_str!("../docs/coming-from-raptorq.md")]
struct ComingFromRaptorqPage;
