//! Decoding one block where it is stored.

use std::io;
use std::sync::Arc;

use super::parking::ParkedSymbols;
use super::storage::Storage;
use crate::fec::{self, Block, BlockDecoder};
use crate::proto::receiver::{DecodeRequest, Decoded, Layout, SPARE_SYMBOLS};
use crate::wire::Sbn;

/// Pieces of this size make system calls cheap, and still fit in the processor's cache.
const CHUNK_BYTES: usize = 256 << 10;
/// Rewriting this many bytes between two holes costs less than another write.
const BRIDGE_BYTES: usize = 8 << 10;

/// What came of an attempt to decode a block.
pub(crate) struct DecodeOutput {
    pub(crate) result: Decoded,
    pub(crate) fresh: Option<FreshBlock>,
}

/// A block that has just been decoded and written, and so need not be read again to be hashed.
pub(crate) struct FreshBlock {
    offset: u64,
    length: u64,
    decoder: BlockDecoder,
}

impl FreshBlock {
    /// Where the block starts in the file.
    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    pub(crate) fn end(&self) -> u64 {
        self.offset + self.length
    }

    pub(crate) fn bytes(&mut self) -> &[u8] {
        self.decoder.decode().expect("it is decoded")
    }
}

/// All that a worker needs to decode a block of one object.
///
/// It has handles of its own, so that the work is harmless if the download is discarded meanwhile.
pub(crate) struct BlockStorage {
    data: Arc<dyn Storage>,
    spool: Spool,
}

enum Spool {
    /// The symbols have a storage of their own.
    Apart {
        storage: Arc<dyn Storage>,
        spent: Vec<Sbn>,
    },
    Parked(ParkedSymbols),
}

impl BlockStorage {
    /// The `spent` blocks are others of the object, whose spooled symbols are no longer needed.
    pub(crate) fn new(data: Arc<dyn Storage>, spool: Arc<dyn Storage>, spent: Vec<Sbn>) -> Self {
        Self { data, spool: Spool::Apart { storage: spool, spent } }
    }

    /// A decode that succeeds overwrites the parked symbols.
    pub(crate) fn parked(data: Arc<dyn Storage>, symbols: ParkedSymbols) -> Self {
        Self { data, spool: Spool::Parked(symbols) }
    }

    /// Decodes the block into the data. It is also returned, if the decoder has its bytes in the
    /// file's order. Damage to what is stored is no error, but makes the block hopeless.
    pub(crate) fn decode(&self, request: DecodeRequest) -> io::Result<DecodeOutput> {
        if let Spool::Apart { storage, spent } = &self.spool {
            for &sbn in spent {
                Self::free_spool(storage.as_ref(), &request.layout, sbn);
            }
        }
        match self.try_decode(&request) {
            Ok(fresh) => Ok(DecodeOutput { result: Decoded::Complete, fresh }),
            Err(DecodeError::Codec(fec::Error::NeedMoreSymbols)) => {
                Ok(DecodeOutput { result: Decoded::NeedsMore, fresh: None })
            }
            Err(DecodeError::Codec(fec::Error::OutOfMemory)) => {
                Err(io::ErrorKind::OutOfMemory.into())
            }
            Err(DecodeError::Io(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                Err(error)
            }
            Err(_) => Ok(DecodeOutput { result: Decoded::Hopeless, fresh: None }),
        }
    }

    /// What is freed soon enough never reaches the disk, and its memory serves the next symbols.
    fn free_spool(spool: &dyn Storage, layout: &Layout, sbn: Sbn) {
        let Ok(block) = layout.oti.block(sbn.0) else { return };
        let start = layout.spool_offset(sbn, block, 0);
        let end = layout.spool_offset(sbn, block, block.symbols + SPARE_SYMBOLS);
        spool.free(start..end);
    }

    fn try_decode(&self, request: &DecodeRequest) -> Result<Option<FreshBlock>, DecodeError> {
        let Layout { part, oti } = request.layout;
        let block = oti.block(request.sbn.0)?;
        let start = part.offset + block.offset;
        let mut decoder = oti.block_decoder(block)?;

        // A data file that has been cut short must fail on its digest, not here again and again.
        let last = request.layout.end() - 1;
        if self.data.length()? <= last {
            self.data.write_all(&[0], last)?;
        }

        // With sub-blocks, a symbol is not one stretch of the file, so all of them are spooled.
        if oti.sub_blocks() > 1 {
            self.push_spooled(request, block, &mut decoder)?;
            self.write_sub_blocks(&request.layout, block, decoder.decode()?)?;
            return Ok(None);
        }
        self.data.read_exact(decoder.load(&request.in_place), start)?;
        self.push_spooled(request, block, &mut decoder)?;
        self.fill_holes(request, start, decoder.decode()?)?;
        // What is hashed is the plain bytes.
        let fresh = FreshBlock { offset: start, length: block.length, decoder };
        Ok((!request.layout.is_compressed()).then_some(fresh))
    }

    fn push_spooled(
        &self,
        request: &DecodeRequest,
        block: Block,
        decoder: &mut BlockDecoder,
    ) -> Result<(), DecodeError> {
        match &self.spool {
            Spool::Apart { storage, .. } => {
                Self::push_from_spool(storage.as_ref(), request, block, decoder)
            }
            Spool::Parked(symbols) => self.push_parked(symbols, request, block, decoder),
        }
    }

    fn push_parked(
        &self,
        symbols: &ParkedSymbols,
        request: &DecodeRequest,
        block: Block,
        decoder: &mut BlockDecoder,
    ) -> Result<(), DecodeError> {
        if symbols.has_lost_esis {
            return Err(DecodeError::LostEsis);
        }
        let symbol_size = request.layout.oti.symbol_size();
        let block_start = request.layout.part.offset + block.offset;
        let all_places = 0..request.layout.parking_places(block) as usize;
        let places = all_places.rev().filter(|&place| !request.in_place[place]);

        // The block is read backwards, a chunk at a time. Offsets count from its start.
        let mut chunk = Vec::new();
        let mut chunk_start = usize::MAX;
        for (esi, place) in symbols.esis.iter().zip(places) {
            let start = place * symbol_size;
            if start < chunk_start {
                let end = start + symbol_size;
                chunk_start = end.saturating_sub(CHUNK_BYTES);
                chunk.resize(end - chunk_start, 0);
                self.data.read_exact(&mut chunk, block_start + chunk_start as u64)?;
            }
            decoder.push(esi.0, &chunk[start - chunk_start..][..symbol_size])?;
        }
        for spare in &symbols.spares {
            decoder.push(spare.esi.0, &spare.bytes)?;
        }
        Ok(())
    }

    fn push_from_spool(
        spool: &dyn Storage,
        request: &DecodeRequest,
        block: Block,
        decoder: &mut BlockDecoder,
    ) -> Result<(), DecodeError> {
        let stride = request.layout.spool_stride();
        let symbols_per_read = (CHUNK_BYTES / stride).min(request.spooled as usize).max(1);
        let mut buffer = vec![0; symbols_per_read * stride];
        for first in (0..request.spooled).step_by(symbols_per_read) {
            let count = symbols_per_read.min((request.spooled - first) as usize);
            let chunk = &mut buffer[..count * stride];
            spool.read_exact(chunk, request.layout.spool_offset(request.sbn, block, first))?;
            for (esi, symbol) in chunk.chunks(stride).filter_map(<[u8]>::split_first_chunk) {
                decoder.push(u32::from_be_bytes(*esi), symbol)?;
            }
        }
        Ok(())
    }

    /// Writes the source symbols that were missing from the block, which begins at `start`.
    fn fill_holes(&self, request: &DecodeRequest, start: u64, decoded: &[u8]) -> io::Result<()> {
        let symbol_size = request.layout.oti.symbol_size();
        let missing = (0..request.in_place.len()).filter(|&esi| !request.in_place[esi]);
        let mut holes = missing.map(|esi| esi * symbol_size).peekable();
        while let Some(from) = holes.next() {
            let mut to = from + symbol_size;
            while let Some(next) = holes.next_if(|&next| next <= to + BRIDGE_BYTES) {
                to = next + symbol_size;
            }
            self.data.write_all(&decoded[from..to.min(decoded.len())], start + from as u64)?;
        }
        Ok(())
    }

    /// Writes the entire block, putting the pieces of its symbols in the file's order.
    fn write_sub_blocks(&self, layout: &Layout, block: Block, symbols: &[u8]) -> io::Result<()> {
        let start = layout.part.offset + block.offset;
        let mut chunk = Vec::new();
        let mut result = Ok(());
        layout.oti.for_each_piece(block, |to, from, length| {
            if result.is_err() {
                return;
            }
            chunk.extend_from_slice(&symbols[from..from + length]);
            let end = (to + length) as u64;
            if chunk.len() >= CHUNK_BYTES || end == block.length {
                result = self.data.write_all(&chunk, start + end - chunk.len() as u64);
                chunk.clear();
            }
        });
        result
    }
}

#[derive(Debug, thiserror::Error)]
enum DecodeError {
    #[error(transparent)]
    Codec(#[from] fec::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("there was no memory for the ESIs of the parked symbols")]
    LostEsis,
}
