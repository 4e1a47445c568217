//! What a datagram must pass before the state machine sees it.
//!
//! This is done where the socket is read. There the bytes are still in the cache, and opening seals
//! takes no time from the engine, which writes.

use std::net::{IpAddr, SocketAddr};

use bytes::{Bytes, BytesMut};
use tokio::sync::watch;

use super::Config;
use crate::auth::{Opener, Secret, is_sealed};
use crate::base::time::Wall;
use crate::wire::dial::{Answer, Message};

/// A datagram that has been through the filter.
pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    /// When it reached the host, if the kernel says.
    pub(super) time: Option<Wall>,
    pub(super) length: usize,
    pub(super) content: Content,
}

pub(super) enum Content {
    /// It was sealed under this secret, if it was sealed.
    Packet(Bytes, Option<Secret>),
    /// The sender that is dialled has answered a hello.
    Answer(Answer),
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
    is_dialled: bool,
    simulated_loss: f64,
    opener: Option<Opener>,
    config: watch::Receiver<Config>,
}

impl DatagramFilter {
    pub(super) fn new(config: watch::Receiver<Config>) -> Self {
        let Config { source, simulated_loss, secrets, .. } = config.borrow().clone();
        Self { source, is_dialled: false, simulated_loss, opener: Opener::new(&secrets), config }
    }

    /// The filter for a socket that is connected to the sender. `--source` is for the groups.
    pub(super) fn for_dialled_socket(&self) -> Self {
        Self { source: None, is_dialled: true, ..self.clone() }
    }

    /// Takes up the secrets of a new config, if there is one.
    pub(super) fn follow_config(&mut self) {
        if self.config.has_changed().unwrap_or(false) {
            self.opener = Opener::new(&self.config.borrow_and_update().secrets);
        }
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
        } else if self.is_dialled
            && let Some(Message::Answer(answer)) = Message::parse(&bytes)
        {
            Content::Answer(answer)
        } else {
            self.open(bytes).unwrap_or_else(Content::Unauthentic)
        };
        Datagram { from, time, length, content }
    }

    fn ignores(&self, from: IpAddr) -> bool {
        let is_lost = self.simulated_loss > 0.0 && fastrand::f64() < self.simulated_loss;
        is_lost || self.source.is_some_and(|source| source != from)
    }

    /// Returns the packet in the datagram, which must be sealed if and only if there is a secret.
    fn open(&mut self, mut datagram: BytesMut) -> Result<Content, SealError> {
        match (&mut self.opener, is_sealed(&datagram)) {
            (None, false) => Ok(Content::Packet(datagram.freeze(), None)),
            (None, true) => Err(SealError::NoSecret),
            (Some(_), false) => Err(SealError::NotSealed),
            (Some(opener), true) => {
                let opened = opener.open(&mut datagram).ok_or(SealError::WrongSecret)?;
                Ok(Content::Packet(datagram.freeze().slice(opened.packet), Some(opened.secret)))
            }
        }
    }
}
