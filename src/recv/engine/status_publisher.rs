//! Writing the receiver's status, for others to read.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::lock;
use crate::base::time::{Meter, Now};
use crate::event::ReceiveStatus;
use crate::proto::receiver::Receiver;

/// This is often enough for a progress bar, and each time costs a look at every transfer.
const INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct StatusPublisher {
    status: Arc<Mutex<ReceiveStatus>>,
    next_due: Duration,
    bytes: Meter,
    symbols: Meter,
    lost_symbols: Meter,
    bytes_per_second: u64,
    listening: Vec<String>,
    resumable_bytes: u64,
}

impl StatusPublisher {
    pub(super) fn new(status: Arc<Mutex<ReceiveStatus>>) -> Self {
        Self {
            status,
            next_due: Duration::ZERO,
            bytes: Meter::default(),
            symbols: Meter::default(),
            lost_symbols: Meter::default(),
            bytes_per_second: 0,
            listening: Vec::new(),
            resumable_bytes: 0,
        }
    }

    pub(super) fn next_due(&self) -> Duration {
        self.next_due
    }

    /// Whether the last rate was above zero, and so goes stale even if no more packets come.
    pub(super) fn has_traffic(&self) -> bool {
        self.bytes_per_second > 0
    }

    /// This shows at once, since others wait for it before they send.
    pub(super) fn set_listening(&mut self, mut places: Vec<String>) {
        places.sort();
        lock(&self.status).listening = places.clone();
        self.listening = places;
    }

    pub(super) fn set_resumable_bytes(&mut self, bytes: u64) {
        self.resumable_bytes = bytes;
    }

    pub(super) fn publish(&mut self, now: Now, receiver: &Receiver, missed: u64) {
        self.next_due = now.elapsed + INTERVAL;
        let counters = receiver.counters();
        self.bytes_per_second = self.bytes.read(now.elapsed, counters.bytes);
        let symbols = self.symbols.read(now.elapsed, counters.symbols);
        let lost = self.lost_symbols.read(now.elapsed, counters.lost);

        let summary = receiver.summary(now);
        let of_receiver = summary.status();
        let seconds_left = summary.bytes_lacking().checked_div(self.bytes_per_second);
        *lock(&self.status) = ReceiveStatus {
            listening: self.listening.clone(),
            bits_per_second: 8 * self.bytes_per_second,
            loss: lost as f64 / (lost + symbols).max(1) as f64,
            eta_seconds: seconds_left.filter(|_| of_receiver.transfer_count > 0),
            counters,
            missed,
            resumable_bytes: self.resumable_bytes,
            ..of_receiver
        };
    }
}
