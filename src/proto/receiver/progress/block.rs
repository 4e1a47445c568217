//! Which symbols of one unfinished block have come, and when they are worth decoding.

use super::sparse_set::SparseSet;
use crate::fec::Scheme;
use crate::proto::receiver::layout::SPARE_SYMBOLS;
use crate::wire::Esi;

/// While a decode runs, this many more symbols are kept in case it fails. With them a second try
/// is sure to succeed, except under Raptor, which keeps all that fit.
const RETRY_SYMBOLS: u32 = 16;
/// A symbol that is further behind than this has not been overtaken, but starts a new sequence.
const MAX_REORDERING: u32 = 1024;
/// This is the memory of the struct and of its place in a map.
const OWN_BYTES: usize = 160;

#[derive(Debug)]
pub(crate) struct BlockProgress {
    /// K.
    source_symbols: u32,
    /// The source symbols that lie in their places in the data file.
    in_file: SparseSet,
    in_file_count: u32,
    in_spool: SparseSet,
    in_spool_count: u32,
    /// So many of the spooled symbols have been counted off against places, down to this one.
    parked_count: u32,
    lowest_parked: u32,
    /// How many symbols the last decode had.
    tried: u32,
    is_decoding: bool,
    /// The ESI that comes next if nothing is lost.
    expected: Option<Esi>,
    /// How many ESIs lie in the gaps before that one.
    in_gaps: u32,
    /// No symbol from this ESI on has come.
    fresh: Esi,
}

/// Where a symbol is to be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    File,
    Spool,
}

/// Why a symbol is not kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unwanted {
    Duplicate,
    /// The block has enough without it, or there is no memory to track it.
    Surplus,
}

/// How a symbol stands to those of its block that came before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    Next,
    /// So many ESIs lie between the highest so far and this one. They are lost, or late.
    AfterGap(u32),
    /// It fills such a gap.
    Late,
}

/// A symbol that is kept.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Kept {
    /// Its place among the block's spooled symbols, unless it goes to the data file.
    pub(crate) spool_index: Option<u32>,
    pub(crate) order: Order,
    /// Whether the block now has at least K symbols.
    pub(crate) has_enough: bool,
}

impl BlockProgress {
    pub(crate) fn new(source_symbols: u32) -> Self {
        Self {
            source_symbols,
            in_file: SparseSet::default(),
            in_file_count: 0,
            in_spool: SparseSet::default(),
            in_spool_count: 0,
            parked_count: 0,
            lowest_parked: source_symbols,
            tried: 0,
            is_decoding: false,
            expected: None,
            in_gaps: 0,
            fresh: Esi(0),
        }
    }

    pub(crate) fn insert(
        &mut self,
        esi: Esi,
        place: Place,
        scheme: Scheme,
    ) -> Result<Kept, Unwanted> {
        let order = self.note_order(esi);
        // The ESIs of `--repair-only` senders do not raise `fresh`, or a report would ask the main sender
        // for those too.
        if esi < Esi::first_of_repair_only(scheme) {
            self.fresh = self.fresh.max(esi.plus(1));
        }
        if self.has(esi) {
            return Err(Unwanted::Duplicate);
        }
        let spool_index = match place {
            Place::File => {
                self.in_file.insert(esi.0);
                self.in_file_count += 1;
                None
            }
            Place::Spool if self.is_full(scheme) || self.in_spool.is_costly(esi.0) => {
                return Err(Unwanted::Surplus);
            }
            Place::Spool => {
                self.in_spool.insert(esi.0);
                self.in_spool_count += 1;
                Some(self.in_spool_count - 1)
            }
        };
        Ok(Kept { spool_index, order, has_enough: self.count() >= self.source_symbols })
    }

    fn note_order(&mut self, esi: Esi) -> Order {
        let expected = self.expected.unwrap_or(esi);
        if (1..=MAX_REORDERING).contains(&expected.0.saturating_sub(esi.0)) {
            let fills_gap = self.in_gaps > 0 && !self.has(esi);
            self.in_gaps -= u32::from(fills_gap);
            return if fills_gap { Order::Late } else { Order::Next };
        }
        self.expected = Some(esi.plus(1));
        // A jump by a whole block is another sender, or a restart, and not loss. Nor is one to
        // the end of what is here already.
        let gap = esi.0.saturating_sub(expected.0);
        if !(1..self.source_symbols).contains(&gap) || self.has(Esi(esi.0 - 1)) {
            return Order::Next;
        }
        self.in_gaps = self.in_gaps.saturating_add(gap);
        Order::AfterGap(gap)
    }

    fn has(&self, esi: Esi) -> bool {
        self.in_file.contains(esi.0) || self.in_spool.contains(esi.0)
    }

    /// Whether a spooled symbol may lie in this source symbol's place, so that it must be spooled too.
    ///
    /// A sink may park the spooled symbols in the free ones of the block's first `places` places,
    /// from the last backwards. The rule is kept for every sink, since it costs the others little:
    /// only a source symbol that comes after repair can be turned away.
    pub(crate) fn is_place_taken(&mut self, esi: Esi, places: u32) -> bool {
        self.lowest_parked = self.lowest_parked.min(places);
        while self.parked_count < self.in_spool_count && self.lowest_parked > 0 {
            self.lowest_parked -= 1;
            if !self.in_file.contains(self.lowest_parked) {
                self.parked_count += 1;
            }
        }
        (self.lowest_parked..places).contains(&esi.0)
    }

    fn is_full(&self, scheme: Scheme) -> bool {
        let is_sure = self.is_decoding
            && scheme != Scheme::Raptor
            && self.count() >= self.tried + RETRY_SYMBOLS;
        is_sure || self.count() >= self.source_symbols + SPARE_SYMBOLS
    }

    /// After the journal has been read, the next symbol's distance from the last one is no loss.
    pub(crate) fn forget_position(&mut self) {
        self.expected = None;
    }

    /// Symbols from a basis file may be any source symbols, and a report must not tell which.
    pub(crate) fn note_match(&mut self) {
        self.forget_position();
        self.fresh = self.fresh.max(Esi(self.source_symbols));
    }

    pub(crate) fn count(&self) -> u32 {
        self.in_file_count + self.in_spool_count
    }

    pub(crate) fn fresh(&self) -> Esi {
        self.fresh
    }

    /// How many more symbols it takes until a decode could succeed.
    pub(crate) fn symbols_needed(&self) -> u32 {
        if self.is_decoding {
            return 0;
        }
        self.source_symbols.max(self.tried + 1).saturating_sub(self.count())
    }

    pub(crate) fn spooled(&self) -> u32 {
        self.in_spool_count
    }

    /// For each source symbol, whether it is in the data file.
    pub(crate) fn in_place(&self) -> Vec<bool> {
        (0..self.source_symbols).map(|esi| self.in_file.contains(esi)).collect()
    }

    /// Whether the block is complete with no decode.
    pub(crate) fn has_all_source_symbols(&self) -> bool {
        !self.is_decoding && self.in_file_count == self.source_symbols
    }

    pub(crate) fn is_decoding(&self) -> bool {
        self.is_decoding
    }

    /// Whether a decode could succeed now, where any earlier one has failed.
    pub(crate) fn is_worth_decoding(&self) -> bool {
        !self.is_decoding && self.count() >= self.source_symbols && self.count() > self.tried
    }

    pub(crate) fn start_decode(&mut self) {
        self.tried = self.count();
        self.is_decoding = true;
    }

    pub(crate) fn end_decode(&mut self) {
        self.is_decoding = false;
    }

    /// Whether the last decode had all the symbols that the block can hold.
    pub(crate) fn has_tried_everything(&self) -> bool {
        self.tried >= self.source_symbols + SPARE_SYMBOLS
    }

    /// The memory that this takes. What its sets are expected to grow to counts from the start, so
    /// that no more blocks begin than there is memory to finish.
    pub(crate) fn bytes(&self) -> usize {
        let expected = 2 * SparseSet::bytes_for(self.source_symbols);
        OWN_BYTES + expected.max(self.in_file.bytes() + self.in_spool.bytes())
    }
}
