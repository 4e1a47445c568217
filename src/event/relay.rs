//! What a relay tells its user, and its figures. Those serialize as `rqcast status --json` shows them.

use std::net::SocketAddr;

use serde::Serialize;

/// What a [`Relay`](crate::Relay) tells. All text is printable, and meant for people.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum RelayEvent {
    /// Packets go to a group from now on.
    #[non_exhaustive]
    Relaying {
        /// The multicast group, or the host.
        group: SocketAddr,
        /// The interface that they leave through.
        interface: String,
    },
    /// The sender has opened a channel to this relay.
    #[non_exhaustive]
    Connected {
        /// The address that was dialled.
        sender: SocketAddr,
    },
    /// Something holds the run up, such as a sender that does not answer.
    #[non_exhaustive]
    Warning {
        /// What it is, and how to cure it.
        message: String,
    },
    /// Something is worth a line in a log, and needs no action.
    #[non_exhaustive]
    Notice {
        /// The line.
        message: String,
    },
    /// Events were dropped here, because thousands were waiting to be taken.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

/// How a [`Relay`](crate::Relay) stands.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct RelayStatus {
    /// Whether the sender has a channel open to it.
    #[serde(rename = "connected")]
    pub is_connected: bool,
    /// Each group with the interface that it is sent through.
    pub sending: Vec<String>,
    /// Each link that cannot carry packets now, with the reason.
    pub down: Vec<String>,
    /// The rate at which UDP payload is passed on.
    pub bits_per_second: u64,
    /// The packets that have been passed on.
    pub packets: u64,
    /// Their bytes of UDP payload.
    pub bytes: u64,
    /// The reports that have been passed back.
    pub reports: u64,
}
