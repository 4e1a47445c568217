//! The spooled symbols of one block, which lie in the places of its missing source symbols.

use std::ops::Range;

use super::esi_list::EsiList;
use crate::sink::download::allowance::{Allowance, Share};
use crate::wire::Esi;

/// The memory that all the parked downloads of a sink share.
#[derive(Clone)]
pub(crate) struct ParkingMemory {
    esis: Allowance,
    spares: Allowance,
}

impl ParkingMemory {
    /// A decode seldom fails for want of spare symbols, and then only waits for more.
    const SPARE_BYTES: usize = 8 << 20;

    /// The ESIs may take `esi_bytes`. A sender that counts upwards needs one for each symbol.
    pub(crate) fn new(esi_bytes: usize) -> Self {
        Self { esis: Allowance::new(esi_bytes), spares: Allowance::new(Self::SPARE_BYTES) }
    }
}

/// What a decode must know of a block's spooled symbols.
#[derive(Clone, Default)]
pub(crate) struct ParkedSymbols {
    /// The first of these lies in the last place that has no source symbol, and so on backwards.
    pub(crate) esis: EsiList,
    pub(crate) spares: Vec<SpareSymbol>,
    /// Whether there was no memory for some of the ESIs, so that the block must start again.
    pub(crate) has_lost_esis: bool,
}

/// A symbol that came when all the places were taken.
#[derive(Clone)]
pub(crate) struct SpareSymbol {
    pub(crate) esi: Esi,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct ParkedBlock {
    missing_source_symbols: u32,
    /// A bit for each place, which is set if its own source symbol lies there.
    in_place: Vec<u64>,
    /// No place from this one on is free.
    free_end: u32,
    symbols: ParkedSymbols,
    esi_memory: Share,
    spare_memory: Share,
}

impl ParkedBlock {
    pub(crate) fn new(source_symbols: u32, places: u32, memory: &ParkingMemory) -> Self {
        Self {
            missing_source_symbols: source_symbols,
            in_place: vec![0; source_symbols.div_ceil(u64::BITS) as usize],
            free_end: places,
            symbols: ParkedSymbols::default(),
            esi_memory: memory.esis.empty_share(),
            spare_memory: memory.spares.empty_share(),
        }
    }

    /// Notes that these source symbols, which are new, lie in their own places.
    pub(crate) fn add_source_symbols(&mut self, esis: Range<u32>) {
        for esi in esis {
            self.in_place[(esi / u64::BITS) as usize] |= 1 << (esi % u64::BITS);
            self.missing_source_symbols = self.missing_source_symbols.saturating_sub(1);
        }
    }

    pub(crate) fn has_all_source_symbols(&self) -> bool {
        self.missing_source_symbols == 0
    }

    /// The places for the next `count` symbols, or for as many as will find one.
    pub(crate) fn next_places(&self, count: u32) -> Vec<u32> {
        let is_free = |place: &u32| {
            self.in_place[(place / u64::BITS) as usize] & (1 << (place % u64::BITS)) == 0
        };
        (0..self.free_end).rev().filter(is_free).take(count as usize).collect()
    }

    /// Notes that the symbols from `first` on lie in the places that `next_places` has given.
    pub(crate) fn add_parked(&mut self, first: Esi, places: &[u32]) {
        for (esi, &place) in (first.0..).zip(places) {
            self.free_end = place;
            if self.symbols.esis.push(Esi(esi), &mut self.esi_memory).is_err() {
                self.symbols.has_lost_esis = true;
            }
        }
    }

    /// Keeps a symbol that has found no place, if there is memory for it.
    pub(crate) fn add_spare(&mut self, esi: Esi, bytes: &[u8], symbol_size: usize) {
        if self.spare_memory.grow(size_of::<SpareSymbol>() + symbol_size) {
            let mut padded = vec![0; symbol_size];
            padded[..bytes.len()].copy_from_slice(bytes);
            self.symbols.spares.push(SpareSymbol { esi, bytes: padded });
        }
    }

    pub(crate) fn symbols(&self) -> &ParkedSymbols {
        &self.symbols
    }
}
