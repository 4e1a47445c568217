//! The networks that a sender is tried on, by name.

use std::time::Duration;

use super::{MEGA, seconds};
use crate::base::units::Rate;
use crate::proto::sender::RateChoice;
use crate::sim::lan::Lan;
use crate::sim::path::Circumstances;
use crate::sim::port::Port;

/// The seconds that a perfect code would take, in full frames.
pub(super) fn ideal(bytes: u64, mbit: u64, loss: f64) -> f64 {
    bytes as f64 * 8.0 * 1514.0 / 1472.0 / (mbit * MEGA) as f64 / (1.0 - loss)
}

pub(super) fn lossy(loss: f64) -> Circumstances {
    Circumstances { loss, ..Circumstances::default() }
}

pub(super) fn behind_port(mbit: u64, queue: f64, loss: f64) -> Circumstances {
    Circumstances {
        port: Some(Port {
            rate: Rate::Bits(mbit * MEGA),
            queue: seconds(queue),
            is_policer: false,
            tcp_start: None,
        }),
        ..lossy(loss)
    }
}

pub(super) fn lan_with(
    rate: RateChoice,
    bytes: u64,
    hosts: impl IntoIterator<Item = Circumstances>,
) -> Lan {
    let hosts: Vec<Circumstances> = hosts.into_iter().collect();
    let staying = hosts.iter().filter(|host| host.life.end == Duration::MAX).count();
    let mut lan = Lan::new(Some(staying as u32), rate);
    lan.offer(bytes);
    for host in hosts {
        lan.add_host(host);
    }
    lan
}

/// A switch port with storm control, whose bucket holds 64 KB.
pub(super) fn policed(mbit: u64) -> Circumstances {
    let rate = Rate::Bits(mbit * MEGA);
    Circumstances {
        port: Some(Port { rate, queue: rate.time(64 << 10), is_policer: true, tcp_start: None }),
        ..lossy(0.0)
    }
}

pub(super) fn beside_tcp(mut network: Circumstances, start: f64) -> Circumstances {
    network.port.as_mut().unwrap().tcp_start = Some(seconds(start));
    network
}

pub(super) fn satellite(mbit: u64) -> Circumstances {
    Circumstances { round_trip: seconds(0.6), ..behind_port(mbit, 0.05 + 0.256 / mbit as f64, 0.0) }
}

pub(super) fn reordering(mbit: u64) -> Circumstances {
    Circumstances {
        round_trip: seconds(0.1),
        jitter: seconds(0.01),
        ..behind_port(mbit, 0.06, 0.0)
    }
}
