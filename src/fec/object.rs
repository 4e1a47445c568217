//! Encoding and decoding of objects in memory: blocks, sub-blocks and symbol groups.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::decoder::BlockDecoder;
use super::encoder::BlockEncoder;
use super::error::{Error, not_whole_symbols};
use super::oti::{Block, Oti};
use super::scheme::PayloadId;

/// Makes any symbol of any block of an object. The [module](super) has an example.
#[derive(Debug)]
pub struct ObjectEncoder {
    oti: Oti,
    blocks: Vec<BlockEncoder>,
}

impl ObjectEncoder {
    /// Encodes `object`, which must be as long as `oti` says.
    pub fn new(oti: Oti, object: &[u8]) -> Result<Self, Error> {
        if object.len() as u64 != oti.transfer_length() {
            return Err(Error::Length {
                expected: oti.transfer_length(),
                actual: object.len() as u64,
            });
        }
        let blocks = (0..oti.blocks()).map(|sbn| encode_block(oti, oti.block(sbn)?, object));
        Ok(Self { oti, blocks: blocks.collect::<Result<_, _>>()? })
    }

    /// Fills `out`, which must hold a whole number of symbols, with those from `id` on.
    pub fn symbol(&self, id: PayloadId, out: &mut [u8]) -> Result<(), Error> {
        let block = self.blocks.get(id.sbn as usize).ok_or(Error::UnknownBlock(id.sbn))?;
        let size = self.oti.symbol_size();
        if out.is_empty() || !out.len().is_multiple_of(size) {
            return Err(not_whole_symbols(out.len(), size));
        }
        for (n, symbol) in out.chunks_mut(size).enumerate() {
            block.symbol(id.esi.saturating_add(n as u32), symbol)?;
        }
        Ok(())
    }
}

fn encode_block(oti: Oti, block: Block, object: &[u8]) -> Result<BlockEncoder, Error> {
    let bytes = &object[block.offset as usize..][..block.length as usize];
    if oti.sub_blocks() == 1 {
        return BlockEncoder::new(oti.scheme(), bytes, oti.symbol_size());
    }
    // All sub-blocks obey the same equations, so they are coded side by side.
    let mut symbols = vec![0; block.symbols as usize * oti.symbol_size()];
    oti.for_each_piece(block, |from, to, length| {
        symbols[to..to + length].copy_from_slice(&bytes[from..from + length]);
    });
    BlockEncoder::new(oti.scheme(), &symbols, oti.symbol_size())
}

/// Collects an object's symbols in any order, and decodes each block as soon as it can.
///
/// A block takes its memory when its first symbol comes. Check [`Oti::transfer_length`] before
/// you make a decoder for an OTI from a stranger.
#[derive(Debug)]
pub struct ObjectDecoder {
    oti: Oti,
    blocks: BTreeMap<u32, BlockDecoder>,
    /// The SBNs of the blocks that are decoded.
    decoded: BTreeSet<u32>,
}

impl ObjectDecoder {
    /// A decoder that holds no symbols yet.
    pub fn new(oti: Oti) -> Self {
        Self { oti, blocks: BTreeMap::new(), decoded: BTreeSet::new() }
    }

    /// Adds a packet's payload: one symbol, or several with consecutive ESIs. A last source symbol
    /// may come without its padding. Returns whether that block is now decoded.
    ///
    /// After [`Error::OutOfMemory`], the next push to that block tries again.
    pub fn push(&mut self, id: PayloadId, payload: &[u8]) -> Result<bool, Error> {
        let (block, symbols) = self.oti.split_payload(id, payload)?;
        if self.decoded.contains(&id.sbn) {
            return Ok(true);
        }
        let decoder = match self.blocks.entry(id.sbn) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(self.oti.block_decoder(block)?),
        };
        for (esi, symbol) in symbols {
            decoder.push(esi, symbol)?;
        }
        match decoder.decode() {
            Ok(_) => {
                self.decoded.insert(id.sbn);
                Ok(true)
            }
            Err(Error::NeedMoreSymbols | Error::TooCostly) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Whether every block is decoded.
    pub fn is_complete(&self) -> bool {
        self.decoded.len() == self.oti.blocks() as usize
    }

    /// The object, or [`Error::NeedMoreSymbols`], after which more can be pushed.
    pub fn finish(&mut self) -> Result<Vec<u8>, Error> {
        if !self.is_complete() {
            return Err(Error::NeedMoreSymbols);
        }
        let mut object = vec![0; self.oti.transfer_length() as usize];
        for (&sbn, decoder) in &mut self.blocks {
            let block = self.oti.block(sbn)?;
            self.oti.reassemble(block, decoder.decode()?, &mut object[block.offset as usize..]);
        }
        Ok(object)
    }
}
