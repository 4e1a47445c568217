//! What a sender tells a program.

use std::net::IpAddr;

use super::queue::Droppable;
use crate::send::Event;

/// What a [`Sender`](crate::Sender) tells. All text is printable, and meant for people.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SendEvent {
    /// All that there is to send is on offer. It comes again when more has been added.
    #[non_exhaustive]
    Ready {
        /// The number of files, links and directories.
        entries: u64,
        /// Their size as they travel, with small files compressed.
        bytes: u64,
    },
    /// A receiver has all that is on offer. Receivers report only with `expect` or `auto_rate`.
    #[non_exhaustive]
    Confirmed {
        /// Where its report came from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
    },
    /// The run ends with too few confirmations, and this receiver has reported that it lacks something.
    #[non_exhaustive]
    Unconfirmed {
        /// Where its report came from.
        address: IpAddr,
        /// What it calls its host.
        host: String,
    },
    /// A file is left out of the offer. The others go on.
    #[non_exhaustive]
    Failed {
        /// Its name or path.
        name: String,
        /// Why it cannot be sent.
        reason: String,
    },
    /// Something holds the run up, such as a link that is down.
    #[non_exhaustive]
    Warning {
        /// What it is, and how to cure it.
        message: String,
    },
    /// The last packet has left.
    #[non_exhaustive]
    Finished {
        /// How many were sent to each group.
        packets: u64,
        /// Their bytes on the link.
        bytes: u64,
        /// The bytes that have left for all groups and through all interfaces together.
        total_bytes: u64,
    },
    /// Events were dropped here, because thousands were waiting to be taken.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

impl SendEvent {
    /// The other events are details that only the command promises.
    pub(super) fn of(event: &Event) -> Option<Self> {
        Some(match event.clone() {
            Event::Ready { entries, bytes, .. } => Self::Ready { entries, bytes },
            Event::Confirmed { address, host, .. } => Self::Confirmed { address, host },
            Event::Unconfirmed { address, host, .. } => Self::Unconfirmed { address, host },
            Event::Failed { name, reason } | Event::AlsoFailed { name, reason } => {
                Self::Failed { name, reason }
            }
            Event::Warning { message } => Self::Warning { message },
            Event::Finished { packets, bytes, total_bytes, .. } => {
                Self::Finished { packets, bytes, total_bytes }
            }
            _ => return None,
        })
    }
}

impl Droppable for SendEvent {
    fn missed(count: u64) -> Self {
        Self::Missed { count }
    }
}
