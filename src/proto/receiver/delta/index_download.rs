//! Collecting a file's index, which is small enough to be decoded in memory.

use crate::base::digest::Digest;
use crate::fec::{self, BlockDecoder, PayloadId};
use crate::wire::fdt::IndexInfo;
use crate::wire::report::Need;
use crate::wire::{Esi, Sbn, Toi};

/// Only forged symbols keep a block from being decoded with this many to spare.
const MAX_SPARE_SYMBOLS: u32 = 24;

pub(crate) struct IndexDownload {
    info: IndexInfo,
    blocks: Vec<IndexBlock>,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct IndexBlock {
    /// There is a decoder from the block's first symbol until it is complete.
    decoder: Option<Box<BlockDecoder>>,
    is_complete: bool,
    symbols: u32,
    /// No symbol from this ESI on has come.
    fresh: Esi,
}

/// What has come is not the index that was described.
pub(crate) struct WrongIndex;

impl From<fec::Error> for WrongIndex {
    fn from(_: fec::Error) -> Self {
        Self
    }
}

impl IndexDownload {
    pub(crate) fn new(info: IndexInfo) -> Self {
        Self {
            info,
            blocks: (0..info.oti.blocks()).map(|_| IndexBlock::default()).collect(),
            bytes: vec![0; info.oti.transfer_length() as usize],
        }
    }

    pub(crate) fn info(&self) -> IndexInfo {
        self.info
    }

    /// Takes a packet's symbols, and returns the index once it is complete and has its digest.
    pub(crate) fn add(
        &mut self,
        id: PayloadId,
        payload: &[u8],
    ) -> Result<Option<Vec<u8>>, WrongIndex> {
        let oti = self.info.oti;
        let Ok((block, symbols)) = oti.split_payload(id, payload) else { return Ok(None) };
        let progress = &mut self.blocks[id.sbn as usize];
        if progress.is_complete {
            return Ok(None);
        }
        let mut decoder = match progress.decoder.take() {
            Some(decoder) => decoder,
            None => Box::new(oti.block_decoder(block)?),
        };
        for (esi, symbol) in symbols {
            decoder.push(esi, symbol)?;
            // A symbol that comes out of order may be a duplicate, and is not counted.
            progress.symbols += u32::from(Esi(esi) >= progress.fresh);
            progress.fresh = progress.fresh.max(Esi(esi).plus(1));
        }
        match decoder.decode() {
            Ok(decoded) => {
                let length = block.length as usize;
                self.bytes[block.offset as usize..][..length].copy_from_slice(&decoded[..length]);
                progress.is_complete = true;
                self.finish()
            }
            Err(fec::Error::NeedMoreSymbols)
                if progress.symbols < block.symbols + MAX_SPARE_SYMBOLS =>
            {
                progress.decoder = Some(decoder);
                Ok(None)
            }
            Err(_) => Err(WrongIndex),
        }
    }

    fn finish(&mut self) -> Result<Option<Vec<u8>>, WrongIndex> {
        if !self.blocks.iter().all(|block| block.is_complete) {
            return Ok(None);
        }
        let bytes = std::mem::take(&mut self.bytes);
        if Digest::of(&bytes) == self.info.sha256 { Ok(Some(bytes)) } else { Err(WrongIndex) }
    }

    /// What is needed of the index, which travels under `toi`.
    pub(crate) fn needs(&self, toi: Toi) -> impl Iterator<Item = Need> {
        let incomplete = (0..).zip(&self.blocks).filter(|(_, block)| !block.is_complete);
        incomplete.map(move |(sbn, progress)| {
            let k = self.info.oti.block(sbn).map_or(0, |block| block.symbols);
            let count = k.saturating_sub(progress.symbols).max(1);
            Need::Symbols { toi, sbn: Sbn(sbn), count, fresh: progress.fresh }
        })
    }
}
