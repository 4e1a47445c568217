//! Encoding and decoding of whole objects in memory: blocks, sub-blocks and symbol groups.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::decoder::BlockDecoder;
use super::encoder::BlockEncoder;
use super::error::Error;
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
        let encode = |sbn| {
            let block = oti.block(sbn)?;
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
        };
        Ok(Self { oti, blocks: (0..oti.blocks()).map(encode).collect::<Result<_, _>>()? })
    }

    /// Fills `out`, which must hold a whole number of symbols, with those from `id` on.
    pub fn symbol(&self, id: PayloadId, out: &mut [u8]) -> Result<(), Error> {
        let block = self.blocks.get(id.sbn as usize).ok_or(Error::UnknownBlock(id.sbn))?;
        let size = self.oti.symbol_size();
        if out.is_empty() || !out.len().is_multiple_of(size) {
            return Err(wrong_length(out.len(), size));
        }
        let mut symbols = out.chunks_mut(size).enumerate();
        symbols.try_for_each(|(n, symbol)| block.symbol(id.esi.saturating_add(n as u32), symbol))
    }
}

/// Collects an object's symbols in any order, and decodes each block as soon as it can.
///
/// A block takes its memory when its first symbol comes. Check [`Oti::transfer_length`] before
/// you make a decoder for an OTI from a stranger.
#[derive(Debug)]
pub struct ObjectDecoder {
    oti: Oti,
    blocks: BTreeMap<u32, BlockDecoder>,
    decoded: u32,
}

impl ObjectDecoder {
    /// A decoder that holds no symbols yet.
    pub fn new(oti: Oti) -> Self {
        Self { oti, blocks: BTreeMap::new(), decoded: 0 }
    }

    /// Adds a packet's payload: one symbol, or several with consecutive ESIs. A last source symbol
    /// may come without its padding. Returns whether that block is now decoded.
    pub fn push(&mut self, id: PayloadId, payload: &[u8]) -> Result<bool, Error> {
        let (block, symbols) = self.oti.split_payload(id, payload)?;
        let decoder = match self.blocks.entry(id.sbn) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(self.oti.block_decoder(block)?),
        };
        if is_decoded(decoder)? {
            return Ok(true);
        }
        for (esi, symbol) in symbols {
            decoder.push(esi, symbol)?;
        }
        let decoded = is_decoded(decoder)?;
        self.decoded += u32::from(decoded);
        Ok(decoded)
    }

    /// Whether every block is decoded.
    pub fn is_complete(&self) -> bool {
        self.decoded == self.oti.blocks()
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

fn is_decoded(decoder: &mut BlockDecoder) -> Result<bool, Error> {
    match decoder.decode() {
        Ok(_) => Ok(true),
        Err(Error::NeedMoreSymbols | Error::TooCostly) => Ok(false),
        Err(error) => Err(error),
    }
}

fn wrong_length(length: usize, symbol_size: usize) -> Error {
    let expected = length.max(1).next_multiple_of(symbol_size);
    Error::Length { expected: expected as u64, actual: length as u64 }
}

impl Oti {
    /// Checks a packet's payload (RFC 6330 §4.4.2), and yields its block and its symbols.
    pub(crate) fn split_payload<'a>(
        &self,
        id: PayloadId,
        payload: &'a [u8],
    ) -> Result<(Block, impl Iterator<Item = (u32, &'a [u8])> + use<'a>), Error> {
        let (block, size) = (self.block(id.sbn)?, self.symbol_size());
        let whole = payload.len().saturating_sub(1) / size;
        let last = id.esi.saturating_add(whole.try_into().unwrap_or(u32::MAX));
        if last >= self.scheme().encoding_symbols(block.symbols) {
            return Err(Error::UnknownSymbol(last));
        }
        let tail = payload.len() - whole * size;
        if tail < size && (tail == 0 || tail < self.unpadded_length(block, last)) {
            return Err(wrong_length(payload.len(), size));
        }
        Ok((block, (id.esi..).zip(payload.chunks(size))))
    }

    /// A decoder that yields the block's symbols end to end, for [`reassemble`](Self::reassemble).
    pub(crate) fn block_decoder(&self, block: Block) -> Result<BlockDecoder, Error> {
        let last = block.symbols - 1;
        let length = last as usize * self.symbol_size() + self.unpadded_length(block, last).max(1);
        BlockDecoder::new(self.scheme(), length, self.symbol_size())
    }

    /// Puts a block's bytes in the object's order.
    pub(crate) fn reassemble(&self, block: Block, symbols: &[u8], out: &mut [u8]) {
        self.for_each_piece(block, |to, from, length| {
            out[to..to + length].copy_from_slice(&symbols[from..from + length]);
        });
    }
}
