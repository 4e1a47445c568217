//! The replies of one kind to reports. They go to the whole channel, many in one packet, so they
//! reach a receiver wherever its other packets do.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::units::Rate;
use crate::wire::Tsi;
use crate::wire::packet::{Header, Reply};
use crate::wire::report::ReportId;

/// A report that finds no room is repeated by its receiver.
const MAX_WAITING: usize = 4096;
/// Packets of replies are at least this far apart, and take at most one byte in so many.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
const BYTES_PER_REPLY_BYTE: u64 = 20;

pub(super) struct Replies {
    tsi: Tsi,
    reply: Reply,
    per_packet: usize,
    waiting: VecDeque<ReportId>,
    next_packet: Duration,
}

impl Replies {
    pub(super) fn new(tsi: Tsi, reply: Reply, packet_size: usize) -> Self {
        Self {
            tsi,
            reply,
            per_packet: Header::max_replies(packet_size),
            waiting: VecDeque::new(),
            next_packet: Duration::ZERO,
        }
    }

    pub(super) fn add(&mut self, report: ReportId) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.push_back(report);
        }
    }

    /// How long it is until a packet is due.
    pub(super) fn wait(&self, now: Duration) -> Duration {
        if self.waiting.is_empty() { Duration::MAX } else { self.next_packet.saturating_sub(now) }
    }

    pub(super) fn poll_packet(&mut self, now: Duration, rate: Rate) -> Option<Vec<u8>> {
        if !self.wait(now).is_zero() {
            return None;
        }
        let reports: Vec<ReportId> =
            self.waiting.drain(..self.per_packet.min(self.waiting.len())).collect();
        let packet = Header::reply_packet(self.tsi, self.reply, &reports);
        self.next_packet =
            now + rate.time(BYTES_PER_REPLY_BYTE * packet.len() as u64).max(MIN_INTERVAL);
        Some(packet)
    }
}
