//! What a receiver tells a program.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use super::queue::Droppable;
use crate::recv::Event;
use crate::store::Check;

/// What a [`Receiver`](crate::Receiver) tells. All text is printable, and meant for people.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiveEvent {
    /// Packets for a group are heard from now on.
    #[non_exhaustive]
    Listening {
        /// The multicast group, or the local address.
        group: SocketAddr,
        /// The interface that a group has been joined on.
        interface: Option<String>,
    },
    /// A sender has begun a session, or is back after it was lost.
    #[non_exhaustive]
    Heard {
        /// Its address.
        sender: IpAddr,
    },
    /// A sender has fallen silent without ending its session.
    #[non_exhaustive]
    Lost {
        /// Its address.
        sender: IpAddr,
    },
    /// A download has begun or is resumed.
    #[non_exhaustive]
    Receiving {
        /// What it is: a file, or a bundle of small ones.
        name: String,
        /// Its size, if the sender knows that yet.
        size: Option<u64>,
    },
    /// A file is whole, on disk, and has its name.
    ///
    /// This comes at least once for every such file, and is never among those that are missed. If
    /// the receiver is dropped or the process dies before it is taken, the next receiver on the
    /// directory gives it. A file that was in place already has none.
    #[non_exhaustive]
    Delivered {
        /// The receiver's directory, joined with the file's name.
        path: PathBuf,
        /// Its length in bytes.
        size: u64,
        /// The digest of its bytes.
        sha256: [u8; 32],
        /// Whether it has matched a digest from its sender. Only other FLUTE software gives none.
        is_verified: bool,
    },
    /// A file could not be stored, or did not match its digest.
    #[non_exhaustive]
    Failed {
        /// Its name.
        name: String,
        /// What went wrong.
        reason: String,
        /// Whether it will be tried again.
        retrying: bool,
    },
    /// Something that a sender sent was not accepted, as for want of a trusted signature.
    #[non_exhaustive]
    Refused {
        /// Its address.
        sender: IpAddr,
        /// What it was, and why.
        reason: String,
    },
    /// Something holds the run up, or is missing at its end.
    #[non_exhaustive]
    Warning {
        /// What it is, and how to cure it.
        message: String,
    },
    /// Events were dropped here, because thousands were waiting to be taken.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

impl ReceiveEvent {
    /// The other events are details that only the command promises.
    pub(super) fn of(event: &Event, directory: &Path) -> Option<Self> {
        Some(match event.clone() {
            Event::Listening { group, interface } => {
                Self::Listening { group: group.parse().ok()?, interface }
            }
            Event::Sender { sender, .. } | Event::Back { sender } => Self::Heard { sender },
            Event::Lost { sender } => Self::Lost { sender },
            Event::Receiving { name, size, .. } => Self::Receiving { name: name.to_string(), size },
            Event::Delivered { name, size, sha256, check, .. } => Self::Delivered {
                path: directory.join(name.as_path()),
                size,
                sha256: sha256.0,
                is_verified: check != Check::Unverified,
            },
            Event::Failed { name, reason, retrying } => Self::Failed { name, reason, retrying },
            Event::Mismatch { name } => Self::Failed {
                name: name.to_string(),
                reason: "it does not match its digest".into(),
                retrying: true,
            },
            Event::Refused { sender, reason } => Self::Refused { sender, reason },
            Event::Warning { message } | Event::Incomplete { detail: message } => {
                Self::Warning { message }
            }
            _ => return None,
        })
    }
}

impl Droppable for ReceiveEvent {
    fn missed(count: u64) -> Self {
        Self::Missed { count }
    }
}
