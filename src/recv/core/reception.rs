//! How one session's packets reach this host, for a sender that steers by reports.

use std::time::Duration;

use crate::wire::report::Detail;

#[derive(Default)]
pub(super) struct Reception {
    /// How many packets have come. It wraps around.
    packets: u32,
    last: LastPacket,
    /// The sequence numbers have skipped so many packets that are not yet counted as lost symbols.
    uncounted_losses: u64,
}

#[derive(Default)]
struct LastPacket {
    sequence: u32,
    /// When it reached the host.
    arrival: Duration,
    /// How long it then waited for the core.
    waited: Duration,
}

impl Reception {
    pub(super) fn hear(&mut self, now: Duration, sequence: u32, waited: Duration) {
        self.packets = self.packets.wrapping_add(1);
        // The distance is negative for a packet that comes late or twice.
        let distance = sequence.wrapping_sub(self.last.sequence).cast_signed();
        if self.last.sequence != 0 && distance > 1 {
            self.uncounted_losses += u64::from(distance.cast_unsigned() - 1);
        }
        self.last = LastPacket { sequence, arrival: now.saturating_sub(waited), waited };
    }

    /// Returns how many of so many skipped symbols can have been lost. The sender has left out the
    /// others, because some receiver has them.
    pub(super) fn count_losses(&mut self, skipped: u64) -> u64 {
        let lost = skipped.min(self.uncounted_losses);
        self.uncounted_losses -= lost;
        lost
    }

    /// A report's detail with what is known of the packets, and nothing else yet.
    pub(super) fn detail(&self) -> Detail {
        Detail {
            sequence: self.last.sequence,
            arrival: self.last.arrival,
            backlog: self.last.waited,
            packets: self.packets,
            ..Detail::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_more_symbols_are_lost_than_packets_are_missing_since_the_first() {
        let mut reception = Reception::default();
        for sequence in [u32::MAX - 1, u32::MAX, 3, 4, 4, 7] {
            reception.hear(Duration::ZERO, sequence, Duration::ZERO);
        }
        let counted = [2, 1000, 1].map(|skipped| reception.count_losses(skipped));
        assert_eq!(counted, [2, 3, 0]);
    }
}
