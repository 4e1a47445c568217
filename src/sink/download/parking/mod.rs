//! A spool that takes no room of its own: each symbol lies in the place of a missing source symbol.
//!
//! A block is decoded when it has as many symbols as it has places, so the places suffice. Only the
//! ESIs, and the few symbols beyond that, are kept in memory.
//!
//! Places are given out from the block's end backwards, away from the source symbols, which come
//! from its start. A parked symbol never moves: the state machine spools a source symbol whose
//! place is taken. So the places need no record. The nth spooled symbol lies in the nth place from
//! the end that lacks its source symbol.

mod block;
mod esi_list;

use std::collections::HashMap;
use std::io;

use block::ParkedBlock;
pub(crate) use block::{ParkedSymbols, ParkingMemory};
use bytes::Bytes;

use super::pending_write::PendingWrite;
use super::storage::Storage;
use crate::proto::receiver::{BlockInFile, Layout, Record, SymbolSpan};
use crate::wire::PartIndex;

/// The parked symbols of one download.
pub(crate) struct Parking {
    memory: ParkingMemory,
    layouts: HashMap<PartIndex, Layout>,
    /// The blocks that have symbols and are not complete.
    blocks: HashMap<BlockInFile, ParkedBlock>,
}

impl Parking {
    pub(crate) fn new(memory: ParkingMemory) -> Self {
        Self { memory, layouts: HashMap::new(), blocks: HashMap::new() }
    }

    /// Writes symbols of either kind into the data, and returns those that have found a place there.
    /// After an error nothing has changed, and the write can be tried again.
    pub(crate) fn write(
        &mut self,
        write: &PendingWrite,
        data: &dyn Storage,
    ) -> io::Result<Option<SymbolSpan>> {
        let Some(span) = write.span() else { return Ok(None) };
        if !span.spooled {
            write.write_to(data)?;
            self.record(Record::Symbols(span))?;
            return Ok(Some(span));
        }

        let layout = self.layout(span.block.part)?;
        let symbol_size = layout.oti.symbol_size();
        let block = layout.oti.block(span.block.sbn.0).map_err(io::Error::other)?;
        let block_start = layout.part.offset + block.offset;
        let parked = self.find_or_add(span.block)?;
        let places = parked.next_places(span.count);
        let mut symbols = write.spooled_symbols();
        for neighbours in places.chunk_by(|&place, &next| place == next + 1) {
            let contents = symbols.by_ref().take(neighbours.len()).map(|(_, bytes)| bytes);
            let bytes = lay_backwards(contents, neighbours.len(), symbol_size);
            let lowest = u64::from(neighbours[neighbours.len() - 1]);
            data.write_all(&bytes, block_start + lowest * symbol_size as u64)?;
        }
        parked.add_parked(span.first, &places);
        for (esi, bytes) in symbols {
            parked.add_spare(esi, bytes, symbol_size);
        }
        let count = places.len() as u32;
        Ok((count > 0).then_some(SymbolSpan { count, ..span }))
    }

    /// Learns of an object, of what has become of a block, or of symbols that are in the data already.
    /// The record must be one that the state machine has made or accepted.
    pub(crate) fn record(&mut self, record: Record) -> io::Result<()> {
        match record {
            Record::Object(layout) => {
                self.layouts.insert(layout.part.index, layout);
            }
            Record::Symbols(span) if span.spooled => {
                let parked = self.find_or_add(span.block)?;
                let places = parked.next_places(span.count);
                parked.add_parked(span.first, &places);
            }
            Record::Symbols(span) => {
                let parked = self.find_or_add(span.block)?;
                parked.add_source_symbols(span.first.0..span.first.0 + span.count);
                if parked.has_all_source_symbols() {
                    self.blocks.remove(&span.block);
                }
            }
            Record::Decoded(block) | Record::Reset(block) => {
                self.blocks.remove(&block);
            }
            // A compressed part is expanded only when none of its blocks has symbols parked.
            Record::Expanded(_) | Record::PartReset(_) => {}
        }
        Ok(())
    }

    /// What a worker needs to decode the block as it is now.
    pub(crate) fn symbols(&self, block: BlockInFile) -> ParkedSymbols {
        self.blocks.get(&block).map(ParkedBlock::symbols).cloned().unwrap_or_default()
    }

    fn layout(&self, part: PartIndex) -> io::Result<Layout> {
        let layout = self.layouts.get(&part).copied();
        layout.ok_or_else(|| io::Error::other("a symbol has come before its object"))
    }

    fn find_or_add(&mut self, id: BlockInFile) -> io::Result<&mut ParkedBlock> {
        let layout = self.layout(id.part)?;
        let block = layout.oti.block(id.sbn.0).map_err(io::Error::other)?;
        let empty = || ParkedBlock::new(block.symbols, layout.parking_places(block), &self.memory);
        Ok(self.blocks.entry(id).or_insert_with(empty))
    }
}

/// Pads `count` symbols, and joins them with the first one last.
fn lay_backwards<'a>(
    symbols: impl Iterator<Item = &'a Bytes>,
    count: usize,
    symbol_size: usize,
) -> Vec<u8> {
    let mut joined = vec![0; count * symbol_size];
    for (place, symbol) in joined.rchunks_mut(symbol_size).zip(symbols) {
        place[..symbol.len()].copy_from_slice(symbol);
    }
    joined
}
