//! The listening port of a run on sockets, and the task that reads it.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::task::JoinSet;

use super::config::Config;
use super::inbox::Inbox;
use super::link::{MAX_REPORT, READ_PAUSE};
use crate::base::error::{Error, ErrorKind};
use crate::event::{Caller, SendEvent, SendStatus};
use crate::net::listen_socket::ListenSocket;
use crate::proto::sender::{Burst, Origin, Peer};

/// A relay puts a few bytes before each report.
const MAX_DATAGRAM: usize = MAX_REPORT + 32;

pub(super) struct Listener {
    socket: Arc<ListenSocket>,
    address: SocketAddr,
    /// The task that reads the socket, which ends when this is dropped.
    _reader: JoinSet<()>,
}

impl Listener {
    /// All channels have one symbol size, so packets keep to what any IPv6 path and nearly any VPN carries.
    pub(super) const DEFAULT_MTU: usize = 1280;

    pub(super) fn open(address: SocketAddr, config: &Config, inbox: Inbox) -> Result<Self, Error> {
        let failed = |error| {
            let message = format!(
                "cannot listen at {address}: {error}; give --listen 0.0.0.0 or an address of this host, with a free port from 1024 up"
            );
            Error::new(ErrorKind::Network, message).caused_by(&error)
        };
        let socket =
            Arc::new(ListenSocket::open(address, config.destination.marking).map_err(failed)?);
        let mut reader = JoinSet::new();
        reader.spawn(read(socket.clone(), inbox));
        Ok(Self { address: socket.address().map_err(failed)?, socket, _reader: reader })
    }

    pub(super) fn socket(&self) -> Arc<ListenSocket> {
        self.socket.clone()
    }

    pub(super) fn name(&self) -> String {
        format!("the hosts that connect to {}", self.address)
    }

    pub(super) fn announce(&self, config: &Config, caller: &Caller<SendEvent, SendStatus>) {
        let address = self.address;
        caller.emit(SendEvent::Listening { address });
        if config.secret.is_none() {
            let message = format!(
                "anyone who can reach {address} can fetch these files; --secret restricts that"
            );
            caller.emit(SendEvent::Warning { message });
        }
    }

    /// A burst that cannot be sent is lost like any other, so that one host's route holds up nobody else.
    pub(super) async fn send(&self, burst: Burst<'_>, peer: Peer) {
        if let Err(error) = self.socket.send(burst, peer).await {
            tracing::debug!("cannot send to {}: {error}", peer.remote);
        }
    }
}

async fn read(socket: Arc<ListenSocket>, inbox: Inbox) {
    let mut buffer = [0; MAX_DATAGRAM];
    loop {
        match socket.receive(&mut buffer).await {
            Ok((length, peer)) => inbox.enqueue_datagram(Origin::Listener(peer), &buffer[..length]),
            Err(_) => tokio::time::sleep(READ_PAUSE).await,
        }
    }
}
