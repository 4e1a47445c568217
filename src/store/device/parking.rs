//! A spool that takes no room of its own: each symbol lies in the place of a missing source symbol.
//!
//! A block is decoded when it has as many symbols as it has places, so the places suffice. Only the
//! few symbols beyond that, and the ESIs, are kept in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::base::lock;
use crate::store::download::{Layout, Storage};
use crate::wire::{Esi, Sbn};

/// The symbols that find no place take at most this much memory for one object. A block that has to
/// do without one starts again.
const MAX_SPARE_BYTES: usize = 8 << 20;
/// A block's list of symbols grows by this many at a time, since doubling would waste a third.
const LIST_GROWTH: usize = 256;
/// This stands for a place in a symbol that has none. No block has as many places.
const NO_PLACE: u32 = u32::MAX;

/// The spool of one object.
pub(super) struct Parking {
    layout: Layout,
    data: Arc<dyn Storage>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The unfinished blocks, by the offset of their first symbol in the spool.
    blocks: BTreeMap<u64, ParkedBlock>,
    spare_bytes: usize,
}

struct ParkedBlock {
    /// Where the block starts in the data.
    offset: u64,
    missing_source_symbols: u32,
    /// A bit for each place, which is set if a symbol of any kind lies there.
    taken: Vec<u64>,
    /// No place outside this range is free.
    free: Range<u32>,
    /// The spooled symbols, in the order in which they came.
    symbols: Vec<ParkedSymbol>,
    /// The bytes of those that have no place, by their index among the others.
    spares: BTreeMap<usize, Vec<u8>>,
}

#[derive(Clone, Copy)]
struct ParkedSymbol {
    esi: Esi,
    place: u32,
}

impl Parking {
    pub(super) fn new(layout: Layout, data: Arc<dyn Storage>) -> Self {
        Self { layout, data, state: Mutex::default() }
    }

    /// Adds a symbol to the block's spooled ones. It may lack its padding.
    pub(super) fn park(&self, sbn: Sbn, esi: Esi, bytes: &[u8]) -> io::Result<()> {
        let mut padded = bytes.to_vec();
        padded.resize(self.layout.oti.symbol_size(), 0);
        let State { blocks, spare_bytes } = &mut *lock(&self.state);
        let block = self.find_or_add(blocks, sbn)?;
        if block.symbols.len() == block.symbols.capacity() {
            block.symbols.reserve_exact(LIST_GROWTH);
        }
        // Source symbols come in order, so the first free places are those that are not to come.
        let place = block.take_place(Iterator::next);
        block.symbols.push(ParkedSymbol { esi, place });
        self.store(block, block.symbols.len() - 1, padded, spare_bytes)
    }

    /// Frees the places of source symbols that are about to be written.
    pub(super) fn make_way(&self, sbn: Sbn, places: Range<u32>) -> io::Result<()> {
        let mut state = lock(&self.state);
        let State { blocks, spare_bytes } = &mut *state;
        let block = self.find_or_add(blocks, sbn)?;
        block.missing_source_symbols =
            block.missing_source_symbols.saturating_sub(places.len() as u32);
        if block.missing_source_symbols == 0 {
            drop(state);
            self.forget(sbn);
            return Ok(());
        }
        let in_the_way = places.clone().filter(|&place| block.take(place)).count();
        let displaced =
            block.symbols.iter().enumerate().filter(|(_, symbol)| places.contains(&symbol.place));
        let displaced: Vec<usize> = displaced.map(|(index, _)| index).take(in_the_way).collect();
        for index in displaced {
            let mut bytes = vec![0; self.layout.oti.symbol_size()];
            self.data.read_exact(&mut bytes, self.offset_of(block, block.symbols[index].place))?;
            // The source symbols are coming round again, and will reach the last free place last.
            block.symbols[index].place = block.take_place(DoubleEndedIterator::next_back);
            self.store(block, index, bytes, spare_bytes)?;
        }
        Ok(())
    }

    /// The block is complete, or starts again with nothing.
    pub(super) fn forget(&self, sbn: Sbn) {
        let Ok(block) = self.layout.oti.block(sbn.0) else { return };
        let mut state = lock(&self.state);
        if let Some(parked) = state.blocks.remove(&self.layout.spool_offset(sbn, block, 0)) {
            state.spare_bytes -= parked.spares.len() * self.layout.oti.symbol_size();
        }
    }

    fn find_or_add<'a>(
        &self,
        blocks: &'a mut BTreeMap<u64, ParkedBlock>,
        sbn: Sbn,
    ) -> io::Result<&'a mut ParkedBlock> {
        let block = self.layout.oti.block(sbn.0).map_err(io::Error::other)?;
        // An object's last symbol may be short, and then no other fits in its place.
        let full_places = (block.length / self.layout.oti.symbol_size() as u64) as u32;
        let empty = || ParkedBlock {
            offset: self.layout.part.offset + block.offset,
            missing_source_symbols: block.symbols,
            taken: vec![0; block.symbols.div_ceil(u64::BITS) as usize],
            free: 0..full_places,
            symbols: Vec::new(),
            spares: BTreeMap::new(),
        };
        Ok(blocks.entry(self.layout.spool_offset(sbn, block, 0)).or_insert_with(empty))
    }

    /// Puts a symbol's bytes in the place that it has been given, or else in memory.
    fn store(
        &self,
        block: &mut ParkedBlock,
        index: usize,
        bytes: Vec<u8>,
        spare_bytes: &mut usize,
    ) -> io::Result<()> {
        let place = block.symbols[index].place;
        if place != NO_PLACE {
            return self.data.write_all(&bytes, self.offset_of(block, place));
        }
        if *spare_bytes + bytes.len() <= MAX_SPARE_BYTES {
            *spare_bytes += bytes.len();
            block.spares.insert(index, bytes);
        }
        Ok(())
    }

    fn offset_of(&self, block: &ParkedBlock, place: u32) -> u64 {
        block.offset + u64::from(place) * self.layout.oti.symbol_size() as u64
    }
}

impl ParkedBlock {
    /// Marks a place as taken, and returns whether it was so before.
    fn take(&mut self, place: u32) -> bool {
        let word = &mut self.taken[(place / u64::BITS) as usize];
        let bit = 1 << (place % u64::BITS);
        let was_taken = *word & bit != 0;
        *word |= bit;
        was_taken
    }

    /// Takes a free place, from the end of the range that `next` walks from.
    fn take_place(&mut self, next: fn(&mut Range<u32>) -> Option<u32>) -> u32 {
        while let Some(place) = next(&mut self.free) {
            if !self.take(place) {
                return place;
            }
        }
        NO_PLACE
    }
}

/// A decoder reads this as it would a spool file, in whole symbols with their ESIs.
impl Storage for Parking {
    fn length(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }

    /// Reads one symbol, or nothing if it has not been kept.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let stride = self.layout.spool_stride();
        let Some((esi, bytes)) = buffer.get_mut(..stride).and_then(<[u8]>::split_first_chunk_mut)
        else {
            return Ok(0);
        };
        let state = lock(&self.state);
        let Some((start, block)) = state.blocks.range(..=offset).next_back() else { return Ok(0) };
        let index = ((offset - start) / stride as u64) as usize;
        let Some(symbol) = block.symbols.get(index) else { return Ok(0) };
        *esi = symbol.esi.0.to_be_bytes();
        if symbol.place == NO_PLACE {
            let Some(spare) = block.spares.get(&index) else { return Ok(0) };
            bytes.copy_from_slice(spare);
            return Ok(stride);
        }
        let position = self.offset_of(block, symbol.place);
        // No symbol of a block moves while it is decoded, and other blocks need not wait for the disk.
        drop(state);
        self.data.read_exact(bytes, position)?;
        Ok(stride)
    }

    fn write_all(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::Error::other("symbols are parked one by one"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fec::{BlockEncoder, Oti, Scheme};
    use crate::store::download::{BlockStorage, DecodeRequest, Decoded};

    #[test]
    fn a_block_is_decoded_in_place_whatever_the_order_of_its_symbols() {
        const K: u32 = 70;
        const SIZE: usize = 16;
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let length = K as usize * SIZE - rng.usize(..SIZE);
            let mut content: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            content.resize(K as usize * SIZE, 0);
            let encoder = BlockEncoder::new(Scheme::RaptorQ, &content, SIZE).unwrap();
            let oti =
                Oti::with_block_length(Scheme::RaptorQ, length as u64, SIZE as u16, K).unwrap();
            let layout = Layout { part: Default::default(), oti };
            let data = Arc::new(tempfile::tempfile().unwrap());
            data.write_all(&vec![0xee; length + SIZE], 0).unwrap();
            let parking = Arc::new(Parking::new(layout, data.clone()));

            let mut esis: Vec<u32> = (0..K + rng.u32(8..3 * K)).collect();
            rng.shuffle(&mut esis);
            let mut request = DecodeRequest {
                layout,
                sbn: Sbn(0),
                in_place: vec![false; K as usize],
                spooled: 0,
            };
            for &esi in &esis[..K as usize + 3] {
                let mut symbol = [0; SIZE];
                encoder.symbol(esi, &mut symbol).unwrap();
                if esi < K {
                    let start = esi as usize * SIZE;
                    parking.make_way(Sbn(0), esi..esi + 1).unwrap();
                    data.write_all(&symbol[..SIZE.min(length - start)], start as u64).unwrap();
                    request.in_place[esi as usize] = true;
                } else {
                    parking.park(Sbn(0), Esi(esi), &symbol).unwrap();
                    request.spooled += 1;
                }
            }
            assert!(lock(&parking.state).spare_bytes <= 4 * SIZE);
            let output = BlockStorage::new(data.clone(), parking.clone(), Vec::new())
                .decode(request)
                .unwrap();
            assert_eq!(output.result, Decoded::Complete, "seed {seed}");
            let mut found = vec![0; length + SIZE];
            data.read_exact(&mut found, 0).unwrap();
            assert_eq!(found, [&content[..length], &[0xee; SIZE]].concat(), "seed {seed}");
            parking.forget(Sbn(0));
            assert_eq!(lock(&parking.state).spare_bytes, 0);
        }
    }
}
