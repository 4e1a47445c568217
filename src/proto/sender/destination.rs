//! Where a channel leads, and where a datagram has come from.

use std::net::{IpAddr, SocketAddr};

/// No two channels of a session have the same. Those of the groups come first, from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChannelId(pub(crate) u64);

impl ChannelId {
    pub(crate) const FIRST: Self = Self(0);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChannelKind {
    /// It leads to one or more groups, which all get the same packets.
    Group,
    /// It leads to one of several unicast addresses that the user has given as groups.
    Address(IpAddr),
    /// A receiver or a relay has asked for it. It has no carousel.
    Dialled(Peer),
}

impl ChannelKind {
    pub(crate) fn is_dialled(self) -> bool {
        matches!(self, Self::Dialled(_))
    }
}

/// The two ends of a datagram that has come to the listening port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Peer {
    pub(crate) remote: SocketAddr,
    /// The address that was dialled. A NAT or a firewall lets only replies from there pass.
    pub(crate) local: IpAddr,
}

/// The socket that a datagram has come to.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Origin {
    Link { channel: ChannelId, from: IpAddr },
    Listener(Peer),
}

impl Origin {
    pub(crate) fn address(self) -> IpAddr {
        match self {
            Self::Link { from, .. } => from,
            Self::Listener(peer) => peer.remote.ip().to_canonical(),
        }
    }
}
