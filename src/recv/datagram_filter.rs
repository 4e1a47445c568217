//! What a datagram must pass before the state machine sees it.
//!
//! This is done where the socket is read. There the bytes are still in the cache, and opening seals
//! takes no time from the engine, which writes.

use std::net::{IpAddr, SocketAddr};

use bytes::{Bytes, BytesMut};

use crate::auth::{Opener, Secret, is_sealed};
use crate::base::time::Wall;

/// A datagram that has been through the filter.
pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    /// When it reached the host, if the kernel says.
    pub(super) time: Option<Wall>,
    pub(super) length: usize,
    pub(super) content: Content,
}

pub(super) enum Content {
    Packet(Bytes),
    /// The receiver goes on as if the datagram had never come.
    Ignored,
    Unauthentic(SealError),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum SealError {
    #[error("its packets are sealed; most likely this receiver needs the sender's --secret")]
    NoSecret,
    #[error("its packets do not open; most likely the sender has a different --secret")]
    WrongSecret,
    #[error("its packets are not sealed; most likely the sender lacks --secret")]
    NotSealed,
}

#[derive(Clone)]
pub(super) struct DatagramFilter {
    source: Option<IpAddr>,
    simulated_loss: f64,
    opener: Option<Opener>,
}

impl DatagramFilter {
    /// With a `source`, no other sender is heard. `simulated_loss` is the share to drop at random.
    pub(super) fn new(source: Option<IpAddr>, secret: Option<Secret>, simulated_loss: f64) -> Self {
        Self { source, simulated_loss, opener: secret.map(Opener::new) }
    }

    pub(super) fn apply(
        &mut self,
        from: SocketAddr,
        time: Option<Wall>,
        bytes: BytesMut,
    ) -> Datagram {
        let length = bytes.len();
        let content = if self.ignores(from.ip()) {
            Content::Ignored
        } else {
            self.open(bytes).map_or_else(Content::Unauthentic, Content::Packet)
        };
        Datagram { from, time, length, content }
    }

    fn ignores(&self, from: IpAddr) -> bool {
        let is_lost = self.simulated_loss > 0.0 && fastrand::f64() < self.simulated_loss;
        is_lost || self.source.is_some_and(|source| source != from)
    }

    /// Returns the packet in the datagram, which must be sealed if and only if there is a secret.
    fn open(&mut self, mut datagram: BytesMut) -> Result<Bytes, SealError> {
        match (&mut self.opener, is_sealed(&datagram)) {
            (None, false) => Ok(datagram.freeze()),
            (None, true) => Err(SealError::NoSecret),
            (Some(_), false) => Err(SealError::NotSealed),
            (Some(opener), true) => {
                let packet = opener.open(&mut datagram).ok_or(SealError::WrongSecret)?;
                Ok(datagram.freeze().slice(packet))
            }
        }
    }
}
