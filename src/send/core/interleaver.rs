//! Interleaving the spans of several blocks, packet by packet.
//!
//! Spans are long so that disks see few, large reads and writes. If they were sent as they are, a
//! burst of loss would fall on one block, and the unluckiest block decides when the file is
//! complete. Interleaved, it takes about as much from each.
//!
//! The FDT's repeats go in at random places. At a fixed place, such as the end of a burst, a full
//! queue or a periodic loss could take every one of them and still let the data through.

use std::collections::VecDeque;
use std::ops::Range;

use super::span::{BlockInSession, Span};
use crate::wire::Esi;

/// This many blocks are interleaved. More would spread a burst of loss more thinly, but a receiver
/// gathers a write for each of them at once.
pub(crate) const INTERLEAVED_BLOCKS: usize = 16;

/// What goes in the next packet.
pub(crate) enum Payload<'a> {
    Symbol {
        block: BlockInSession,
        esi: Esi,
        bytes: &'a [u8],
    },
    /// This packet of the FDT is finished already.
    Fdt(Vec<u8>),
}

pub(crate) struct Interleaver {
    spans: Vec<WaitingSpan>,
    /// The symbols of all the spans lie here, end to end.
    symbols: Vec<u8>,
    fdt_packets: VecDeque<Vec<u8>>,
    fdt_bytes: usize,
    rng: fastrand::Rng,
}

/// What is left of a span.
struct WaitingSpan {
    block: BlockInSession,
    next: Esi,
    bytes: Range<usize>,
    symbol_size: usize,
}

impl Interleaver {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            spans: Vec::new(),
            symbols: Vec::new(),
            fdt_packets: VecDeque::new(),
            fdt_bytes: 0,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// The bytes that it holds.
    pub(crate) fn len(&self) -> usize {
        self.symbol_bytes() + self.fdt_bytes
    }

    fn symbol_bytes(&self) -> usize {
        self.spans.last().map_or(0, |span| span.bytes.end)
    }

    pub(crate) fn has_symbols(&self) -> bool {
        !self.spans.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.spans.len() == INTERLEAVED_BLOCKS
    }

    /// If it has none, it must be drained first. So each block's ESIs leave in order.
    pub(crate) fn has_room_for(&self, span: Span) -> bool {
        !self.is_full() && self.spans.iter().all(|waiting| waiting.block != span.block)
    }

    /// Adds a packet of the FDT, which will leave somewhere among the symbols.
    pub(crate) fn add_fdt_packet(&mut self, packet: Vec<u8>) {
        self.fdt_bytes += packet.len();
        self.fdt_packets.push_back(packet);
    }

    /// `fill` writes the span's symbols and returns their length, which may leave out padding.
    pub(crate) fn add_span<E>(
        &mut self,
        span: Span,
        symbol_size: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<(), E> {
        let start = self.symbol_bytes();
        let end = start + span.count as usize * symbol_size;
        if self.symbols.len() < end {
            self.symbols.resize(end, 0);
        }
        let length = fill(&mut self.symbols[start..end])?;
        let bytes = start..start + length;
        self.spans.push(WaitingSpan { block: span.block, next: span.first, bytes, symbol_size });
        Ok(())
    }

    /// Empties it, taking a symbol from each span in turn.
    pub(crate) fn drain(&mut self, mut send: impl FnMut(Payload<'_>)) {
        let count = |span: &WaitingSpan| span.bytes.len().div_ceil(span.symbol_size);
        let mut symbols_left: usize = self.spans.iter().map(count).sum();
        while !self.spans.is_empty() {
            for span in &mut self.spans {
                // These odds make every way to merge the FDT with the symbols equally likely.
                while !self.fdt_packets.is_empty()
                    && self.rng.usize(..symbols_left + self.fdt_packets.len())
                        < self.fdt_packets.len()
                    && let Some(packet) = self.fdt_packets.pop_front()
                {
                    send(Payload::Fdt(packet));
                }
                let start = span.bytes.start;
                let end = span.bytes.end.min(start + span.symbol_size);
                send(Payload::Symbol {
                    block: span.block,
                    esi: span.next,
                    bytes: &self.symbols[start..end],
                });
                span.bytes.start = end;
                span.next = span.next.plus(1);
                symbols_left -= 1;
            }
            self.spans.retain(|span| !span.bytes.is_empty());
        }
        for packet in self.fdt_packets.drain(..) {
            send(Payload::Fdt(packet));
        }
        self.fdt_bytes = 0;
    }
}
