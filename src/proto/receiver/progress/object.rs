//! Which blocks of one object are complete, and how far the others have come.

use std::collections::BTreeMap;

use super::block::{BlockProgress, Kept, Place, Unwanted};
use super::sparse_set::SparseSet;
use crate::fec::Block;
use crate::proto::receiver::layout::{
    BlockInFile, DecodeRequest, Decoded, Layout, Record, SymbolSpan,
};
use crate::wire::{Esi, Sbn};

/// This is the memory of the struct, of its place in a map, and of its own map's first node.
const OWN_BYTES: usize = 480;
/// Once all its blocks are complete, only the struct and its place in a map are left.
const FINISHED_BYTES: usize = 160;

#[derive(Debug)]
pub(crate) struct ObjectProgress {
    layout: Layout,
    /// The blocks that have some symbols and are not complete.
    open: BTreeMap<Sbn, Box<BlockProgress>>,
    /// The blocks that are complete. The set is emptied once all of them are.
    complete: SparseSet,
    /// All blocks before this one are complete.
    first_incomplete: Sbn,
    /// The object's bytes that its symbols so far are worth.
    received: u64,
    open_block_bytes: usize,
    expansion: Expansion,
}

/// How far a compressed object has come once its blocks are complete.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Expansion {
    Owed,
    UnderWay,
    /// An object that is not compressed starts so.
    Done,
}

/// Which symbols there is memory to track. Some block must always be able to finish, and so free
/// its own memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Room {
    All,
    OpenBlocks,
    FirstOpenBlock,
    Nothing,
}

/// What an incomplete block needs.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BlockNeed {
    All,
    /// It needs `count` more symbols, and has none from the ESI `fresh` on.
    Symbols {
        count: u32,
        fresh: Esi,
    },
}

/// A journal record cannot follow those before it.
#[derive(Debug)]
pub(crate) struct Inconsistent;

impl ObjectProgress {
    pub(crate) fn new(layout: Layout) -> Self {
        Self {
            layout,
            open: BTreeMap::new(),
            complete: SparseSet::default(),
            first_incomplete: Sbn(0),
            received: 0,
            open_block_bytes: 0,
            expansion: if layout.is_compressed() { Expansion::Owed } else { Expansion::Done },
        }
    }

    pub(crate) fn layout(&self) -> Layout {
        self.layout
    }

    pub(crate) fn received(&self) -> u64 {
        self.received
    }

    /// The file's bytes that its symbols so far are worth.
    pub(crate) fn plain_received(&self) -> u64 {
        if self.layout.is_compressed() {
            // Both lengths of a compressed part fit in 32 bits, so the product cannot overflow.
            self.received * self.layout.length() / self.layout.oti.transfer_length().max(1)
        } else {
            self.received
        }
    }

    /// Returns the layout if the object is to be expanded now, and counts that as under way.
    pub(crate) fn start_expansion(&mut self) -> Option<Layout> {
        if self.expansion != Expansion::Owed || !self.is_finished() {
            return None;
        }
        self.expansion = Expansion::UnderWay;
        Some(self.layout)
    }

    pub(crate) fn mark_expanded(&mut self) -> Result<(), Inconsistent> {
        if !self.is_finished() {
            return Err(Inconsistent);
        }
        self.expansion = Expansion::Done;
        Ok(())
    }

    /// Starts all its blocks again with nothing.
    pub(crate) fn reset(&mut self) {
        *self = Self::new(self.layout);
    }

    /// The memory that this takes, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        if self.is_finished() {
            return FINISHED_BYTES;
        }
        OWN_BYTES + self.open_block_bytes + self.complete.bytes()
    }

    fn is_finished(&self) -> bool {
        self.first_incomplete.0 >= self.layout.oti.blocks()
    }

    fn is_complete(&self, sbn: Sbn) -> bool {
        sbn < self.first_incomplete || self.complete.contains(sbn.0)
    }

    /// Whether the block could use more source symbols now.
    pub(crate) fn takes_symbols(&self, sbn: Sbn) -> bool {
        !self.is_complete(sbn) && !self.open.get(&sbn).is_some_and(|block| block.is_decoding())
    }

    pub(crate) fn note_match(&mut self, sbn: Sbn) {
        if let Some(progress) = self.open.get_mut(&sbn) {
            progress.note_match();
        }
    }

    pub(crate) fn add(
        &mut self,
        sbn: Sbn,
        block: Block,
        esi: Esi,
        room: Room,
    ) -> Result<Kept, Unwanted> {
        let open = self.open.get(&sbn);
        let is_wanted = match room {
            Room::All => open.is_some() || !self.is_complete(sbn),
            Room::OpenBlocks => open.is_some(),
            Room::FirstOpenBlock => self.open.keys().next() == Some(&sbn),
            Room::Nothing => false,
        };
        if !is_wanted {
            return Err(Unwanted::Surplus);
        }
        let place = self.place_for(sbn, block, esi);
        self.insert(sbn, block, esi, place)
    }

    fn place_for(&mut self, sbn: Sbn, block: Block, esi: Esi) -> Place {
        // With sub-blocks, a symbol is not one stretch of the file.
        if esi.0 >= block.symbols || self.layout.oti.sub_blocks() > 1 {
            return Place::Spool;
        }
        let Some(progress) = self.open.get_mut(&sbn) else { return Place::File };
        // A decode writes to the block's part of the file, so nothing else may meanwhile.
        if progress.is_decoding() {
            return Place::Spool;
        }
        if progress.spooled() > 0 && progress.is_place_taken(esi, self.layout.parking_places(block))
        {
            return Place::Spool;
        }
        Place::File
    }

    fn insert(&mut self, sbn: Sbn, block: Block, esi: Esi, place: Place) -> Result<Kept, Unwanted> {
        let progress = self.open.entry(sbn).or_insert_with(|| {
            let progress = BlockProgress::new(block.symbols);
            self.open_block_bytes += progress.bytes();
            Box::new(progress)
        });
        let bytes_before = progress.bytes();
        let worth_before = worth(&self.layout, block, progress);
        let kept = progress.insert(esi, place, self.layout.oti.scheme())?;
        self.open_block_bytes += progress.bytes() - bytes_before;
        self.received += worth(&self.layout, block, progress) - worth_before;
        Ok(kept)
    }

    /// The blocks that have symbols and are not complete.
    pub(crate) fn open_blocks(&self) -> impl Iterator<Item = Sbn> {
        self.open.keys().copied()
    }

    /// The blocks that need symbols, in order.
    pub(crate) fn needs(&self) -> impl Iterator<Item = (Sbn, BlockNeed)> {
        let sbns = self.first_incomplete.0..self.layout.oti.blocks();
        sbns.filter(|&sbn| !self.complete.contains(sbn)).map(Sbn).filter_map(|sbn| {
            let Some(progress) = self.open.get(&sbn) else { return Some((sbn, BlockNeed::All)) };
            let count = progress.symbols_needed();
            (count > 0).then_some((sbn, BlockNeed::Symbols { count, fresh: progress.fresh() }))
        })
    }

    /// Counts the block as complete if it needs no decode, or else returns the decode to start, if
    /// one could succeed now.
    pub(crate) fn try_to_complete(&mut self, sbn: Sbn) -> Option<DecodeRequest> {
        let progress = self.open.get_mut(&sbn)?;
        if progress.has_all_source_symbols() {
            self.mark_complete(sbn);
            return None;
        }
        if !progress.is_worth_decoding() {
            return None;
        }
        progress.start_decode();
        let in_place = progress.in_place();
        Some(DecodeRequest { layout: self.layout, sbn, in_place, spooled: progress.spooled() })
    }

    /// Takes a decode's result, and returns what the journal should know of it.
    pub(crate) fn end_decode(&mut self, sbn: Sbn, result: Decoded) -> Option<Record> {
        let progress = self.open.get_mut(&sbn)?;
        progress.end_decode();
        let block = BlockInFile { part: self.layout.part.index, sbn };
        match result {
            Decoded::Complete => {
                self.mark_complete(sbn);
                Some(Record::Decoded(block))
            }
            Decoded::NeedsMore if !progress.has_tried_everything() => None,
            Decoded::NeedsMore | Decoded::Hopeless => {
                self.forget_symbols(sbn);
                Some(Record::Reset(block))
            }
        }
    }

    /// The block must be one of the object's, and not yet complete.
    pub(crate) fn mark_complete(&mut self, sbn: Sbn) {
        self.forget_symbols(sbn);
        self.complete.insert(sbn.0);
        self.received += self.layout.oti.block(sbn.0).map_or(0, |block| block.length);
        while self.complete.contains(self.first_incomplete.0) {
            self.first_incomplete.0 += 1;
        }
        if self.is_finished() {
            // Even an empty map keeps its first node.
            self.open = BTreeMap::new();
            self.complete = SparseSet::default();
        }
    }

    pub(crate) fn forget_symbols(&mut self, sbn: Sbn) {
        if let Some(progress) = self.open.remove(&sbn)
            && let Ok(block) = self.layout.oti.block(sbn.0)
        {
            self.open_block_bytes -= progress.bytes();
            self.received -= worth(&self.layout, block, &progress);
        }
    }

    /// Where in the file the complete blocks at the object's start end.
    pub(crate) fn final_end(&self) -> u64 {
        if self.expansion != Expansion::Done {
            return self.layout.part.offset;
        }
        match self.layout.oti.block(self.first_incomplete.0) {
            Ok(block) => self.layout.part.offset + block.offset,
            Err(_) => self.layout.end(),
        }
    }

    /// The block that a journal record names, which must exist and be unfinished.
    pub(crate) fn unfinished_block(&self, sbn: Sbn) -> Result<Block, Inconsistent> {
        if self.is_complete(sbn) {
            return Err(Inconsistent);
        }
        self.layout.oti.block(sbn.0).map_err(|_| Inconsistent)
    }

    /// Takes symbols that the journal of an earlier attempt lists.
    pub(crate) fn restore(&mut self, span: SymbolSpan) -> Result<(), Inconsistent> {
        let sbn = span.block.sbn;
        let block = self.unfinished_block(sbn)?;
        let (place, esi_limit) = if span.spooled {
            (Place::Spool, self.layout.oti.scheme().encoding_symbols(block.symbols))
        } else {
            (Place::File, block.symbols)
        };
        let end = span.first.0.checked_add(span.count).filter(|&end| end <= esi_limit);
        let mut esis = span.first.0..end.ok_or(Inconsistent)?;
        let are_all_new = esis.all(|esi| self.insert(sbn, block, Esi(esi), place).is_ok());
        if let Some(progress) = self.open.get_mut(&sbn) {
            progress.forget_position();
            if progress.has_all_source_symbols() {
                self.mark_complete(sbn);
            }
        }
        if are_all_new { Ok(()) } else { Err(Inconsistent) }
    }
}

/// The bytes of the block that its symbols so far stand for.
fn worth(layout: &Layout, block: Block, progress: &BlockProgress) -> u64 {
    (u64::from(progress.count()) * layout.oti.symbol_size() as u64).min(block.length)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fec::{Oti, Scheme};
    use crate::proto::receiver::limits;

    #[test]
    fn a_device_has_memory_for_75_gb_of_blocks_or_for_all_the_segments_allowed() {
        const SYMBOL_SIZE: u16 = 1400;
        const K: u32 = 16_000;
        let length = u64::from(K) * u64::from(SYMBOL_SIZE);
        let oti = Oti::with_block_length(Scheme::RaptorQ, length, SYMBOL_SIZE, K).unwrap();
        let mut progress = ObjectProgress::new(Layout { part: Default::default(), oti });
        progress.add(Sbn(0), oti.block(0).unwrap(), Esi(K), Room::All).unwrap();
        let block_bytes = progress.bytes() - OWN_BYTES;
        let open_blocks = limits::DEVICE_PROGRESS_BYTES / block_bytes;
        assert!(open_blocks as u64 * length >= 75_000_000_000, "{open_blocks}");

        progress.mark_complete(Sbn(0));
        let finished_bytes = progress.bytes() * crate::wire::fdt::MAX_PARTS as usize;
        assert!(finished_bytes + 100 * block_bytes < limits::DEVICE_PROGRESS_BYTES);
        assert!(size_of::<ObjectProgress>() < progress.bytes());
        assert!(progress.add(Sbn(0), oti.block(0).unwrap(), Esi(0), Room::All).is_err());
    }

    #[test]
    fn a_source_symbol_is_spooled_only_if_another_may_be_parked_in_its_place() {
        // The last of the ten symbols is short, so nothing is parked in its place.
        let oti = Oti::with_block_length(Scheme::RaptorQ, 39, 4, 10).unwrap();
        let block = oti.block(0).unwrap();
        let mut progress = ObjectProgress::new(Layout { part: Default::default(), oti });
        let spool_indices = [7, 20, 21, 0, 9, 6, 5, 3]
            .map(|esi| progress.add(Sbn(0), block, Esi(esi), Room::All).unwrap().spool_index);
        assert_eq!(spool_indices, [None, Some(0), Some(1), None, None, Some(2), Some(3), None]);
    }

    #[test]
    fn a_block_needs_no_more_memory_to_finish_than_it_was_charged_to_begin() {
        let oti = Oti::with_block_length(Scheme::RaptorQ, 16_384, 1, 16_384).unwrap();
        let block = oti.block(0).unwrap();
        let mut progress = ObjectProgress::new(Layout { part: Default::default(), oti });
        progress.add(Sbn(0), block, Esi(0), Room::All).unwrap();
        let charged = progress.bytes();
        for esi in (2..2 * 16_384).step_by(2) {
            progress.add(Sbn(0), block, Esi(esi), Room::OpenBlocks).unwrap();
        }
        assert_eq!(progress.bytes(), charged);
        assert_eq!(progress.received(), 16_384);
    }
}
