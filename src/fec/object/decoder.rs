//! The decoder of an object.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::fec::block::decoder::BlockDecoder;
use crate::fec::error::Error;
use crate::fec::memory::buffer::Buffer;
use crate::fec::memory::huge_pages;
use crate::fec::oti::{Block, Oti};
use crate::fec::packet::Packet;
use crate::fec::payload_id::PayloadId;

/// Collects an object's symbols in any order, and decodes each block as soon as it can.
///
/// Either [`finish`](Self::finish) gives the object at the end, or [`take_block`](Self::take_block)
/// gives each block on the way.
///
/// A block takes its memory when its first symbol comes. Check [`Oti::transfer_length`] before
/// you make a decoder for an OTI from a stranger.
#[derive(Clone)]
pub struct ObjectDecoder {
    oti: Oti,
    /// The blocks that have some symbols, but not enough.
    open: BTreeMap<u32, BlockDecoder>,
    /// The source symbols, end to end, of the blocks that are decoded and not yet taken.
    decoded: BTreeMap<u32, Buffer>,
    taken: BTreeSet<u32>,
    /// The source symbols in the blocks that are decoded, taken or not.
    decoded_symbols: u64,
}

impl ObjectDecoder {
    /// A decoder that holds no symbols yet.
    pub fn new(oti: Oti) -> Self {
        Self {
            oti,
            open: BTreeMap::new(),
            decoded: BTreeMap::new(),
            taken: BTreeSet::new(),
            decoded_symbols: 0,
        }
    }

    /// The object's parameters.
    pub fn oti(&self) -> Oti {
        self.oti
    }

    /// Adds a packet, and returns whether the whole object is now decoded.
    pub fn push_packet(&mut self, packet: &Packet) -> Result<bool, Error> {
        if packet.scheme() != self.oti.scheme() {
            return Err(Error::WrongScheme {
                expected: self.oti.scheme(),
                actual: packet.scheme(),
            });
        }
        self.push(packet.id(), packet.payload())?;
        Ok(self.is_complete())
    }

    /// Adds a packet's payload: one symbol, or several with consecutive ESIs. A last source symbol
    /// may come without its padding. Returns whether that block is now decoded.
    ///
    /// After [`Error::OutOfMemory`], the next push to that block tries again.
    pub fn push(&mut self, id: PayloadId, payload: &[u8]) -> Result<bool, Error> {
        let (block, symbols) = self.oti.split_payload(id, payload)?;
        if self.decoded.contains_key(&id.sbn) || self.taken.contains(&id.sbn) {
            return Ok(true);
        }
        let mut entry = match self.open.entry(id.sbn) {
            Entry::Occupied(entry) => entry,
            Entry::Vacant(entry) => entry.insert_entry(self.oti.block_decoder(block)?),
        };
        let decoder = entry.get_mut();
        for (esi, symbol) in symbols {
            decoder.push(esi, symbol)?;
        }
        match decoder.decode() {
            Ok(_) => {
                self.decoded.insert(id.sbn, entry.remove().into_symbols());
                self.decoded_symbols += u64::from(block.symbols);
                Ok(true)
            }
            Err(Error::NeedMoreSymbols | Error::TooCostly) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Whether every block is decoded, those that were taken included.
    pub fn is_complete(&self) -> bool {
        self.decoded.len() + self.taken.len() == self.oti.blocks() as usize
    }

    /// How many distinct symbols it has. A block that is decoded counts as its K source symbols.
    pub fn symbols_held(&self) -> u64 {
        let open = self.open.values().map(|block| u64::from(block.symbols_held()));
        self.decoded_symbols + open.sum::<u64>()
    }

    /// The fewest further symbols that could complete the object. It is 0 only when that is complete.
    pub fn symbols_needed(&self) -> u64 {
        let mut needed = self.oti.source_symbols() - self.decoded_symbols;
        for block in self.open.values() {
            // A block that is still open takes another push, if only because memory was short.
            needed -= u64::from(block.source_symbols() - block.symbols_needed().max(1));
        }
        needed
    }

    /// Hands over the first block that is decoded and not yet taken, if there is one.
    ///
    /// The decoder then holds only the blocks that are under way, and ignores further symbols of this
    /// one. After [`Error::OutOfMemory`] the block is still there to take.
    ///
    /// ```
    /// use std::io::{Cursor, Write};
    /// use rqcast::fec::{ObjectDecoder, ObjectEncoder, Oti, PayloadId, Scheme};
    ///
    /// let object = vec![7; 100_000];
    /// let oti = Oti::with_block_length(Scheme::RaptorQ, object.len() as u64, 1000, 25)?;
    /// let encoder = ObjectEncoder::new(oti, &object)?;
    /// let mut decoder = ObjectDecoder::new(oti);
    /// let mut file = Cursor::new(Vec::new());
    /// let mut symbol = [0; 1000];
    /// for sbn in 0..oti.blocks() {
    ///     for esi in 10..40 {
    ///         encoder.symbol(PayloadId { sbn, esi }, &mut symbol)?;
    ///         decoder.push(PayloadId { sbn, esi }, &symbol)?;
    ///         if let Some(block) = decoder.take_block()? {
    ///             file.set_position(block.offset());
    ///             file.write_all(block.bytes())?;
    ///         }
    ///     }
    /// }
    /// assert!(decoder.is_complete());
    /// assert_eq!(file.into_inner(), object);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn take_block(&mut self) -> Result<Option<DecodedBlock>, Error> {
        let Some(entry) = self.decoded.first_entry() else { return Ok(None) };
        let sbn = *entry.key();
        let block = self.oti.block(sbn)?;
        let buffer = if self.oti.sub_blocks() == 1 {
            entry.remove()
        } else {
            let mut bytes = Buffer::new(block.length as usize)?;
            self.oti.reassemble(block, &entry.remove(), &mut bytes);
            bytes
        };
        self.taken.insert(sbn);
        Ok(Some(DecodedBlock { sbn, block, buffer }))
    }

    /// A copy of the object, or [`Error::NeedMoreSymbols`], after which more can be pushed.
    ///
    /// Once a block has been taken, the answer is [`Error::BlockTaken`].
    pub fn finish(&mut self) -> Result<Vec<u8>, Error> {
        if let Some(&sbn) = self.taken.first() {
            return Err(Error::BlockTaken(sbn));
        }
        if !self.is_complete() {
            return Err(Error::NeedMoreSymbols);
        }
        // On 32 bits, blocks that fit in memory can add up to more than one vector can hold.
        let length = isize::try_from(self.oti.transfer_length()).map_err(|_| Error::OutOfMemory)?;
        let mut object = huge_pages::zeroed_vec(length.unsigned_abs());
        for (&sbn, symbols) in &self.decoded {
            let block = self.oti.block(sbn)?;
            self.oti.reassemble(block, symbols, &mut object[block.offset as usize..]);
        }
        Ok(object)
    }
}

impl fmt::Debug for ObjectDecoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectDecoder")
            .field("oti", &self.oti)
            .field("open", &self.open)
            .field("decoded", &self.decoded.keys())
            .field("taken", &self.taken)
            .finish()
    }
}

/// One block of an object, from [`ObjectDecoder::take_block`]. Once it is dropped, its memory serves
/// a later block.
pub struct DecodedBlock {
    sbn: u32,
    block: Block,
    /// It starts with the block's bytes.
    buffer: Buffer,
}

impl DecodedBlock {
    /// The source block number.
    pub fn sbn(&self) -> u32 {
        self.sbn
    }

    /// The position of its first byte in the object.
    pub fn offset(&self) -> u64 {
        self.block.offset
    }

    /// Its bytes, in the object's order and without padding.
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.block.length as usize]
    }
}

impl fmt::Debug for DecodedBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DecodedBlock({}, {:?})", self.sbn, self.block)
    }
}
