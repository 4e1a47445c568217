//! Decoding one block where it lies on disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::journal::{Layout, SPARE_SYMBOLS};
use crate::base::linux;
use crate::fec::{self, Block, BlockDecoder};
use crate::wire::Sbn;

const CHUNK: usize = 256 << 10;
/// Rewriting this many bytes between two holes costs less than another write.
const BRIDGE: usize = 8 << 10;

#[derive(Debug, Clone)]
pub(crate) struct DecodeRequest {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    /// For each source symbol, whether it is in the data file.
    pub(crate) in_place: Vec<bool>,
    pub(crate) spooled: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Decoded {
    /// The block is in the data file.
    Complete,
    NeedsMore,
    /// What is stored is damaged, or was picked to be costly. Better to start again.
    Hopeless,
}

/// A block that has just been decoded and written, and so need not be read again to be hashed.
pub(crate) struct FreshBlock {
    /// Where it starts in the file.
    pub(crate) offset: u64,
    length: u64,
    decoder: BlockDecoder,
}

impl FreshBlock {
    pub(crate) fn len(&self) -> u64 {
        self.length
    }

    pub(super) fn bytes(&mut self) -> &[u8] {
        self.decoder.decode().expect("it is decoded")
    }
}

/// Its own handles, so that the work is harmless if the download is discarded meanwhile.
pub(crate) struct BlockFiles {
    pub(super) data: Arc<File>,
    pub(super) spool: Arc<File>,
    /// Other blocks of the object, whose spooled symbols are no longer needed.
    pub(super) spent: Vec<Sbn>,
}

impl BlockFiles {
    pub(crate) fn decode(
        &self,
        request: DecodeRequest,
    ) -> io::Result<(Decoded, Option<FreshBlock>)> {
        self.spent.iter().for_each(|&sbn| self.free_spool(&request.layout, sbn));
        match self.try_decode(request) {
            Ok(block) => Ok((Decoded::Complete, block)),
            Err(Trouble::Codec(fec::Error::NeedMoreSymbols)) => Ok((Decoded::NeedsMore, None)),
            Err(Trouble::Codec(fec::Error::OutOfMemory)) => Err(io::ErrorKind::OutOfMemory.into()),
            Err(Trouble::Io(error)) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            Err(_) => Ok((Decoded::Hopeless, None)),
        }
    }

    /// What is freed soon enough never reaches the disk, and its memory serves the next symbols.
    fn free_spool(&self, layout: &Layout, sbn: Sbn) {
        if let Ok(block) = layout.oti.block(sbn.0) {
            let [start, end] = [0, block.symbols + SPARE_SYMBOLS]
                .map(|index| layout.spool_offset(sbn, block, index));

            // Where holes cannot be made, the room comes back with the delivery.
            let _ = linux::files::punch_hole(&self.spool, start..end);
        }
    }

    fn try_decode(&self, request: DecodeRequest) -> Result<Option<FreshBlock>, Trouble> {
        let Layout { part, oti } = request.layout;
        let block = oti.block(request.sbn.0)?;
        let (start, mut decoder) = (part.offset + block.offset, oti.block_decoder(block)?);
        // A data file that has been cut short must fail on its digest, not here again and again.
        let last = request.layout.end() - 1;
        if self.data.metadata()?.len() <= last {
            self.data.write_all_at(&[0], last)?;
        }
        let in_place = request.in_place;
        if oti.sub_blocks() == 1 {
            self.data.read_exact_at(decoder.load(&in_place), start)?;
        }
        let push = |esi, symbol: &[u8]| decoder.push(esi, symbol);
        self.for_each_spooled(&request.layout, (request.sbn, block), request.spooled, push)?;

        if oti.sub_blocks() == 1 {
            self.fill_holes(&mut decoder, &in_place, oti.symbol_size(), start)?;
            return Ok(Some(FreshBlock { offset: start, length: block.length, decoder }));
        }
        let (symbols, mut chunk, mut result) = (decoder.decode()?, Vec::new(), Ok(()));
        oti.for_each_piece(block, |to, from, length| {
            chunk.extend_from_slice(&symbols[from..from + length]);
            if result.is_ok() && (chunk.len() >= CHUNK || (to + length) as u64 == block.length) {
                result = self.data.write_all_at(&chunk, start + (to + length - chunk.len()) as u64);
                chunk.clear();
            }
        });
        result?;
        Ok(None)
    }

    fn for_each_spooled(
        &self,
        layout: &Layout,
        (sbn, block): (Sbn, Block),
        count: u32,
        mut visit: impl FnMut(u32, &[u8]) -> Result<(), fec::Error>,
    ) -> Result<(), Trouble> {
        let stride = layout.spool_stride();
        let step = (CHUNK / stride).min(count as usize).max(1);
        let mut buffer = vec![0; step * stride];
        for first in (0..count).step_by(step) {
            let entries = &mut buffer[..step.min((count - first) as usize) * stride];
            self.spool.read_exact_at(entries, layout.spool_offset(sbn, block, first))?;
            for (esi, symbol) in entries.chunks(stride).filter_map(<[u8]>::split_first_chunk) {
                visit(u32::from_be_bytes(*esi), symbol)?;
            }
        }
        Ok(())
    }

    fn fill_holes(
        &self,
        decoder: &mut BlockDecoder,
        in_place: &[bool],
        size: usize,
        start: u64,
    ) -> Result<(), Trouble> {
        let bytes = decoder.decode()?;
        let mut holes =
            (0..in_place.len()).filter(|&esi| !in_place[esi]).map(|esi| esi * size).peekable();
        while let Some(from) = holes.next() {
            let mut to = from + size;
            while let Some(next) = holes.next_if(|&next| next <= to + BRIDGE) {
                to = next + size;
            }
            self.data.write_all_at(&bytes[from..to.min(bytes.len())], start + from as u64)?;
        }
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Codec(#[from] fec::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
