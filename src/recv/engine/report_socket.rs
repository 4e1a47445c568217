//! Sending the state machine's reports.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::auth::{Sealer, Secret};
use crate::wire::Report;

/// A socket is opened only when a report is due, so a silent receiver has none.
pub(super) struct ReportSocket {
    sealer: Option<Sealer>,
    ipv4: Option<UdpSocket>,
    ipv6: Option<UdpSocket>,
}

impl ReportSocket {
    pub(super) fn new(secret: Option<Secret>) -> Self {
        Self { sealer: secret.map(Sealer::new), ipv4: None, ipv6: None }
    }

    /// Delivery never depends on a report, so one that cannot be sent at once is dropped.
    pub(super) fn send(&mut self, to: SocketAddr, report: &Report) {
        let mut datagram = report.to_bytes();
        if let Some(sealer) = &mut self.sealer {
            let plain = std::mem::take(&mut datagram);
            sealer.seal(&mut datagram, |out| out.extend(plain));
        }
        if let Err(error) = self.socket_for(to).and_then(|socket| socket.send_to(&datagram, to)) {
            tracing::debug!("cannot report to {to}: {error}");
        }
    }

    fn socket_for(&mut self, to: SocketAddr) -> io::Result<&UdpSocket> {
        let (slot, any_address) = match to {
            SocketAddr::V4(_) => (&mut self.ipv4, IpAddr::from(Ipv4Addr::UNSPECIFIED)),
            SocketAddr::V6(_) => (&mut self.ipv6, IpAddr::from(Ipv6Addr::UNSPECIFIED)),
        };
        match slot {
            Some(socket) => Ok(socket),
            None => {
                let socket = UdpSocket::bind((any_address, 0))?;
                socket.set_nonblocking(true)?;
                Ok(slot.insert(socket))
            }
        }
    }
}
