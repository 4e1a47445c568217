//! Putting a download's blocks together from what the receiver holds, as its index describes them.
//!
//! Nothing is written here. What is found goes to the state machine, which takes it as it would
//! source symbols, so the journal, the spool and parking need know nothing of it.

mod basis_file;
mod in_place_check;

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use basis_file::BasisFile;
use in_place_check::InPlaceCheck;

use super::storage::Storage;
use crate::base::zeros;
use crate::fec::Block;
use crate::proto::receiver::{BasisKind, Layout, MatchResult, MatchedBlock, SymbolMatch};
use crate::wire::Sbn;
use crate::wire::fdt::FileInfo;
use crate::wire::index::{Chunk, Index, IndexError};

/// Matching has many hits if it gives at least one byte in so many.
const BYTES_PER_HIT: u64 = 4;
/// After a block that had nothing, only one chunk in so many is looked for until one is found. So a
/// disk with other content is hardly read.
const CHUNKS_PER_PROBE: usize = 32;

/// What a sink holds that may have some of a download's content.
#[derive(Default)]
pub(crate) struct Basis {
    /// The download's own data has older content, as a device or a failed download does.
    pub(crate) is_in_place: bool,
    /// That content is the only copy, and is of no use once it is half updated. So nothing may be
    /// written unless it has all that the sender will not send.
    pub(crate) must_match: bool,
    /// One of these may be an older version. The likeliest is first.
    pub(crate) old_files: Vec<File>,
    /// Whether the first of them has the name of the download.
    pub(crate) has_own_name: bool,
}

impl Basis {
    pub(crate) fn held(&self) -> BasisKind {
        match self {
            Self { must_match: true, .. } => BasisKind::OnlyCopy,
            Self { is_in_place: true, .. } => BasisKind::InPlace,
            Self { old_files, .. } if !old_files.is_empty() => BasisKind::File,
            Self { .. } => BasisKind::Nothing,
        }
    }
}

pub(crate) struct Matcher {
    index: Index,
    data: Arc<dyn Storage>,
    is_in_place: bool,
    /// There is one until the content in place has been found to be the version that the sender assumes.
    check: Option<InPlaceCheck>,
    old: Option<BasisFile>,
    /// Whether what the search has found is hashed again when it is read.
    distrusts_search: bool,
    /// With `--since`, a chunk that is overlooked may never be sent.
    may_probe: bool,
    is_probing: bool,
    /// This is the first chunk of the last block.
    cursor: PlacedChunk,
    /// The bytes of the blocks so far, and those of them that need not be sent.
    scanned_bytes: u64,
    saved_bytes: u64,
    chunk_buffer: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct PlacedChunk {
    number: usize,
    offset: u64,
}

/// The part of a chunk that lies within one block.
struct Piece<'a> {
    chunk: Chunk,
    place: PlacedChunk,
    /// So many of the chunk's bytes lie before the block.
    skipped: u64,
    out: &'a mut [u8],
}

impl Matcher {
    pub(crate) fn new(
        index: &[u8],
        file: &FileInfo,
        data: Arc<dyn Storage>,
        basis: Basis,
    ) -> Result<Self, IndexError> {
        let index = Index::parse(index, file.size.unwrap_or(0))?;
        let assumed_bytes = file.assumed_bytes.unwrap_or(0);
        Ok(Self {
            check: basis.must_match.then(|| InPlaceCheck::new(&index, assumed_bytes)),
            old: BasisFile::choose(basis.old_files, basis.has_own_name, &index),
            index,
            data,
            is_in_place: basis.is_in_place,
            // What was taken from the basis file may be why the digest has failed.
            distrusts_search: basis.is_in_place,
            may_probe: file.assumed_bytes.is_none(),
            is_probing: false,
            cursor: PlacedChunk::default(),
            scanned_bytes: 0,
            saved_bytes: 0,
            chunk_buffer: Vec::new(),
        })
    }

    /// Does a step's work towards a block. Blocks must be asked for in the order of the file.
    pub(crate) fn advance(&mut self, layout: Layout, sbn: Sbn) -> MatchResult {
        if let Some(check) = &mut self.check {
            match check.advance(&self.index, self.data.as_ref()) {
                Some(true) => self.check = None,
                Some(false) => return MatchResult::OtherVersion,
                None => return MatchResult::Searching { has_many_hits: true },
            }
        }
        if let Some(old) = self.old.as_mut().filter(|old| !old.is_searched()) {
            old.search_further(&self.index);
            return MatchResult::Searching { has_many_hits: self.has_many_hits() };
        }
        let Ok(block) = layout.oti.block(sbn.0) else { return MatchResult::UnusableIndex };
        let mut reused = self.scan(layout, sbn, block);
        if !self.distrusts_search && self.old.as_ref().is_some_and(BasisFile::has_changed) {
            self.distrusts_search = true;
            reused = self.scan(layout, sbn, block);
        }
        let saved = reused.symbols.iter().filter(|&&symbol| symbol != SymbolMatch::Missing);
        self.saved_bytes += (saved.count() * layout.oti.symbol_size()) as u64;
        self.scanned_bytes += block.length;
        let is_barren = reused.found_bytes == 0 && reused.symbols.contains(&SymbolMatch::Missing);
        self.is_probing = self.may_probe && is_barren;
        MatchResult::Block { block: Box::new(reused), has_many_hits: self.has_many_hits() }
    }

    fn has_many_hits(&self) -> bool {
        let is_enough = |part: u64, whole: u64| part > 0 && part >= whole / BYTES_PER_HIT;
        let locator = self.old.as_ref().map(BasisFile::locator);
        locator.is_some_and(|locator| is_enough(locator.useful_bytes(), locator.searched_bytes()))
            || is_enough(self.saved_bytes, self.scanned_bytes)
    }

    fn scan(&mut self, layout: Layout, sbn: Sbn, block: Block) -> MatchedBlock {
        let start = layout.part.offset + block.offset;
        let symbol_size = layout.oti.symbol_size();
        let mut bytes = vec![0; block.length as usize];
        let mut symbols = vec![SymbolMatch::InPlace; block.symbols as usize];
        let mut found_bytes = 0;

        let mut place = self.seek(start);
        let mut position = 0;
        while let Some(&chunk) = self.index.chunks().get(place.number)
            && position < bytes.len()
        {
            let skipped = (start + position as u64).saturating_sub(place.offset);
            let length = (chunk.length() - skipped).min((bytes.len() - position) as u64);
            let range = position..position + length as usize;
            let piece = Piece { chunk, place, skipped, out: &mut bytes[range.clone()] };
            let symbol_match = self.find(piece);
            if symbol_match != SymbolMatch::Missing && !chunk.is_zeros() {
                found_bytes += length;
                self.is_probing = false;
            }
            for symbol in &mut symbols[range.start / symbol_size..range.end.div_ceil(symbol_size)] {
                *symbol = symbol_match.max(*symbol);
            }
            position = range.end;
            place = PlacedChunk { number: place.number + 1, offset: place.offset + chunk.length() };
        }
        // A block that reaches beyond the index has nothing there.
        if position < bytes.len() {
            symbols[position / symbol_size..].fill(SymbolMatch::Missing);
        }
        for gap in missing_ranges(&symbols, symbol_size) {
            self.data.expect_overwrite(start + gap.start..start + gap.end.min(block.length));
        }
        MatchedBlock { layout, sbn, block, bytes: bytes.into(), symbols, found_bytes }
    }

    /// Moves on to the chunk that has the byte at this offset.
    fn seek(&mut self, offset: u64) -> PlacedChunk {
        while let Some(chunk) = self.index.chunks().get(self.cursor.number)
            && self.cursor.offset + chunk.length() <= offset
        {
            self.cursor.number += 1;
            self.cursor.offset += chunk.length();
        }
        self.cursor
    }

    /// Fills the piece, unless it is missing. What cannot be read counts as that.
    fn find(&mut self, mut piece: Piece<'_>) -> SymbolMatch {
        let offset = piece.place.offset;
        if piece.chunk.is_zeros() {
            let is_read = self.data.read_exact(piece.out, offset + piece.skipped).is_ok();
            if is_read && zeros::are_all(piece.out) {
                return SymbolMatch::InPlace;
            }
            piece.out.fill(0);
            return SymbolMatch::Found;
        }
        let may_guess = !self.is_probing || piece.place.number.is_multiple_of(CHUNKS_PER_PROBE);
        let buffer = &mut self.chunk_buffer;
        if self.is_in_place && may_guess && piece.fill_if_at(self.data.as_ref(), offset, buffer) {
            return SymbolMatch::InPlace;
        }
        let Some(old) = &self.old else { return SymbolMatch::Missing };
        let is_found = match old.locator().offset_of(piece.place.number) {
            Some(found) if self.distrusts_search => piece.fill_if_at(old.file(), found, buffer),
            Some(found) => old.file().read_exact(piece.out, found + piece.skipped).is_ok(),
            // Next to an edit the basis file is cut elsewhere, though it may have the same bytes.
            None => may_guess && piece.fill_if_at(old.file(), offset, buffer),
        };
        if is_found { SymbolMatch::Found } else { SymbolMatch::Missing }
    }
}

impl Piece<'_> {
    /// Fills the piece if the storage has the whole chunk at this offset, and returns whether it has.
    fn fill_if_at(&mut self, storage: &dyn Storage, offset: u64, buffer: &mut Vec<u8>) -> bool {
        buffer.resize(self.chunk.length() as usize, 0);
        let is_there = storage.read_exact(buffer, offset).is_ok() && self.chunk.matches(buffer);
        if is_there {
            self.out.copy_from_slice(&buffer[self.skipped as usize..][..self.out.len()]);
        }
        is_there
    }
}

/// The stretches of a block's bytes that its missing symbols cover.
fn missing_ranges(symbols: &[SymbolMatch], symbol_size: usize) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    let mut start = 0;
    for run in symbols.chunk_by(PartialEq::eq) {
        let end = start + (run.len() * symbol_size) as u64;
        if run[0] == SymbolMatch::Missing {
            ranges.push(start..end);
        }
        start = end;
    }
    ranges
}
