//! The symbols that have come and are not yet written.

use std::collections::VecDeque;

use super::block_id::BlockId;
use super::open_downloads::OpenDownloads;
use crate::proto::receiver::IncomingSymbol;
use crate::sink::PendingWrite;

/// How many blocks may be gathering symbols for a write at once.
///
/// Our sender interleaves 16 blocks. With fewer slots than that, every packet would evict a span
/// and be written alone. The rest are for a second sender.
const MAX_PENDING_WRITES: usize = 24;

/// A symbol that waits keeps alive all of the buffer that it arrived in. So everything is written
/// whenever this many bytes have arrived, which bounds that memory.
const MAX_ARRIVED_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct WriteBuffer {
    /// There is one for each of the blocks that were last heard, and the oldest is first.
    slots: VecDeque<Slot>,
    arrived_bytes: usize,
}

struct Slot {
    id: BlockId,
    write: PendingWrite,
}

impl Slot {
    fn flush(&mut self, open: &mut OpenDownloads) {
        if self.write.span().is_some() {
            open.with(self.id.attempt, |sink, key| sink.write(key, &self.write));
            self.write.clear();
        }
    }
}

impl WriteBuffer {
    pub(super) fn add(&mut self, id: BlockId, symbol: &IncomingSymbol, open: &mut OpenDownloads) {
        let index = match self.slots.iter().rposition(|slot| slot.id == id) {
            Some(index) => index,
            None => self.add_slot(id, open),
        };
        let slot = &mut self.slots[index];
        if !slot.write.extend(symbol) {
            slot.flush(open);
            slot.write.extend(symbol);
        }
    }

    /// Returns the index of the new slot. If the oldest has to go, its allocation is used again.
    fn add_slot(&mut self, id: BlockId, open: &mut OpenDownloads) -> usize {
        let mut write = PendingWrite::default();
        if self.slots.len() == MAX_PENDING_WRITES
            && let Some(mut oldest) = self.slots.pop_front()
        {
            oldest.flush(open);
            write = oldest.write;
        }
        self.slots.push_back(Slot { id, write });
        self.slots.len() - 1
    }

    /// Writes the symbols of the blocks that are picked.
    pub(super) fn flush(&mut self, open: &mut OpenDownloads, picks: impl Fn(BlockId) -> bool) {
        for slot in self.slots.iter_mut().filter(|slot| picks(slot.id)) {
            slot.flush(open);
        }
    }

    pub(super) fn count_arrival(&mut self, bytes: usize, open: &mut OpenDownloads) {
        self.arrived_bytes += bytes;
        if self.arrived_bytes > MAX_ARRIVED_BYTES {
            self.arrived_bytes = 0;
            self.flush(open, |_| true);
        }
    }
}
