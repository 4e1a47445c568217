//! Where a download's symbols are kept, and the records of what it holds.

use bytes::Bytes;

use crate::fec::{Block, Oti};
use crate::wire::fdt::Part;
use crate::wire::{Esi, PartIndex, Sbn};

/// A block never holds more than K and this many symbols.
pub(crate) const SPARE_SYMBOLS: u32 = 64;

/// One object of a download, and so where its symbols are kept.
///
/// Source symbols go to their place in the data file. All others go to the object's spool, a
/// sparse file with a region for each block, where each is its 32-bit ESI and then T bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) part: Part,
    pub(crate) oti: Oti,
}

impl Layout {
    /// Where the object ends in the file.
    pub(crate) fn end(&self) -> u64 {
        self.part.offset.saturating_add(self.length())
    }

    /// How many of the file's bytes the object stands for.
    pub(crate) fn length(&self) -> u64 {
        self.part.length(self.oti.transfer_length())
    }

    /// Whether the object is collected at the start of its place in the file, and then has to be
    /// expanded there.
    pub(crate) fn is_compressed(&self) -> bool {
        self.length() > self.oti.transfer_length()
    }

    /// How many of the block's places a parked symbol fits in. An object's last may be too short.
    pub(crate) fn parking_places(&self, block: Block) -> u32 {
        (block.length / self.oti.symbol_size() as u64) as u32
    }

    /// The bytes that one symbol takes in the spool.
    pub(crate) fn spool_stride(&self) -> usize {
        size_of::<u32>() + self.oti.symbol_size()
    }

    /// Where the spool has the symbol that came as number `index` of this block.
    pub(crate) fn spool_offset(&self, sbn: Sbn, block: Block, index: u32) -> u64 {
        let earlier_source_symbols = block.offset / self.oti.symbol_size() as u64;
        let earlier_spare_symbols = u64::from(sbn.0) * u64::from(SPARE_SYMBOLS);
        let slot = earlier_source_symbols + earlier_spare_symbols + u64::from(index);
        slot * self.spool_stride() as u64
    }
}

/// Names one block of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct BlockInFile {
    pub(crate) part: PartIndex,
    pub(crate) sbn: Sbn,
}

/// Symbols of one block with consecutive ESIs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SymbolSpan {
    pub(crate) block: BlockInFile,
    pub(crate) first: Esi,
    pub(crate) count: u32,
    /// Whether they follow the block's others in the spool.
    pub(crate) spooled: bool,
}

impl SymbolSpan {
    pub(crate) fn is_followed_by(&self, next: &Self) -> bool {
        self.block == next.block
            && self.spooled == next.spooled
            && self.first.plus(self.count) == next.first
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    Object(Layout),
    Symbols(SymbolSpan),
    /// The block is complete in the data file.
    Decoded(BlockInFile),
    /// The block starts again with nothing.
    Reset(BlockInFile),
    /// The compressed part has its plain bytes in the data file.
    Expanded(Part),
    /// The compressed part could not be expanded, and all its blocks start again.
    PartReset(PartIndex),
}

/// A symbol that is to be kept.
#[derive(Debug)]
pub(crate) struct IncomingSymbol {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    pub(crate) block: Block,
    pub(crate) esi: Esi,
    /// Its place among the block's spooled symbols. Without one it goes to the data.
    pub(crate) spool_index: Option<u32>,
    pub(crate) bytes: Bytes,
    /// Whether the data has this source symbol already, from a basis file.
    pub(crate) is_in_place: bool,
}

impl IncomingSymbol {
    pub(crate) fn block_in_file(&self) -> BlockInFile {
        BlockInFile { part: self.layout.part.index, sbn: self.sbn }
    }

    /// Where the symbol goes in the spool, or else in the data.
    pub(crate) fn offset(&self) -> u64 {
        match self.spool_index {
            Some(index) => self.layout.spool_offset(self.sbn, self.block, index),
            None => self.layout.part.offset + self.block.offset + self.offset_in_block(),
        }
    }

    pub(crate) fn offset_in_block(&self) -> u64 {
        u64::from(self.esi.0) * self.layout.oti.symbol_size() as u64
    }
}

#[derive(Debug, Clone)]
pub(crate) struct DecodeRequest {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    /// For each source symbol, whether it is in the data file.
    pub(crate) in_place: Vec<bool>,
    /// How many of the block's symbols are in the spool.
    pub(crate) spooled: u32,
}

impl DecodeRequest {
    pub(crate) fn block_in_file(&self) -> BlockInFile {
        BlockInFile { part: self.layout.part.index, sbn: self.sbn }
    }

    /// The length of the block, which is about the memory that decoding it takes.
    pub(crate) fn block_bytes(&self) -> u64 {
        self.layout.oti.block(self.sbn.0).map_or(0, |block| block.length)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoded {
    /// The block is in the data file.
    Complete,
    NeedsMore,
    /// What is stored is damaged, or was picked to be costly. The block had better start again.
    Hopeless,
}

/// One symbol from a packet, which is known to fit its object.
pub(crate) struct Symbol {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    pub(crate) block: Block,
    pub(crate) esi: Esi,
    pub(crate) bytes: Bytes,
}

impl Symbol {
    pub(crate) fn is_repair(&self) -> bool {
        self.esi.0 >= self.block.symbols
    }
}
