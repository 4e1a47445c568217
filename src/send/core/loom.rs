//! Weaving several blocks' runs together, packet by packet.
//!
//! Runs are long so that disks see few, large reads and writes. Sent as they are, a burst of loss
//! would fall on one block, and the unluckiest block decides when the file is whole. Woven, it
//! takes about as much from each.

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

#[derive(Default)]
pub(crate) struct Loom {
    strands: Vec<Strand>,
    symbols: Vec<u8>,
}

impl Loom {
    /// The bytes that it holds.
    pub(crate) fn len(&self) -> usize {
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
        let (start, room) = (self.len(), run.count as usize * symbol_size);
        if self.symbols.len() < start + room {
            self.symbols.resize(start + room, 0);
        }
        let length = fill(&mut self.symbols[start..start + room])?;
        self.strands.push(Strand { run, start, end: start + length, symbol_size });
        Some(())
    }

    /// Empties it, taking a symbol from each run in turn.
    pub(crate) fn weave(&mut self, mut send: impl FnMut(Toi, PayloadId, &[u8])) {
        while !self.strands.is_empty() {
            self.strands.retain_mut(|Strand { run, start, end, symbol_size }| {
                let symbol = &self.symbols[*start..(*start + *symbol_size).min(*end)];
                send(run.toi, PayloadId { sbn: run.sbn, esi: run.esi }, symbol);
                (*start, run.esi) = (*start + symbol.len(), run.esi + 1);
                start < end
            });
        }
    }
}
