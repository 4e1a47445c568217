//! Where a decoder keeps its symbols.
//!
//! A source symbol has the row of its ESI, and a repair symbol borrows a vacant one, so a block is
//! decoded in place.

use std::collections::HashSet;

use crate::fec::error::Error;
use crate::fec::memory::buffer::Buffer;

/// The occupant of a row that holds no symbol.
const VACANT: u32 = u32::MAX;
/// Rows that are full grow by a quarter and this many, so that small blocks also grow seldom.
const MIN_GROWTH: usize = 16;

#[derive(Clone)]
pub(in crate::fec) struct Rows {
    k: usize,
    symbol_size: usize,
    /// Each row is one symbol long.
    bytes: Buffer,
    /// The symbols, in the order in which they came.
    held: Vec<Held>,
    /// For each row, the index of its symbol in `held`.
    occupants: Vec<u32>,
    /// No row from here up to K is vacant.
    vacant_below: usize,
    repair_esis: HashSet<u32>,
}

/// A symbol, and the row that holds it.
#[derive(Clone, Copy)]
pub(in crate::fec) struct Held {
    pub(in crate::fec) esi: u32,
    pub(in crate::fec) row: u32,
}

impl Rows {
    /// Makes room for K and `spare` more symbols to begin with.
    pub(in crate::fec) fn new(k: usize, spare: usize, symbol_size: usize) -> Result<Self, Error> {
        Ok(Self {
            k,
            symbol_size,
            bytes: Buffer::for_rows(k + spare, symbol_size)?,
            held: Vec::with_capacity(k + spare),
            occupants: vec![VACANT; k],
            vacant_below: k,
            // This is room for the repair of a typical loss.
            repair_esis: HashSet::with_capacity(k / 8),
        })
    }

    #[inline]
    pub(in crate::fec) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub(in crate::fec) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    pub(in crate::fec) fn into_bytes(self) -> Buffer {
        self.bytes
    }

    /// The symbols, in the order in which they came.
    #[inline]
    pub(in crate::fec) fn held(&self) -> &[Held] {
        &self.held
    }

    /// Gives the source symbols that are `present` their rows.
    #[cfg(feature = "delivery")]
    pub(in crate::fec) fn start_with(&mut self, present: &[bool]) {
        assert!(self.held.is_empty(), "it comes before any other symbol");
        for (esi, _) in (0..).zip(present).filter(|(_, is_present)| **is_present) {
            self.occupants[esi as usize] = self.held.len() as u32;
            self.held.push(Held { esi, row: esi });
        }
    }

    pub(in crate::fec) fn has(&self, esi: u32) -> bool {
        match self.occupants[..self.k].get(esi as usize) {
            Some(&index) => self.held.get(index as usize).is_some_and(|held| held.esi == esi),
            None => self.repair_esis.contains(&esi),
        }
    }

    /// Lists the source symbols that are not held.
    pub(in crate::fec) fn missing_esis(&self) -> Vec<u32> {
        let is_source = |&index: &u32| {
            self.held.get(index as usize).is_some_and(|held| (held.esi as usize) < self.k)
        };
        let rows = (0..).zip(&self.occupants[..self.k]);
        rows.filter(|(_, index)| !is_source(index)).map(|(esi, _)| esi).collect()
    }

    /// Makes sure that there is a row for one more symbol.
    pub(in crate::fec) fn reserve(&mut self) -> Result<(), Error> {
        if self.held.len() * self.symbol_size == self.bytes.len() {
            let rows = self.held.len() + self.held.len() / 4 + MIN_GROWTH;
            let mut larger = Buffer::for_rows(rows, self.symbol_size)?;
            larger[..self.bytes.len()].copy_from_slice(&self.bytes);
            self.bytes = larger;
        }
        Ok(())
    }

    /// Gives a new symbol its row, which must have been reserved.
    pub(in crate::fec) fn insert(&mut self, esi: u32) -> usize {
        let row = if (esi as usize) < self.k {
            self.evict(esi as usize);
            esi as usize
        } else {
            self.repair_esis.insert(esi);
            self.vacant_row()
        };
        self.occupants[row] = self.held.len() as u32;
        self.held.push(Held { esi, row: row as u32 });
        row
    }

    /// Source symbols tend to come in order, so the highest vacant row is the safest to borrow.
    fn vacant_row(&mut self) -> usize {
        let found = self.occupants[..self.vacant_below].iter().rposition(|&held| held == VACANT);
        self.vacant_below = found.unwrap_or(0);
        if let Some(row) = found {
            return row;
        }
        self.occupants.push(VACANT);
        self.occupants.len() - 1
    }

    /// Moves the repair symbol that has borrowed `row`, if one has.
    fn evict(&mut self, row: usize) {
        let borrower = self.occupants[row];
        if borrower != VACANT {
            let other = self.vacant_row();
            let size = self.symbol_size;
            self.bytes.copy_within(row * size..(row + 1) * size, other * size);
            self.occupants[other] = borrower;
            self.held[borrower as usize].row = other as u32;
        }
    }
}
