//! What keeps packets from leaving although `send` takes them without complaint.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::carrier::Carrier;
use super::send_socket::SendSocket;
use crate::sys::net::neighbour::{self, Resolution};
use crate::sys::net::route;

/// How often the kernel is prompted to look for a neighbour. It asks no more often than this anyway.
const SOLICIT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Obstacle {
    #[error("{interface} has no carrier")]
    NoCarrier { interface: String },
    /// The carrier is back already, but packets that were sent since the last check may be lost.
    #[error("{interface} lost its carrier for a moment")]
    Interrupted { interface: String },
    #[error("there is no route to {address} through {interface}")]
    NoRoute { address: IpAddr, interface: String },
    #[error("{address} does not answer {} on {interface}", resolution_protocol(*.address))]
    NoNeighbour { address: IpAddr, interface: String },
}

impl Obstacle {
    pub(crate) fn cure(&self) -> String {
        match self {
            Self::NoCarrier { .. } | Self::Interrupted { .. } => {
                "check its cable and the switch port".into()
            }
            Self::NoRoute { address, interface } => {
                format!("add one with `ip route add {address} dev {interface}`")
            }
            Self::NoNeighbour { address, interface } => format!(
                "check that it is up, or across a one-way link run \
                 `ip neighbour replace {address} lladdr MAC dev {interface}`"
            ),
        }
    }
}

fn resolution_protocol(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "ARP" } else { "neighbour discovery" }
}

/// Checks one socket for obstacles, again and again.
#[derive(Default)]
pub(crate) struct Monitor {
    /// The carrier at the last check.
    carrier: Carrier,
    solicited: Option<Instant>,
}

impl Monitor {
    /// Finds nothing if packets leave now, and have done so since the last check.
    pub(crate) fn check(&mut self, socket: &SendSocket) -> io::Result<Option<Obstacle>> {
        let index = socket.interface.index;
        let interface = socket.interface.name.clone();
        let before = std::mem::replace(&mut self.carrier, Carrier::of(index)?);
        if !self.carrier.is_present {
            return Ok(Some(Obstacle::NoCarrier { interface }));
        }
        if before.is_present && before.changes != self.carrier.changes {
            return Ok(Some(Obstacle::Interrupted { interface }));
        }
        if socket.group.is_multicast() || !socket.interface.has_neighbours() {
            return Ok(None);
        }

        let address = socket.group.0.ip();
        let Some(route) = route::lookup(address, Some(index))? else {
            return Ok(Some(Obstacle::NoRoute { address, interface }));
        };
        let Some(address) = route.next_hop else { return Ok(None) };
        let mut resolution = neighbour::resolution(address, route.interface)?;
        let may_solicit = self.solicited.is_none_or(|time| time.elapsed() >= SOLICIT_INTERVAL);
        if resolution != Resolution::Resolved && may_solicit {
            self.solicited = Some(Instant::now());
            socket.solicit();
            resolution = neighbour::resolution(address, route.interface)?;
        }
        // A neighbour that is untried even now is not on the packets' way, as under an IPsec policy.
        let is_unanswered = resolution == Resolution::Unanswered;
        Ok(is_unanswered.then_some(Obstacle::NoNeighbour { address, interface }))
    }
}
