//! The log of sent packets, as in RFC 9002: what each packet number carried, and when it left.
//!
//! A report names the last packet that it takes into account. Whatever was sent after that packet is
//! still on its way to that receiver, and need not be sent again.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::span::{BlockInSession, Span};

/// The log reaches this many spans and this many bursts back, which is some fifteen seconds at a
/// gigabit.
const MAX_ENTRIES: usize = 32_768;
/// There can be many dialled channels, so each logs only this many, which is four seconds at any rate.
const MAX_DIALLED_ENTRIES: usize = 4096;

/// Packets are numbered from 1, here and nowhere else. Interleaving moves a packet by up to a few
/// hundred places within its batch, and the next report makes up for that.
#[derive(Default)]
pub(crate) struct SentPackets {
    max_entries: usize,
    /// A packet carries the low 32 bits of its number plus this, which is its *sequence number*.
    sequence_offset: u32,
    last_number: u64,
    spans: VecDeque<NumberedSpan>,
    /// The log does not say what the packets up to this one carried.
    forgotten_until: u64,
    /// This has the last packet of each burst, the oldest first.
    departures: VecDeque<Departure>,
    /// The last packet before those.
    forgotten_departure: Departure,
}

struct NumberedSpan {
    span: Span,
    last_number: u64,
}

/// One packet's leaving.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Departure {
    pub(crate) number: u64,
    pub(crate) time: Duration,
    /// The channel had sent this many bytes once the packet had left.
    pub(crate) bytes: u64,
    /// All those bytes were allowed this much time, at the rates that they were sent at.
    pub(crate) busy_time: Duration,
}

impl Departure {
    /// Departures sort by this, also those of different channels.
    pub(crate) fn order(self) -> (Duration, u64) {
        (self.time, self.number)
    }
}

/// The symbols that were sent after some packet.
pub(super) struct InFlight {
    pub(super) symbols: HashMap<BlockInSession, u64>,
    /// This many spans had to be looked at.
    pub(super) spans: usize,
}

impl SentPackets {
    pub(crate) fn new(is_dialled: bool, sequence_offset: u32) -> Self {
        let max_entries = if is_dialled { MAX_DIALLED_ENTRIES } else { MAX_ENTRIES };
        Self { max_entries, sequence_offset, ..Self::default() }
    }

    pub(crate) fn last_sequence(&self) -> u32 {
        (self.last_number as u32).wrapping_add(self.sequence_offset)
    }

    pub(crate) fn last_number(&self) -> u64 {
        self.last_number
    }

    /// Counts a packet that carries no symbol of an object.
    pub(crate) fn add_other_packet(&mut self) {
        self.last_number += 1;
    }

    pub(crate) fn add_span(&mut self, span: Span) {
        self.last_number += u64::from(span.count);
        if self.spans.len() == self.max_entries
            && let Some(oldest) = self.spans.pop_front()
        {
            self.forgotten_until = oldest.last_number;
        }
        self.spans.push_back(NumberedSpan { span, last_number: self.last_number });
    }

    /// Forgets the packets after this one, which will never leave, so that their numbers are used
    /// again. Returns their spans, the latest first.
    pub(crate) fn take_back_after(&mut self, number: u64) -> Vec<Span> {
        self.last_number = number;
        let is_later = |entry: &mut NumberedSpan| entry.last_number > number;
        std::iter::from_fn(|| self.spans.pop_back_if(is_later)).map(|entry| entry.span).collect()
    }

    /// Returns nothing for a packet that is too old, or has not been sent.
    pub(super) fn sent_after(&self, number: u64) -> Option<InFlight> {
        if !(self.forgotten_until..=self.last_number).contains(&number) {
            return None;
        }
        let mut in_flight = InFlight { symbols: HashMap::new(), spans: 0 };
        for entry in self.spans.iter().rev().take_while(|entry| entry.last_number > number) {
            let count = u64::from(entry.span.count).min(entry.last_number - number);
            *in_flight.symbols.entry(entry.span.block).or_default() += count;
            in_flight.spans += 1;
        }
        Some(in_flight)
    }

    pub(crate) fn add_departure(&mut self, departure: Departure) {
        if self.departures.len() == self.max_entries
            && let Some(oldest) = self.departures.pop_front()
        {
            self.forgotten_departure = oldest;
        }
        self.departures.push_back(departure);
    }

    pub(crate) fn last_departure(&self) -> Departure {
        self.departures.back().copied().unwrap_or(self.forgotten_departure)
    }

    /// Finds the latest packet with this sequence number, if it has left and is in the log.
    pub(crate) fn find_departure(&self, sequence: u32) -> Option<Departure> {
        let low_bits = sequence.wrapping_sub(self.sequence_offset);
        let latest = self.last_departure().number;
        let number = latest.checked_sub((latest as u32).wrapping_sub(low_bits).into())?;
        if number <= self.forgotten_departure.number {
            return None;
        }
        let index = self.departures.partition_point(|burst| burst.number < number);
        let burst = self.departures[index];
        let previous =
            index.checked_sub(1).map_or(self.forgotten_departure, |index| self.departures[index]);
        // The packets of a burst are about equally long.
        let packet_bytes = (burst.bytes - previous.bytes) / (burst.number - previous.number);
        let bytes = burst.bytes - packet_bytes * (burst.number - number);
        let unsent_share = (burst.number - number) as f64 / (burst.number - previous.number) as f64;
        let busy_time = burst
            .busy_time
            .saturating_sub((burst.busy_time - previous.busy_time).mul_f64(unsent_share));
        Some(Departure { number, time: burst.time, bytes, busy_time })
    }
}
