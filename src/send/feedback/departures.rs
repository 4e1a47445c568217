//! When each packet left, so that a report of its arrival can be compared with that.

use std::collections::VecDeque;
use std::time::Duration;

/// The log reaches this many bursts back, which is some fifteen seconds at a gigabit.
const MAX_BURSTS: usize = 32_768;

/// One packet's leaving.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Departure {
    /// The session's packets are numbered from 1.
    pub(crate) sequence: u64,
    pub(crate) time: Duration,
    /// The session had put this many bytes on the link once the packet had left.
    pub(crate) bytes: u64,
}

#[derive(Default)]
pub(crate) struct Departures {
    /// This has the last packet of each burst, the oldest first.
    bursts: VecDeque<Departure>,
    /// The last packet before those.
    before: Departure,
}

impl Departures {
    pub(crate) fn add_burst(&mut self, time: Duration, packets: u64, bytes: u64) {
        let last = self.last();
        if self.bursts.len() == MAX_BURSTS
            && let Some(oldest) = self.bursts.pop_front()
        {
            self.before = oldest;
        }
        self.bursts.push_back(Departure {
            sequence: last.sequence + packets,
            time,
            bytes: last.bytes + bytes,
        });
    }

    pub(crate) fn last(&self) -> Departure {
        self.bursts.back().copied().unwrap_or(self.before)
    }

    /// Finds the latest packet whose sequence number ends in these 32 bits, if it is in the log.
    pub(super) fn find(&self, low_bits: u32) -> Option<Departure> {
        let latest = self.last().sequence;
        let sequence = latest.checked_sub((latest as u32).wrapping_sub(low_bits).into())?;
        if sequence <= self.before.sequence {
            return None;
        }
        let index = self.bursts.partition_point(|burst| burst.sequence < sequence);
        let burst = self.bursts[index];
        let previous = index.checked_sub(1).map_or(self.before, |index| self.bursts[index]);
        // The packets of a burst are about equally long.
        let packet_bytes = (burst.bytes - previous.bytes) / (burst.sequence - previous.sequence);
        let bytes = burst.bytes - packet_bytes * (burst.sequence - sequence);
        Some(Departure { sequence, time: burst.time, bytes })
    }
}
