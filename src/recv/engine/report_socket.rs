//! Sending the state machine's reports and hellos.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::auth::{Sealer, Secret};
use crate::net::dial::Uplink;
use crate::wire::Report;

/// The secrets of this many senders are remembered. Each that is forgotten comes again with its next packet.
const MAX_SENDERS: usize = 1024;

/// A socket is opened only when a report is due, so a silent receiver has none.
#[derive(Default)]
pub(super) struct ReportSocket {
    /// Each sender is answered under the secret that it has used last.
    sealers: BTreeMap<SocketAddr, Sealer>,
    pub(super) must_seal: bool,
    /// A sender knows its channel by the port that has dialled it, so its reports go through this.
    pub(super) uplink: Option<Uplink>,
    ipv4: Option<UdpSocket>,
    ipv6: Option<UdpSocket>,
}

impl ReportSocket {
    pub(super) fn note_secret(&mut self, sender: SocketAddr, secret: Option<Secret>) {
        if self.sealers.get(&sender).map(Sealer::secret) == secret {
            return;
        }
        self.sealers.remove(&sender);
        if self.sealers.len() == MAX_SENDERS {
            self.sealers.pop_first();
        }
        self.sealers.extend(secret.map(|secret| (sender, Sealer::new(secret))));
    }

    /// Delivery never depends on a report, so one that cannot be sent at once is dropped.
    pub(super) fn send(&mut self, to: SocketAddr, mut report: Report) {
        let sealer = self.sealers.get_mut(&to);
        if self.must_seal && sealer.is_none() {
            return;
        }
        if sealer.is_some()
            && let Some(standing) =
                report.detail.as_mut().and_then(|detail| detail.standing.as_mut())
        {
            standing.address = source_address(to).ok();
        }
        let mut datagram = report.to_bytes();
        if let Some(sealer) = sealer {
            let plain = std::mem::take(&mut datagram);
            sealer.seal(&mut datagram, |out| out.extend(plain));
        }
        if let Some(uplink) = self.uplink.as_ref().filter(|uplink| uplink.address == to) {
            uplink.send(&datagram);
        } else if let Err(error) =
            self.socket_for(to).and_then(|socket| socket.send_to(&datagram, to))
        {
            tracing::debug!("cannot report to {to}: {error}");
        }
    }

    fn socket_for(&mut self, to: SocketAddr) -> io::Result<&UdpSocket> {
        let slot = if to.is_ipv4() { &mut self.ipv4 } else { &mut self.ipv6 };
        match slot {
            Some(socket) => Ok(socket),
            None => {
                let socket = open_for(to)?;
                socket.set_nonblocking(true)?;
                Ok(slot.insert(socket))
            }
        }
    }
}

fn open_for(to: SocketAddr) -> io::Result<UdpSocket> {
    let any_address: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any_address, 0))
}

/// Asks the kernel which of this host's addresses a datagram would leave from. Nothing is sent.
fn source_address(to: SocketAddr) -> io::Result<IpAddr> {
    let socket = open_for(to)?;
    socket.connect(to)?;
    Ok(socket.local_addr()?.ip())
}
