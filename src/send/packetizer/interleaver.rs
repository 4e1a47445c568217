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

use crate::fec::PayloadId;
use crate::proto::sender::{BlockInSession, INTERLEAVED_BLOCKS, Span};
use crate::wire::Esi;
use crate::wire::packet::Header;

/// What goes in the next packet.
pub(crate) enum Payload<'a> {
    Symbol {
        header: &'a Header,
        id: PayloadId,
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
    header: Header,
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
        header: &Header,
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
        self.spans.push(WaitingSpan {
            block: span.block,
            header: header.clone(),
            next: span.first,
            bytes,
            symbol_size,
        });
        Ok(())
    }

    /// Sends all its symbols, taking one from each span in turn. About `later_bytes` of symbols will
    /// follow in the same batch, and the FDT's packets may wait to go among those.
    pub(crate) fn drain(&mut self, later_bytes: usize, mut send: impl FnMut(Payload<'_>)) {
        let count = |span: &WaitingSpan| span.bytes.len().div_ceil(span.symbol_size);
        let later_symbols = self.spans.first().map_or(0, |span| later_bytes / span.symbol_size);
        let mut symbols_left = later_symbols + self.spans.iter().map(count).sum::<usize>();
        while !self.spans.is_empty() {
            for span in &mut self.spans {
                // These odds make every way to merge the FDT with the symbols equally likely.
                while !self.fdt_packets.is_empty()
                    && self.rng.usize(..symbols_left + self.fdt_packets.len())
                        < self.fdt_packets.len()
                    && let Some(packet) = self.fdt_packets.pop_front()
                {
                    self.fdt_bytes -= packet.len();
                    send(Payload::Fdt(packet));
                }
                let start = span.bytes.start;
                let end = span.bytes.end.min(start + span.symbol_size);
                send(Payload::Symbol {
                    header: &span.header,
                    id: PayloadId { sbn: span.block.sbn.0, esi: span.next.0 },
                    bytes: &self.symbols[start..end],
                });
                span.bytes.start = end;
                span.next = span.next.plus(1);
                symbols_left -= 1;
            }
            self.spans.retain(|span| !span.bytes.is_empty());
        }
        if later_bytes == 0 {
            self.fdt_bytes = 0;
            self.fdt_packets.drain(..).map(Payload::Fdt).for_each(send);
        }
    }
}
