//! The spans that have been sent lately, by the sequence numbers of their packets.
//!
//! A report names the last packet that it takes into account. Whatever was sent after that packet is
//! still on its way to that receiver, and need not be sent again.

use std::collections::{HashMap, VecDeque};

use super::span::{BlockInSession, Span};

/// The log reaches this many spans back, which is some twenty seconds at a gigabit.
const MAX_SPANS: usize = 32_768;

/// Packets are numbered from 1, in the order in which the core hands them out. The interleaver may
/// move a packet of the carousel by a few hundred places, and the next report makes up for that.
#[derive(Default)]
pub(super) struct SpanLog {
    spans: VecDeque<LoggedSpan>,
    last_sequence: u64,
    /// The log says nothing of the packets up to this one.
    forgotten_until: u64,
}

struct LoggedSpan {
    block: BlockInSession,
    count: u32,
    last_sequence: u64,
}

/// The symbols that were sent after some packet.
pub(super) struct InFlight {
    pub(super) symbols: HashMap<BlockInSession, u64>,
    /// This many spans had to be looked at.
    pub(super) spans: usize,
}

impl SpanLog {
    /// Counts a packet that carries no symbol of an object.
    pub(super) fn add_other_packet(&mut self) {
        self.last_sequence += 1;
    }

    pub(super) fn add(&mut self, span: Span) {
        self.last_sequence += u64::from(span.count);
        if self.spans.len() == MAX_SPANS
            && let Some(oldest) = self.spans.pop_front()
        {
            self.forgotten_until = oldest.last_sequence;
        }
        self.spans.push_back(LoggedSpan {
            block: span.block,
            count: span.count,
            last_sequence: self.last_sequence,
        });
    }

    /// Undoes the last [`add`](Self::add).
    pub(super) fn take_back(&mut self) {
        if let Some(span) = self.spans.pop_back() {
            self.last_sequence -= u64::from(span.count);
        }
    }

    /// Returns nothing for a packet that is too old, or has not been sent.
    pub(super) fn sent_after(&self, sequence: u64) -> Option<InFlight> {
        if !(self.forgotten_until..=self.last_sequence).contains(&sequence) {
            return None;
        }
        let mut in_flight = InFlight { symbols: HashMap::new(), spans: 0 };
        for span in self.spans.iter().rev().take_while(|span| span.last_sequence > sequence) {
            let count = u64::from(span.count).min(span.last_sequence - sequence);
            *in_flight.symbols.entry(span.block).or_default() += count;
            in_flight.spans += 1;
        }
        Some(in_flight)
    }
}
