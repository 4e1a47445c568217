//! How one session's packets reach this host, for a sender that steers by reports.

use std::time::Duration;

use crate::wire::report::Detail;

#[derive(Default)]
pub(super) struct Reception {
    /// How many packets have come. It wraps around.
    packets: u32,
    last: LastPacket,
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
        self.last = LastPacket { sequence, arrival: now.saturating_sub(waited), waited };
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
