//! The narrowest place of a simulated path, which a TCP flow may share.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::Rate;

const FRAME_BYTES: u64 = 1514;
/// The TCP flow has this round trip while the queue is empty.
const TCP_ROUND_TRIP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(super) struct Port {
    pub(super) rate: Rate,
    /// A packet is dropped if the port is busy for longer than this.
    pub(super) queue: Duration,
    /// A policer drops just as a queue does, and delays nothing.
    pub(super) is_policer: bool,
    /// A TCP flow starts at this time.
    pub(super) tcp_start: Option<Duration>,
}

#[derive(Default)]
pub(super) struct PortState {
    busy_until: Duration,
    tcp: Reno,
}

/// TCP Reno (RFC 5681), whose losses are all noticed a round trip later.
#[derive(Default)]
struct Reno {
    window: f64,
    /// There is none during slow start.
    recovery_end: Option<Duration>,
    /// When each packet in flight is acknowledged or found lost, and whether it has arrived.
    in_flight: VecDeque<(Duration, bool)>,
    delivered_bytes: u64,
}

impl PortState {
    pub(super) fn tcp_bytes(&self) -> u64 {
        self.tcp.delivered_bytes
    }

    /// Returns when a frame leaves the port, unless it is dropped.
    pub(super) fn pass(&mut self, port: Port, now: Duration, bytes: u64) -> Option<Duration> {
        self.run_tcp(port, now);
        self.enqueue(port, now, bytes)
    }

    fn enqueue(&mut self, port: Port, now: Duration, bytes: u64) -> Option<Duration> {
        if self.busy_until > now + port.queue {
            return None;
        }
        self.busy_until = now.max(self.busy_until) + port.rate.time(bytes);
        Some(if port.is_policer { now } else { self.busy_until })
    }

    fn run_tcp(&mut self, port: Port, now: Duration) {
        if self.tcp.window == 0.0 && port.tcp_start.is_some_and(|start| now >= start) {
            self.tcp.window = 2.0;
            self.fill_window(port, now);
        }
        while let Some((time, has_arrived)) =
            self.tcp.in_flight.pop_front_if(|(time, _)| *time <= now)
        {
            let tcp = &mut self.tcp;
            if has_arrived {
                tcp.delivered_bytes += FRAME_BYTES;
                tcp.window += if tcp.recovery_end.is_none() { 1.0 } else { 1.0 / tcp.window };
            } else if tcp.recovery_end.is_none_or(|end| time > end) {
                tcp.window = (tcp.window / 2.0).max(2.0);
                tcp.recovery_end = Some(tcp.in_flight.back().map_or(time, |last| last.0));
            }
            self.fill_window(port, time);
        }
    }

    fn fill_window(&mut self, port: Port, now: Duration) {
        while (self.tcp.in_flight.len() as f64) < self.tcp.window {
            let left = self.enqueue(port, now, FRAME_BYTES);
            let before = self.tcp.in_flight.back().map_or(now, |last| last.0);
            self.tcp
                .in_flight
                .push_back(((left.unwrap_or(now) + TCP_ROUND_TRIP).max(before), left.is_some()));
        }
    }
}
