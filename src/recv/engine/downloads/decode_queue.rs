//! The blocks that wait to be decoded, and the memory of those that are being or have been.

use std::collections::BTreeMap;

use super::block_id::BlockId;
use crate::proto::receiver::{AttemptId, DecodeRequest};
use crate::sink::FreshBlock;

/// The blocks that are in memory at once fit in this, unless there is only one.
const MAX_BLOCK_BYTES: u64 = 72 << 20;
/// Decoding runs so many blocks ahead of hashing, which can then take them from memory.
const LEAD_BLOCKS: u64 = 3;

pub(super) struct DecodeQueue {
    /// Blocks are decoded in the order of their bytes, so that hashing can follow close behind.
    waiting: BTreeMap<BlockId, DecodeRequest>,
    /// These blocks are decoded, and soon to be hashed.
    fresh: BTreeMap<Position, FreshBlock>,
    /// This is the memory of the fresh blocks, and of those that workers have.
    block_bytes: u64,
    decoders: u64,
}

/// Where in which download a block starts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub(super) attempt: AttemptId,
    pub(super) offset: u64,
}

impl DecodeQueue {
    pub(super) fn new(decoders: usize) -> Self {
        Self {
            waiting: BTreeMap::new(),
            fresh: BTreeMap::new(),
            block_bytes: 0,
            decoders: decoders as u64,
        }
    }

    pub(super) fn push(&mut self, attempt: AttemptId, request: DecodeRequest) {
        self.waiting.insert(BlockId { attempt, block: request.block_in_file() }, request);
    }

    /// Lets a decode that is still waiting use the symbol that was just spooled. With a few to
    /// spare it is faster, and all but sure to succeed.
    pub(super) fn add_spare(&mut self, id: BlockId, spool_index: u32) {
        if let Some(request) = self.waiting.get_mut(&id) {
            request.spooled = spool_index + 1;
        }
    }

    /// Whether the next block has to wait for memory.
    pub(super) fn lacks_memory(&self) -> bool {
        let Some((_, next)) = self.waiting.first_key_value() else { return false };
        let bytes = next.block_bytes();
        self.block_bytes > 0 && self.block_bytes + bytes > self.budget(bytes)
    }

    /// Whether another task may hold so many bytes.
    pub(super) fn has_memory_for(&self, bytes: u64) -> bool {
        self.block_bytes + bytes <= MAX_BLOCK_BYTES
    }

    /// Takes the next block, if there is memory for it.
    pub(super) fn pop(&mut self) -> Option<(BlockId, DecodeRequest)> {
        if self.lacks_memory() { None } else { self.waiting.pop_first() }
    }

    /// Counts memory that a task holds, until it is released.
    pub(super) fn reserve(&mut self, bytes: u64) {
        self.block_bytes += bytes;
    }

    pub(super) fn release(&mut self, bytes: u64) {
        self.block_bytes -= bytes;
    }

    /// Keeps a decoded block if hashing will soon reach it, with the file final up to `final_end`.
    pub(super) fn keep_fresh(&mut self, attempt: AttemptId, block: FreshBlock, final_end: u64) {
        if block.offset() >= final_end + self.budget(block.length()) {
            return;
        }
        self.block_bytes += block.length();
        let position = Position { attempt, offset: block.offset() };
        if let Some(replaced) = self.fresh.insert(position, block) {
            self.block_bytes -= replaced.length();
        }
    }

    /// Takes the attempt's first fresh blocks that start before `end`, up to `limit` of them.
    pub(super) fn take_fresh(
        &mut self,
        attempt: AttemptId,
        end: u64,
        limit: usize,
    ) -> Vec<FreshBlock> {
        let range = Position { attempt, offset: 0 }..Position { attempt, offset: end };
        let taken = self.fresh.extract_if(range, |_, _| true).take(limit);
        let blocks: Vec<FreshBlock> = taken.map(|(_, block)| block).collect();
        self.block_bytes -= blocks.iter().map(FreshBlock::length).sum::<u64>();
        blocks
    }

    /// Drops the fresh blocks that are picked. They will be hashed from the data, if at all.
    pub(super) fn drop_fresh(&mut self, picks: impl Fn(Position) -> bool) {
        let picked = self.fresh.extract_if(.., |&position, _| picks(position));
        self.block_bytes -= picked.map(|(_, block)| block.length()).sum::<u64>();
    }

    /// The memory to spend while blocks are of this length.
    fn budget(&self, block_length: u64) -> u64 {
        MAX_BLOCK_BYTES.min((self.decoders + LEAD_BLOCKS) * block_length)
    }
}
