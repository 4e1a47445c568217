//! Weaving several blocks' runs together, packet by packet.
//!
//! Runs are long so that disks see few, large reads and writes. Sent as they are, a burst of loss
//! would fall on one block, and the unluckiest block decides when the file is whole. Woven, it
//! takes about as much from each.
//!
//! The FDT's repeats are woven in at random places. At a fixed place, such as the end of a burst,
//! a full queue or a periodic loss could take every one of them and still let the data through.

use std::collections::VecDeque;

use super::Run;
use crate::fec::PayloadId;
use crate::wire::Toi;

/// The runs that are woven together.
pub(crate) const STRANDS: usize = 16;

struct Strand {
    run: Run,
    /// Where its next symbol starts in `symbols`, where they end, and the length of one.
    start: usize,
    end: usize,
    symbol_size: usize,
}

/// What goes in the next packet.
pub(crate) enum Woven<'a> {
    Symbol(Toi, PayloadId, &'a [u8]),
    Packet(Vec<u8>),
}

pub(crate) struct Loom {
    strands: Vec<Strand>,
    symbols: Vec<u8>,
    repeats: VecDeque<Vec<u8>>,
    repeat_bytes: usize,
    rng: fastrand::Rng,
}

impl Loom {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            strands: Vec::new(),
            symbols: Vec::new(),
            repeats: VecDeque::new(),
            repeat_bytes: 0,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// The bytes that it holds.
    pub(crate) fn len(&self) -> usize {
        self.symbol_bytes() + self.repeat_bytes
    }

    /// Adds a finished packet, which will leave somewhere among the symbols.
    pub(crate) fn add_repeat(&mut self, packet: Vec<u8>) {
        self.repeat_bytes += packet.len();
        self.repeats.push_back(packet);
    }

    fn symbol_bytes(&self) -> usize {
        self.strands.last().map_or(0, |strand| strand.end)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.strands.len() == STRANDS
    }

    /// If not, it has to be woven first. Each block's ESIs leave in order.
    pub(crate) fn has_room_for(&self, run: Run) -> bool {
        !self.is_full()
            && !self
                .strands
                .iter()
                .any(|strand| (strand.run.toi, strand.run.sbn) == (run.toi, run.sbn))
    }

    /// `fill` writes the run's symbols and returns their length, which may leave out padding.
    pub(crate) fn add(
        &mut self,
        run: Run,
        symbol_size: usize,
        fill: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<()> {
        let (start, room) = (self.symbol_bytes(), run.count as usize * symbol_size);
        if self.symbols.len() < start + room {
            self.symbols.resize(start + room, 0);
        }
        let length = fill(&mut self.symbols[start..start + room])?;
        self.strands.push(Strand { run, start, end: start + length, symbol_size });
        Some(())
    }

    /// Empties it, taking a symbol from each run in turn.
    pub(crate) fn weave(&mut self, mut send: impl FnMut(Woven<'_>)) {
        let mut symbols_left: usize = self.strands.iter().map(|one| one.run.count as usize).sum();
        while !self.strands.is_empty() {
            self.strands.retain_mut(|Strand { run, start, end, symbol_size }| {
                // These odds make every way to merge the repeats with the symbols equally likely.
                while !self.repeats.is_empty()
                    && self.rng.usize(..symbols_left + self.repeats.len()) < self.repeats.len()
                    && let Some(packet) = self.repeats.pop_front()
                {
                    send(Woven::Packet(packet));
                }
                symbols_left = symbols_left.saturating_sub(1);
                let symbol = &self.symbols[*start..(*start + *symbol_size).min(*end)];
                send(Woven::Symbol(run.toi, PayloadId { sbn: run.sbn, esi: run.esi }, symbol));
                (*start, run.esi) = (*start + symbol.len(), run.esi + 1);
                start < end
            });
        }
        for packet in self.repeats.drain(..) {
            send(Woven::Packet(packet));
        }
        self.repeat_bytes = 0;
    }
}
