//! Opening a socket to a sender's listening port.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use super::Endpoint;
use super::receive_socket::ReceiveSocket;
use crate::base::time::{Clock, Throttle};

/// A sender listens at this port, unless the user gives another.
pub const DEFAULT_LISTEN_PORT: u16 = 4002;

/// A sender that cannot be looked up or reached is tried again after this long, and the user is told this seldom.
const RETRY: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

/// Each call tries the next of a sender's addresses.
pub(crate) struct Dial {
    sender: Endpoint,
    calls: usize,
    clock: Clock,
    warnings: Throttle,
}

/// The sending half of a dialled socket.
pub(crate) struct Uplink {
    pub(crate) address: SocketAddr,
    socket: UdpSocket,
}

impl Dial {
    pub(crate) fn new(sender: Endpoint) -> Self {
        Self {
            sender,
            calls: 0,
            clock: Clock::start(),
            warnings: Throttle::new(1, WARNING_INTERVAL),
        }
    }

    /// Tries until there is a socket. That is connected, so it hears nothing but the address that was dialled.
    pub(crate) async fn open(&mut self, warn: impl Fn(String)) -> (ReceiveSocket, Uplink) {
        loop {
            match self.try_open().await {
                Ok(sockets) => return sockets,
                Err(message) if self.warnings.allows(self.clock.now().elapsed) => warn(message),
                Err(_) => {}
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn try_open(&mut self) -> Result<(ReceiveSocket, Uplink), String> {
        self.calls += 1;
        let sender = &self.sender;
        let addresses = sender.resolve().await.map_err(|error| {
            format!("cannot look up {sender} yet: {error}; check the name, or give an address")
        })?;
        let address = addresses[(self.calls - 1) % addresses.len()];
        let (receiving, socket) = ReceiveSocket::connect(address).map_err(|error| {
            format!("cannot reach {sender} yet: {error}; check this host's addresses and routes")
        })?;
        Ok((receiving, Uplink { address, socket }))
    }
}

impl Uplink {
    /// Hellos and reports are repeated, so one that cannot be sent at once is dropped.
    pub(crate) fn send(&self, datagram: &[u8]) {
        // The first try may only fetch the error that an earlier datagram has drawn.
        let result = self.socket.send(datagram).or_else(|_| self.socket.send(datagram));
        if let Err(error) = result {
            tracing::debug!("cannot send to {}: {error}", self.address);
        }
    }
}
