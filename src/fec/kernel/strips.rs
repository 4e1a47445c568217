//! The division of every symbol into strips.
//!
//! The bytes of a symbol never mix, so a whole solve can be done on one strip of every symbol, and
//! then on the next. That keeps its working set in cache.

use std::ops::Range;

use crate::fec::memory::line::LINE;

/// Strips of nearly equal width that cover a symbol.
#[derive(Clone, Copy)]
pub(in crate::fec) struct Strips {
    symbol_size: usize,
    lines: usize,
    count: usize,
}

pub(in crate::fec) struct Strip {
    pub(super) lines: usize,
    /// The strip's place in a symbol.
    pub(in crate::fec) bytes: Range<usize>,
}

impl Strips {
    /// Makes the fewest strips of at most `max_lines` each.
    #[inline]
    pub(super) fn new(symbol_size: usize, max_lines: usize) -> Self {
        let lines = symbol_size.div_ceil(LINE);
        Self { symbol_size, lines, count: lines.div_ceil(max_lines) }
    }

    /// The lines in a symbol, of which the last may not be full.
    pub(in crate::fec) fn symbol_lines(&self) -> usize {
        self.lines
    }

    /// The bytes in a slab that holds the widest strip of so many slots.
    pub(in crate::fec) fn slab_size(&self, slots: usize) -> usize {
        slots * self.lines.div_ceil(self.count) * LINE
    }

    #[inline]
    pub(in crate::fec) fn iter(self) -> impl Iterator<Item = Strip> {
        let narrow_lines = self.lines / self.count;
        // The first few strips each take one of the lines that are left over.
        let wide_strips = self.lines % self.count;
        (0..self.count).map(move |index| {
            let first = index * narrow_lines + index.min(wide_strips);
            let lines = narrow_lines + usize::from(index < wide_strips);
            let end = ((first + lines) * LINE).min(self.symbol_size);
            Strip { lines, bytes: first * LINE..end }
        })
    }
}
