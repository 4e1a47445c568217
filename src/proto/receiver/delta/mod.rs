//! Taking from what the receiver holds already, which is as good as source symbols received.
//!
//! ```text
//! Awaiting ──▶ Fetching the index ──▶ Matching, block by block ──▶ Done
//! ```
//!
//! Symbols are taken all the while, so an index that never comes costs only time.

mod index_download;

use std::collections::BTreeMap;

use bytes::Bytes;
use index_download::{IndexDownload, WrongIndex};

use super::layout::{BlockInFile, Layout, Symbol};
use super::messages::{BasisKind, FileVersion, MatchRequest, MatchStart};
use super::progress::FileProgress;
use crate::fec::PayloadId;
use crate::wire::fdt::{IndexInfo, IndexOffer};
use crate::wire::report::Need;
use crate::wire::{PartIndex, Sbn, Toi};

/// A block is put together in memory. Those of our own sender are no longer than this.
const MAX_BLOCK_BYTES: u64 = 24 << 20;
/// An index takes about this many times its length in memory, both while it is decoded and while
/// its chunks are looked for.
const MEMORY_PER_INDEX_BYTE: usize = 2;
/// A symbol that is put off takes this much memory beyond its own bytes.
const SYMBOL_OVERHEAD: usize = 192;

pub(crate) struct Match {
    stage: Stage,
    held: BasisKind,
    index_memory: usize,
    /// Whether so much is being found that the blocks still to be matched had better not be asked for.
    has_many_hits: bool,
    tally: Tally,
    /// Whether nothing may be written yet, since what is held has yet to be found to match.
    is_checking: bool,
    /// These symbols wait until their blocks have been matched. Source symbols wait only for the check.
    put_off: BTreeMap<BlockInFile, Vec<Symbol>>,
    put_off_memory: usize,
}

enum Stage {
    Awaiting,
    Fetching(Box<IndexDownload>),
    Matching(Cursor),
    Done,
}

struct Cursor {
    /// The index is kept here until the driver is given it.
    index: Option<Vec<u8>>,
    /// No block from this one on has been matched.
    next: BlockInFile,
    is_busy: bool,
}

/// What the matching has come to. Zeros count nowhere.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) found_bytes: u64,
    /// These bytes had come by the time that the matching reached them, and were not looked for.
    pub(crate) skipped_bytes: u64,
    /// These bytes were taken from what is held. The others that were found had come in packets.
    pub(crate) reused_bytes: u64,
}

impl Match {
    pub(crate) fn new(held: BasisKind) -> Self {
        Self {
            stage: Stage::Awaiting,
            held,
            index_memory: 0,
            has_many_hits: held == BasisKind::File,
            tally: Tally::default(),
            is_checking: held == BasisKind::OnlyCopy,
            put_off: BTreeMap::new(),
            put_off_memory: 0,
        }
    }

    /// The memory that this takes, here and in the driver, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        self.index_memory + self.put_off_memory
    }

    pub(crate) fn is_busy(&self) -> bool {
        matches!(self.stage, Stage::Matching(Cursor { is_busy: true, .. }))
    }

    pub(crate) fn is_checking(&self) -> bool {
        self.is_checking
    }

    pub(crate) fn is_matching(&self) -> bool {
        matches!(self.stage, Stage::Matching(_))
    }

    pub(crate) fn lacks_index(&self) -> bool {
        matches!(self.stage, Stage::Awaiting | Stage::Fetching(_))
    }

    /// Takes nothing more from what is held.
    pub(crate) fn stop(&mut self) {
        self.stage = Stage::Done;
        self.index_memory = 0;
    }

    /// The blocks from this one on are not to be asked for yet.
    pub(crate) fn withheld_from(&self) -> Option<BlockInFile> {
        match &self.stage {
            Stage::Matching(cursor) if self.has_many_hits => Some(cursor.next),
            _ => None,
        }
    }

    /// What is needed of the index that a sender offers for the file whose first object is `toi`.
    /// Another index may take `free_memory`.
    pub(crate) fn needs(&self, toi: Toi, offer: IndexOffer, free_memory: usize) -> Vec<Need> {
        match (&self.stage, offer) {
            (Stage::Awaiting, IndexOffer::OnRequest) if self.held != BasisKind::Nothing => {
                vec![Need::Index { toi }]
            }
            (Stage::Awaiting, IndexOffer::Ready(info)) if memory_for(info) <= free_memory => {
                vec![Need::Objects { first: toi.of_index(), count: 1 }]
            }
            (Stage::Fetching(download), IndexOffer::Ready(info)) if info == download.info() => {
                download.needs(toi.of_index()).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Takes a packet of the index that `info` describes.
    pub(crate) fn add_index_packet(
        &mut self,
        info: IndexInfo,
        id: PayloadId,
        payload: &[u8],
        free_memory: usize,
    ) {
        if matches!(self.stage, Stage::Awaiting) && memory_for(info) <= free_memory {
            self.stage = Stage::Fetching(Box::new(IndexDownload::new(info)));
            self.index_memory = memory_for(info);
        }
        let Stage::Fetching(download) = &mut self.stage else { return };
        if download.info() != info {
            return;
        }
        match download.add(id, payload) {
            Ok(None) => {}
            Ok(Some(index)) => {
                let next = BlockInFile { part: PartIndex(0), sbn: Sbn(0) };
                self.stage = Stage::Matching(Cursor { index: Some(index), next, is_busy: false });
            }
            Err(WrongIndex) => {
                self.stage = Stage::Awaiting;
                self.index_memory = 0;
            }
        }
    }

    /// Keeps a symbol for later if writing it now could spoil the basis file, and else gives it back.
    pub(crate) fn put_off(&mut self, symbol: Symbol, free_memory: usize) -> Option<Symbol> {
        let block = BlockInFile { part: symbol.layout.part.index, sbn: symbol.sbn };
        let memory = symbol.bytes.len() + SYMBOL_OVERHEAD;
        if self.is_checking && memory > free_memory {
            if !self.is_matching() {
                // Without its index the update cannot be finished, so it had better not begin.
                return None;
            }
            // All has matched so far, and the update would be lost by waiting for the rest.
            self.is_checking = false;
        }
        let is_ahead = matches!(&self.stage, Stage::Matching(cursor) if block >= cursor.next);
        let is_in_place = matches!(self.held, BasisKind::InPlace | BasisKind::OnlyCopy);
        let would_park = is_ahead && symbol.is_repair() && is_in_place;
        if !self.is_checking && (!would_park || memory > free_memory) {
            return Some(symbol);
        }
        // The symbol is copied, since it shares its memory with many others.
        let bytes = Bytes::copy_from_slice(&symbol.bytes);
        self.put_off.entry(block).or_default().push(Symbol { bytes, ..symbol });
        self.put_off_memory += memory;
        None
    }

    /// Takes the symbols that were put off and need wait no longer.
    pub(crate) fn take_due_symbols(&mut self) -> Vec<Symbol> {
        if self.is_checking {
            return Vec::new();
        }
        let still_waiting = match &self.stage {
            Stage::Matching(cursor) => self.put_off.split_off(&cursor.next),
            _ => BTreeMap::new(),
        };
        let due = std::mem::replace(&mut self.put_off, still_waiting);
        let mut due: Vec<Symbol> = due.into_values().flatten().collect();
        for symbols in self.put_off.values_mut() {
            due.extend(symbols.extract_if(.., |symbol| !symbol.is_repair()));
        }
        for symbol in &due {
            self.put_off_memory -= symbol.bytes.len() + SYMBOL_OVERHEAD;
        }
        due
    }

    /// Moves the matching past the blocks that have no use for it. Returns the tally if that ends it.
    pub(crate) fn skip_settled_blocks(
        &mut self,
        progress: &FileProgress,
        file_size: u64,
    ) -> Option<Tally> {
        let Stage::Matching(cursor @ Cursor { is_busy: false, .. }) = &mut self.stage else {
            return None;
        };
        loop {
            // The matching waits where a part has yet to be described.
            let object = progress.object(cursor.next.part)?;
            let layout = object.layout();
            let sbn = cursor.next.sbn;
            match layout.oti.block(sbn.0) {
                Ok(block) if object.takes_symbols(sbn) && is_matchable(&layout, block.length) => {
                    return None;
                }
                Ok(block) => {
                    self.tally.skipped_bytes += block.length;
                    cursor.next.sbn.0 += 1;
                }
                Err(_) if layout.end() < file_size => {
                    cursor.next =
                        BlockInFile { part: PartIndex(cursor.next.part.0 + 1), sbn: Sbn(0) };
                }
                Err(_) => {
                    self.stop();
                    return Some(self.tally);
                }
            }
        }
    }

    /// Returns the request for the block that the matching has come to, unless one is under way.
    pub(crate) fn request_next(
        &mut self,
        progress: &FileProgress,
        file: &FileVersion,
    ) -> Option<MatchRequest> {
        let Stage::Matching(cursor @ Cursor { is_busy: false, .. }) = &mut self.stage else {
            return None;
        };
        let layout = progress.layout(cursor.next.part)?;
        cursor.is_busy = true;
        // The first request hands the index over to the driver.
        let start =
            cursor.index.take().map(|index| Box::new(MatchStart { file: file.clone(), index }));
        Some(MatchRequest { start, layout, sbn: cursor.next.sbn })
    }

    /// The driver has searched more of the basis file, and has yet to match the block.
    pub(crate) fn note_search(&mut self, has_many_hits: bool) {
        if let Stage::Matching(cursor) = &mut self.stage {
            cursor.is_busy = false;
            self.has_many_hits = has_many_hits;
        }
    }

    /// The driver has matched the block.
    pub(crate) fn note_block(&mut self, found_bytes: u64, reused_bytes: u64, has_many_hits: bool) {
        self.note_search(has_many_hits);
        self.is_checking = false;
        self.tally.found_bytes += found_bytes;
        self.tally.reused_bytes += reused_bytes;
        if let Stage::Matching(cursor) = &mut self.stage {
            cursor.next.sbn.0 += 1;
        }
    }
}

fn memory_for(info: IndexInfo) -> usize {
    MEMORY_PER_INDEX_BYTE * info.oti.transfer_length() as usize
}

/// With sub-blocks or compression, a symbol is not one stretch of the file.
fn is_matchable(layout: &Layout, block_length: u64) -> bool {
    layout.oti.sub_blocks() == 1 && !layout.is_compressed() && block_length <= MAX_BLOCK_BYTES
}
