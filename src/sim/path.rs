//! The way from the sender to one host: its delay, its loss and its narrowest port.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::port::{Port, PortState};
use crate::proto::sender::LINK_HEADERS;

/// How the sender's packets can reach a receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Group,
    /// It has only `--connect`.
    Dialling,
    /// It has `--connect` and a group.
    Both {
        multicast_arrives: bool,
    },
    BehindRelay,
}

/// How a receiver is connected, and when it is there.
#[derive(Clone)]
pub(super) struct Circumstances {
    pub(super) reach: Reach,
    /// It hears this one of the sender's links.
    pub(super) link: usize,
    pub(super) round_trip: Duration,
    /// Each packet takes up to this much more or less time, so that packets overtake each other.
    pub(super) jitter: Duration,
    /// After a report has got through, none does for this long.
    pub(super) report_gap: Duration,
    /// These shares of the packets and of the reports are lost at random.
    pub(super) loss: f64,
    pub(super) report_loss: f64,
    /// A loss takes this many packets in a row.
    pub(super) burst: u32,
    pub(super) port: Option<Port>,
    /// It runs during this time, but for its stall.
    pub(super) life: Range<Duration>,
    pub(super) stall: Range<Duration>,
    /// The earliest receivers' reports have no detail.
    pub(super) gives_detail: bool,
}

impl Default for Circumstances {
    fn default() -> Self {
        Self {
            round_trip: Duration::from_micros(200),
            reach: Reach::Group,
            link: 0,
            jitter: Duration::ZERO,
            report_gap: Duration::ZERO,
            loss: 0.0,
            report_loss: 0.0,
            burst: 1,
            port: None,
            life: Duration::ZERO..Duration::MAX,
            stall: Duration::ZERO..Duration::ZERO,
            gives_detail: true,
        }
    }
}

/// Datagrams on their way, each with its time of arrival and its source or its origin.
pub(super) struct InTransit<T> {
    /// The number keeps those in order that arrive at the same time.
    datagrams: BTreeMap<(Duration, u64), (T, Bytes)>,
    count: u64,
}

/// The way from the sender to a host or to the relay, and back.
pub(super) struct Path {
    pub(super) circumstances: Circumstances,
    pub(super) incoming: InTransit<SocketAddr>,
    pub(super) port: PortState,
    next_report: Duration,
    /// This many more packets are lost in the present burst.
    burst_left: u32,
    /// The bytes that have been sent this way, those that were lost included.
    pub(super) bytes: u64,
    pub(super) rng: Rng,
}

impl<T> InTransit<T> {
    pub(super) fn new() -> Self {
        Self { datagrams: BTreeMap::new(), count: 0 }
    }

    pub(super) fn push(&mut self, arrival: Duration, from: T, datagram: Bytes) {
        self.count += 1;
        self.datagrams.insert((arrival, self.count), (from, datagram));
    }

    /// Returns the next datagram that has arrived by now.
    pub(super) fn pop(&mut self, now: Duration) -> Option<(Duration, T, Bytes)> {
        let ((arrival, _), (from, datagram)) =
            self.datagrams.first_entry().filter(|first| first.key().0 <= now)?.remove_entry();
        Some((arrival, from, datagram))
    }
}

impl Path {
    pub(super) fn new(circumstances: Circumstances, seed: u64) -> Self {
        Self {
            circumstances,
            incoming: InTransit::new(),
            port: PortState::default(),
            next_report: Duration::ZERO,
            burst_left: 0,
            bytes: 0,
            rng: Rng::with_seed(seed),
        }
    }

    pub(super) fn send(&mut self, departure: Duration, from: SocketAddr, datagram: &Bytes) {
        self.bytes += datagram.len() as u64 + LINK_HEADERS;
        if let Some(arrival) = self.arrival(departure, datagram.len()) {
            self.incoming.push(arrival, from, datagram.clone());
        }
    }

    pub(super) fn carries_report(&mut self, now: Duration) -> bool {
        let is_carried =
            self.rng.f64() >= self.circumstances.report_loss && now >= self.next_report;
        if is_carried {
            self.next_report = now + self.circumstances.report_gap;
        }
        is_carried
    }

    /// When a packet reaches the host, unless it is lost.
    fn arrival(&mut self, departure: Duration, length: usize) -> Option<Duration> {
        let time = match self.circumstances.port {
            Some(port) => self.port.pass(port, departure, length as u64 + LINK_HEADERS)?,
            None => departure,
        };
        let Circumstances { loss, burst, round_trip, jitter, .. } = self.circumstances;
        if self.burst_left == 0 && self.rng.f64() < loss / f64::from(burst) {
            self.burst_left = burst;
        }
        let is_lost = self.burst_left > 0;
        self.burst_left = self.burst_left.saturating_sub(1);
        let delay = (round_trip / 2 + jitter.mul_f64(2.0 * self.rng.f64())).saturating_sub(jitter);
        (!is_lost).then_some(time + delay)
    }
}
