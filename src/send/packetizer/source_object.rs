//! One object's bytes, from which its symbols are read and encoded.

use crate::fec::{Block, BlockEncoder, Oti, Scheme};
use crate::proto::sender::{SourceObject, Span, Unreadable};
use crate::wire::Sbn;

/// An encoder holds the block's intermediate symbols. There are at most a twelfth more of them than
/// source symbols, plus a few, and each is padded to whole cache lines.
const SOURCE_PER_EXTRA_SYMBOL: u32 = 12;
const FEW_EXTRA_SYMBOLS: u64 = 32;
const CACHE_LINE: usize = 64;

impl SourceObject {
    pub(super) fn block(&self, sbn: Sbn) -> Block {
        self.oti.block(sbn.0).expect("the schedule names only blocks that exist")
    }

    /// Fills `out` with a span of source symbols, and returns the length to send.
    pub(super) fn read_symbols(&self, span: Span, out: &mut [u8]) -> Result<usize, Unreadable> {
        let block = self.block(span.block.sbn);
        let start = u64::from(span.first.0) * self.oti.symbol_size() as u64;
        let length = (block.length - start).min(out.len() as u64) as usize;
        self.content.read_at(self.offset + block.offset + start, &mut out[..length])?;
        out[length..].fill(0);
        // Some receivers need No-Code's last symbol without its padding, and the codes' with it.
        Ok(if self.oti.scheme() == Scheme::NoCode { length } else { out.len() })
    }

    /// Reads a block into `buffer`, which is kept for the next, and encodes it.
    pub(super) fn encode(
        &self,
        sbn: Sbn,
        buffer: &mut Vec<u8>,
    ) -> Result<BlockEncoder, Unreadable> {
        let block = self.block(sbn);
        let length = block.length as usize;
        if buffer.len() < length {
            // The old buffer is freed first, so that both are never in memory at once.
            *buffer = Vec::new();
            *buffer = vec![0; length];
        }
        let bytes = &mut buffer[..length];
        self.content.read_at(self.offset + block.offset, bytes)?;
        BlockEncoder::new(self.oti.scheme(), bytes, self.oti.symbol_size()).map_err(|error| {
            self.content.give_up(error.to_string());
            Unreadable::ForGood
        })
    }
}

/// The memory that the encoder of a block with `k` source symbols takes.
pub(super) fn encoder_bytes(oti: &Oti, k: u32) -> u64 {
    let symbols = u64::from(k + k / SOURCE_PER_EXTRA_SYMBOL) + FEW_EXTRA_SYMBOLS;
    symbols * oti.symbol_size().next_multiple_of(CACHE_LINE) as u64
}

/// The memory that the encoders of all of an object's blocks would take.
pub(super) fn total_encoder_bytes(oti: &Oti) -> u64 {
    let per_block = oti.block(0).map_or(0, |block| encoder_bytes(oti, block.symbols));
    per_block * u64::from(oti.blocks())
}
