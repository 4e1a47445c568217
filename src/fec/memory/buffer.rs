//! Working memory that starts on a cache line. Large buffers are on huge pages, and are reused.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut, Range};
use std::sync::{Mutex, MutexGuard, PoisonError};

use memmap2::MmapMut;

use crate::fec::error::Error;
use crate::fec::memory::huge_pages::HUGE_PAGE;
use crate::fec::memory::line::LINE;

/// Below this the allocator is as good as the pool.
const POOLED_FROM: usize = 128 << 10;
/// The pool holds what a few threads free between one block and the next, and no more.
const POOL_BUFFERS: usize = 12;
const POOL_BYTES: usize = 96 << 20;
/// New memory is larger than asked by one part in this many, so that it also fits the next block.
const SLACK_DIVISOR: usize = 32;
/// A pooled buffer is reused if it is too large by less than one part in this many.
const WASTE_DIVISOR: usize = 8;
/// A buffer takes up to this much more than it needs, if that completes its last huge page.
const MAX_SPARE_BYTES: usize = HUGE_PAGE / 4;

/// Freed buffers, oldest first. Blocks come one after another in the same size, and faulting in
/// fresh pages for each can cost as much as coding it.
static POOL: Mutex<Vec<Memory>> = Mutex::new(Vec::new());

pub(in crate::fec) fn clear_pool() {
    pool().clear();
}

fn pool() -> MutexGuard<'static, Vec<Memory>> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bytes that go back to the pool when they are dropped.
pub(in crate::fec) struct Buffer {
    memory: Memory,
    used: Range<usize>,
}

impl Buffer {
    /// A buffer for so many rows. With a 32-bit `usize`, those of a valid block may be too many
    /// bytes to count.
    pub(in crate::fec) fn for_rows(rows: usize, row_length: usize) -> Result<Self, Error> {
        let length = rows.checked_mul(row_length).ok_or(Error::OutOfMemory)?;
        Self::new(length)
    }

    /// A buffer that holds zeros, or what an earlier one held: write before you read.
    pub(in crate::fec) fn new(length: usize) -> Result<Self, Error> {
        #[cfg(test)]
        if shortage::is_simulated() {
            return Err(Error::OutOfMemory);
        }
        let is_huge = length >= HUGE_PAGE;
        let alignment = if is_huge { HUGE_PAGE } else { LINE };
        let spare = if is_huge { spare_bytes(length) } else { 0 };
        let needed = length.checked_add(spare + alignment).ok_or(Error::OutOfMemory)?;
        let memory = if let Some(pooled) = Memory::reuse(needed) {
            pooled
        } else if is_huge && let Some(mapped) = Memory::map(needed) {
            mapped
        } else {
            Memory::allocate(needed)?
        };
        let start = memory.bytes().as_ptr().addr().wrapping_neg() % alignment;
        Ok(Self { memory, used: start..start + length })
    }
}

impl Default for Buffer {
    /// An empty buffer, which takes no memory.
    fn default() -> Self {
        Self { memory: Memory::Heap(Vec::new()), used: 0..0 }
    }
}

impl Clone for Buffer {
    /// `Clone` cannot return an error, so without memory this ends the process, as a `Vec` does.
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.len())
            .unwrap_or_else(|_| handle_alloc_error(Layout::for_value::<[u8]>(self)));
        copy.copy_from_slice(self);
        copy
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if (POOLED_FROM..=POOL_BYTES).contains(&self.memory.bytes().len()) {
            let mut pool = pool();
            pool.push(std::mem::replace(&mut self.memory, Memory::Heap(Vec::new())));
            while pool.len() > POOL_BUFFERS
                || pool.iter().map(|memory| memory.bytes().len()).sum::<usize>() > POOL_BYTES
            {
                pool.remove(0);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory.bytes()[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(heap) => &mut heap[self.used.clone()],
            Memory::Mapped(map) => &mut map[self.used.clone()],
        }
    }
}

enum Memory {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl Memory {
    fn with_slack(length: usize) -> usize {
        length.saturating_add(length / SLACK_DIVISOR)
    }

    fn reuse(length: usize) -> Option<Self> {
        if length < POOLED_FROM {
            return None;
        }
        let mut pool = pool();
        let fits = length..length.saturating_add(length / WASTE_DIVISOR);
        let found = pool.iter().rposition(|memory| fits.contains(&memory.bytes().len()));
        if found.is_none() {
            // The sizes in use have changed, and the old buffers would only add to the peak.
            pool.retain(|memory| memory.bytes().len() > length.saturating_mul(2));
        }
        Some(pool.remove(found?))
    }

    /// Symbols are read in random order, so on small pages most reads would miss the TLB.
    fn map(length: usize) -> Option<Self> {
        let map = MmapMut::map_anon(Self::with_slack(length)).ok()?;
        #[cfg(target_os = "linux")]
        {
            let huge = huge_pages(map.as_ptr().addr(), length - HUGE_PAGE);
            // These are only hints, so a refusal does no harm.
            let _ = map.advise(memmap2::Advice::NoHugePage);
            let _ = map.advise_range(memmap2::Advice::HugePage, huge.start, huge.len());
        }
        Some(Self::Mapped(map))
    }

    fn allocate(length: usize) -> Result<Self, Error> {
        let length = Self::with_slack(length);
        let mut heap = Vec::new();
        heap.try_reserve_exact(length).map_err(|_| Error::OutOfMemory)?;
        heap.resize(length, 0);
        Ok(Self::Heap(heap))
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Heap(heap) => heap,
            Self::Mapped(map) => map,
        }
    }
}

/// The bytes to add to a buffer that nearly fills its last huge page. A block of 4 MB does, and
/// would otherwise have half its bytes on small pages.
fn spare_bytes(length: usize) -> usize {
    let missing = length.wrapping_neg() % HUGE_PAGE;
    if missing <= MAX_SPARE_BYTES { missing } else { 0 }
}

/// The huge pages that a buffer of this length fills, in memory that starts at `address`. Its end
/// stays on small pages, or a buffer could take nearly twice its length.
#[cfg(target_os = "linux")]
fn huge_pages(address: usize, length: usize) -> Range<usize> {
    let start = address.wrapping_neg() % HUGE_PAGE;
    start..start + length / HUGE_PAGE * HUGE_PAGE
}

/// Lets a test run out of memory on its own thread.
#[cfg(test)]
pub(in crate::fec) mod shortage {
    use std::cell::Cell;

    thread_local! {
        static IS_SIMULATED: Cell<bool> = const { Cell::new(false) };
    }

    /// Does `work` while no buffer can be had.
    pub(in crate::fec) fn during<R>(work: impl FnOnce() -> R) -> R {
        IS_SIMULATED.set(true);
        let result = work();
        IS_SIMULATED.set(false);
        result
    }

    pub(in crate::fec) fn is_simulated() -> bool {
        IS_SIMULATED.get()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_a_huge_page_that_is_nearly_full_is_completed() {
        assert_eq!(spare_bytes(4_000_000), 2 * HUGE_PAGE - 4_000_000);
        assert_eq!(spare_bytes(2 * HUGE_PAGE), 0);
        assert_eq!(spare_bytes(3_000_000), 0);
    }

    #[test]
    fn no_huge_page_reaches_beyond_the_buffer() {
        assert_eq!(huge_pages(HUGE_PAGE, 2 * HUGE_PAGE), 0..2 * HUGE_PAGE);
        assert_eq!(huge_pages(HUGE_PAGE - 4096, 3 * HUGE_PAGE - 1), 4096..4096 + 2 * HUGE_PAGE);
    }
}
