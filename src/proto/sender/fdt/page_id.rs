//! The numbers of the FDT's pages.

use crate::wire::fdt::FIRST_INDEX_TOI;

/// A page is numbered by the TOI of the entry that it was started for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageId(pub(super) u32);

impl PageId {
    /// This page is always there, and also carries the offer.
    pub(super) const FIRST: Self = Self(0);

    /// The record's pages have the upper half of the numbers, which no entry's TOI reaches.
    pub(super) fn of_record(serial: u32) -> Self {
        Self(serial | FIRST_INDEX_TOI)
    }

    /// How many pages of the record this is after the one with this serial number.
    pub(super) fn record_pages_after(self, serial: u32) -> Option<usize> {
        (self.0 >= FIRST_INDEX_TOI)
            .then(|| (self.0.wrapping_sub(serial) % FIRST_INDEX_TOI) as usize)
    }
}
