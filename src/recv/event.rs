//! What a receiver tells its user. The field names are those of `--json`.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use serde::Serialize;
use tracing::{error, info, warn};

use crate::base::digest::Digest;
use crate::base::text;
use crate::store::{Check, Placement, SignedTimes};
use crate::wire::{Name, Title};

/// An observer hears every event, on any thread.
///
/// It may block on [`Event::Delivered`], which comes from a thread of its own and counts as
/// reported once the observer returns. It must not block on any other event.
pub(crate) type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

/// Hears [`Event::Delivered`], and may block. It breaks if nobody is there to take the event, which
/// is then left for the next start.
pub(crate) type DeliveryObserver = Arc<dyn Fn(&Event) -> ControlFlow<()> + Send + Sync>;

/// All text in it is printable.
#[derive(Debug, Clone, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    Listening {
        group: String,
        interface: Option<String>,
    },
    /// A session's first FDT was accepted.
    Sender {
        sender: IpAddr,
        tsi: u64,
    },
    Receiving {
        #[serde(flatten)]
        name: Title,
        size: Option<u64>,
        resumed: u64,
    },
    /// So many of the file's bytes, other than zeros, were taken from what was here already.
    Reused {
        #[serde(flatten)]
        name: Title,
        bytes: u64,
    },
    Delivered {
        name: Name,
        location: String,
        size: u64,
        sha256: Digest,
        check: Check,
    },
    /// A sender that was heard has been silent for a while, without ending its session.
    Lost {
        sender: IpAddr,
    },
    /// It is heard again.
    Back {
        sender: IpAddr,
    },
    /// The `--exec` command for a delivered file could not be started, or did not exit with 0.
    ExecFailed {
        name: Name,
        reason: String,
    },
    /// A file was not fetched, or not put in place, since there was no need.
    Skipped {
        #[serde(flatten)]
        name: Title,
        reason: Skip,
        /// These times have decided that a signed version is superseded.
        #[serde(skip)]
        signed_times: Option<SignedTimes>,
    },
    /// The sender no longer offers a file that was unfinished.
    Withdrawn {
        #[serde(flatten)]
        name: Title,
    },
    /// The content did not match its digest, and is collected again.
    Mismatch {
        #[serde(flatten)]
        name: Title,
    },
    /// A file could not be stored.
    Failed {
        name: String,
        reason: String,
        retrying: bool,
    },
    /// Something that a sender sent was not accepted.
    Refused {
        sender: IpAddr,
        reason: String,
    },
    /// A sender has closed its session.
    Closed {
        sender: IpAddr,
        unfinished: u64,
    },
    /// The message names something that the user can cure, and says how.
    Warning {
        message: String,
    },
    /// The run has ended with something missing.
    Incomplete {
        detail: String,
    },
}

/// Why a file was not delivered although nothing failed. [`Placement`] explains each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Skip {
    Present,
    Taken,
    Superseded,
}

impl Event {
    /// Says why a file is not delivered, unless it is.
    pub(super) fn skipped(name: Title, placement: Placement) -> Option<Self> {
        let (reason, signed_times) = match placement {
            Placement::Delivered { .. } => return None,
            Placement::Present => (Skip::Present, None),
            Placement::Taken => (Skip::Taken, None),
            Placement::Superseded(times) => (Skip::Superseded, times),
        };
        Some(Self::Skipped { name, reason, signed_times })
    }

    fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused { .. } | Self::Skipped { reason: Skip::Superseded, .. })
    }

    pub(super) fn is_trouble(&self) -> bool {
        self.is_refusal() || matches!(self, Self::Failed { .. } | Self::Mismatch { .. })
    }

    /// Writes it to the log.
    pub(crate) fn log(&self) {
        match self {
            Self::Listening { group, interface: Some(interface) } => {
                info!("listening to {group} on {interface}")
            }
            Self::Listening { group, interface: None } => info!("listening at {group}"),
            Self::Sender { sender, tsi } => info!("heard {sender} (session {tsi})"),
            Self::Receiving { name, size, resumed } => {
                let size = size.map_or("size not yet known".into(), text::size);
                match resumed {
                    0 => info!("receiving {name} ({size})"),
                    _ => info!("resuming {name} ({} of {size})", text::size(*resumed)),
                }
            }
            Self::Reused { name, bytes } => {
                info!("{name}: {} of it was here already", text::size(*bytes))
            }
            Self::Delivered { name, check: Check::Unverified, .. } => {
                warn!("{name} is unverified: its sender gave no digest");
            }
            Self::Delivered { name, sha256, .. } => info!("delivered {name} (SHA-256 {sha256})"),
            Self::Lost { sender } => {
                warn!("{sender} is no longer heard; check that it is running, and the link to it")
            }
            Self::Back { sender } => info!("{sender} is heard again"),
            Self::ExecFailed { name, reason } => error!("--exec failed for {name}: {reason}"),
            Self::Skipped { name, reason: Skip::Present, .. } => {
                info!("{name} is already in place")
            }
            Self::Skipped { name, reason: Skip::Taken, .. } => {
                info!(
                    "{name} was already delivered from this run of its sender, and has been moved away"
                );
            }
            Self::Skipped {
                name, signed_times: Some(SignedTimes { offered, delivered }), ..
            } => {
                warn!(
                    "{name} is refused: it is older than the version that was delivered, as it is \
                     signed with the time {offered} and that with {delivered}; if it is really \
                     newer, set its sender's clock past that time and start the sender again"
                );
            }
            Self::Skipped { name, reason: Skip::Superseded, .. } => {
                warn!("{name} is refused: it is older than the version that was delivered");
            }
            Self::Withdrawn { name } => info!("the sender withdrew {name}"),
            Self::Mismatch { name } => error!("{name}: digest mismatch; collecting it again"),
            Self::Failed { name, reason, retrying: true } => {
                error!("{name}: {reason} (will try again)")
            }
            Self::Failed { name, reason, retrying: false } => error!("{name}: {reason}"),
            Self::Refused { sender, reason } => warn!("refused from {sender}: {reason}"),
            Self::Closed { sender, unfinished: 0 } => info!("{sender} has stopped sending"),
            Self::Closed { sender, unfinished } => {
                warn!(
                    "{sender} has stopped with {} unfinished; sending again adds to what is here",
                    text::count(*unfinished, "object")
                );
            }
            Self::Warning { message } => warn!("{message}"),
            Self::Incomplete { detail } => error!("incomplete: {detail}"),
        }
    }
}
