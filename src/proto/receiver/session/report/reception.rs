//! How one session's packets reach this host: what is lost, and what a sender is told of them.

use std::time::Duration;

use crate::proto::receiver::progress::Order;
use crate::wire::report::Detail;

/// Where packets have been seen to overtake each other, a gap counts as loss only once it has stayed
/// open for between one and two times this long.
const REORDERING_TIME: Duration = Duration::from_millis(250);
/// A packet that is this many behind the highest has not been overtaken, but starts a new sequence.
const WINDOW: u32 = 2048;

/// The depth of reordering loses one part in so many in each such time.
const DEPTH_MEMORY: u32 = 16;

#[derive(Default)]
pub(crate) struct Reception {
    /// How many different packets have come. It wraps around.
    packets: u32,
    highest: HighestPacket,
    /// A bit for each of the last `WINDOW` sequence numbers, which is set if that packet has come.
    heard: [u64; (WINDOW / u64::BITS) as usize],
    packet_gaps: Gaps,
    symbol_gaps: Gaps,
    /// So many packets are lost that are not yet counted as lost symbols.
    uncounted_losses: u64,
    has_reordering: bool,
    /// Packets have lately come up to this many places late.
    reordering_depth: u32,
    next_count: Duration,
}

#[derive(Default)]
struct HighestPacket {
    sequence: u32,
    /// When it reached the host.
    arrival: Duration,
    /// How long it then waited for the state machine.
    waited: Duration,
}

/// How much is missing that may yet come late.
#[derive(Default)]
struct Gaps {
    recent: u64,
    older: u64,
}

impl Gaps {
    fn fill_one(&mut self) {
        // Taking the older gaps first leaves none of them to be counted that was only reordering.
        let gaps = if self.older > 0 { &mut self.older } else { &mut self.recent };
        *gaps = gaps.saturating_sub(1);
    }

    /// Returns how much has now been waited for long enough.
    fn age(&mut self) -> u64 {
        std::mem::replace(&mut self.older, std::mem::take(&mut self.recent))
    }
}

impl Reception {
    pub(crate) fn hear(&mut self, now: Duration, sequence: u32, waited: Duration) {
        let highest = self.highest.sequence;
        let ahead = sequence.wrapping_sub(highest).cast_signed();
        if highest != 0 && ahead <= 0 && ahead.unsigned_abs() < WINDOW {
            if !self.set_heard(sequence, true) {
                self.packets = self.packets.wrapping_add(1);
                self.packet_gaps.fill_one();
                self.reordering_depth =
                    self.reordering_depth.max(ahead.unsigned_abs().min(WINDOW / 2));
                self.has_reordering = true;
            }
            return;
        }
        if highest != 0 {
            self.packet_gaps.recent += u64::try_from(ahead.saturating_sub(1)).unwrap_or(0);
            for skipped in 1..ahead.cast_unsigned().min(WINDOW) {
                self.set_heard(sequence.wrapping_sub(skipped), false);
            }
        }
        self.set_heard(sequence, true);
        self.packets = self.packets.wrapping_add(1);
        self.highest = HighestPacket { sequence, arrival: now.saturating_sub(waited), waited };
    }

    /// Returns what the bit was before.
    fn set_heard(&mut self, sequence: u32, is_heard: bool) -> bool {
        let word = &mut self.heard[(sequence % WINDOW / u64::BITS) as usize];
        let bit = 1 << (sequence % u64::BITS);
        let was_heard = *word & bit != 0;
        *word = if is_heard { *word | bit } else { *word & !bit };
        was_heard
    }

    pub(crate) fn note_symbol(&mut self, order: Order) {
        match order {
            Order::Next => {}
            Order::AfterGap(gap) => self.symbol_gaps.recent += u64::from(gap),
            Order::Late => {
                self.symbol_gaps.fill_one();
                self.has_reordering = true;
            }
        }
    }

    /// Returns how many more symbols have turned out to be lost. A sender that `has_feedback` leaves out
    /// those that some receiver has, so no more are lost than packets are.
    pub(crate) fn count_losses(&mut self, now: Duration, has_feedback: bool) -> u64 {
        if !self.has_reordering {
            return self.count_last_losses(has_feedback);
        }
        if now < self.next_count {
            return 0;
        }
        self.next_count = now + REORDERING_TIME;
        self.reordering_depth -= self.reordering_depth.div_ceil(DEPTH_MEMORY);
        self.age_gaps(has_feedback)
    }

    /// Does the same for all gaps, since nothing more will come.
    pub(crate) fn count_last_losses(&mut self, has_feedback: bool) -> u64 {
        self.age_gaps(has_feedback) + self.age_gaps(has_feedback)
    }

    fn age_gaps(&mut self, has_feedback: bool) -> u64 {
        self.uncounted_losses += self.packet_gaps.age();
        let skipped = self.symbol_gaps.age();
        if !has_feedback {
            return skipped;
        }
        let lost = skipped.min(self.uncounted_losses);
        self.uncounted_losses -= lost;
        lost
    }

    /// How many packets are missing that may only have been overtaken, as in RFC 9002 §6.1.1. They are not
    /// reported as lost.
    fn packets_on_their_way(&self) -> u32 {
        let recent =
            (1..=self.reordering_depth).map(|behind| self.highest.sequence.wrapping_sub(behind));
        recent
            .filter(|sequence| {
                self.heard[(sequence % WINDOW / u64::BITS) as usize] >> (sequence % u64::BITS) & 1
                    == 0
            })
            .count() as u32
    }

    /// A report's detail with what is known of the packets, and nothing else yet.
    pub(crate) fn detail(&self) -> Detail {
        Detail {
            sequence: self.highest.sequence,
            arrival: self.highest.arrival,
            backlog: self.highest.waited,
            packets: self.packets.wrapping_add(self.packets_on_their_way()),
            ..Detail::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(sequences: &[u32]) -> Reception {
        let mut reception = Reception::default();
        for &sequence in sequences {
            reception.hear(Duration::ZERO, sequence, Duration::ZERO);
        }
        reception
    }

    #[test]
    fn no_more_symbols_are_lost_than_packets_are_missing_since_the_first() {
        let mut reception = after(&[u32::MAX - 1, u32::MAX, 3, 4, 4, 7]);
        reception.note_symbol(Order::AfterGap(1000));
        assert_eq!(reception.count_last_losses(true), 5);
    }

    #[test]
    fn a_late_packet_is_no_loss_and_a_copy_hides_none() {
        let mut reception = after(&[1, 3, 2, 2, 6, 3, 4]);
        let Detail { sequence, packets, .. } = reception.detail();
        assert_eq!((sequence, packets), (6, 6), "packet 5 may yet come, as packet 4 did");
        reception.hear(Duration::ZERO, 9, Duration::ZERO);
        reception.hear(Duration::ZERO, 8, Duration::ZERO);
        reception.hear(Duration::ZERO, 7, Duration::ZERO);
        let Detail { sequence, packets, .. } = reception.detail();
        assert_eq!((sequence, packets), (9, 8));
        reception.note_symbol(Order::AfterGap(1000));
        assert_eq!(reception.count_last_losses(true), 1);
    }

    #[test]
    fn a_forged_sequence_number_does_not_hide_the_real_ones() {
        assert_eq!(after(&[1, 2, 1 << 30, 3, 4]).detail().sequence, 4);
    }
}
