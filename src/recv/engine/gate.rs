//! What a datagram passes before the core sees it, and a report after the core has made it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use bytes::{Bytes, BytesMut};

use crate::auth::{Opener, Sealer, is_sealed};
use crate::base::time::{Now, Throttle};
use crate::recv::Receiver;
use crate::wire::Report;

const NO_SECRET: &str =
    "its packets are sealed; most likely this receiver needs the sender's --secret";
const WRONG_SECRET: &str =
    "its packets do not open; most likely the sender has a different --secret";
const NOT_SEALED: &str = "its packets are not sealed; most likely the sender lacks --secret";

pub(super) struct Gate {
    source: Option<IpAddr>,
    simulated_loss: f64,
    seal: Option<(Opener, Sealer)>,
    hints: Throttle,
    /// For IPv4 and IPv6, opened when the first report is due.
    sockets: [Option<UdpSocket>; 2],
}

impl Gate {
    pub(super) fn new(job: &Receiver) -> Self {
        Self {
            source: job.options.source,
            simulated_loss: job.simulated_loss,
            seal: job
                .secret
                .clone()
                .map(|secret| (Opener::new(secret.clone()), Sealer::new(secret))),
            hints: Throttle::new(1, Duration::from_secs(60)),
            sockets: [None, None],
        }
    }

    /// The packet in the datagram, or nothing if it is not for us. If it is not authentic the
    /// error has, now and then, the likely cause.
    pub(super) fn admit(
        &mut self,
        now: Now,
        from: SocketAddr,
        mut datagram: BytesMut,
    ) -> Result<Option<Bytes>, Option<&'static str>> {
        let is_lost = self.simulated_loss > 0.0 && fastrand::f64() < self.simulated_loss;
        if is_lost || self.source.is_some_and(|source| source != from.ip()) {
            return Ok(None);
        }
        let hint = match (&mut self.seal, is_sealed(&datagram)) {
            (None, false) => return Ok(Some(datagram.freeze())),
            (None, true) => NO_SECRET,
            (Some(_), false) => NOT_SEALED,
            (Some((opener, _)), true) => match opener.open(&mut datagram) {
                Some(packet) => return Ok(Some(datagram.freeze().slice(packet))),
                None => WRONG_SECRET,
            },
        };
        Err(self.hints.allows(now.elapsed).then_some(hint))
    }

    pub(super) fn send_report(&mut self, to: SocketAddr, report: &Report) {
        let mut datagram = report.to_bytes();
        if let Some((_, sealer)) = &mut self.seal {
            let plain = std::mem::take(&mut datagram);
            sealer.seal(&mut datagram, |out| out.extend(plain));
        }
        let any: IpAddr =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let slot = &mut self.sockets[usize::from(to.is_ipv6())];
        if slot.is_none() {
            *slot = UdpSocket::bind((any, 0))
                .ok()
                .filter(|socket| socket.set_nonblocking(true).is_ok());
        }
        // Delivery never depends on a report.
        if let Some(Err(error)) = slot.as_ref().map(|socket| socket.send_to(&datagram, to)) {
            tracing::debug!("cannot report to {to}: {error}");
        }
    }
}
