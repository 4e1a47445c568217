//! Gathering symbols that lie next to each other, so that they take one write.

use std::io;

use bytes::Bytes;

use super::storage::Storage;
use crate::proto::receiver::{IncomingSymbol, SymbolSpan};
use crate::wire::Esi;

/// A spooled symbol is its ESI, its bytes and its padding.
const PIECES_PER_SPOOLED_SYMBOL: usize = 3;
/// One system call takes at most 1,024 pieces.
const MAX_SYMBOLS: u32 = 128;

/// A span of symbols that is yet to be written.
#[derive(Default)]
pub(crate) struct PendingWrite {
    span: Option<SymbolSpan>,
    /// Where the span starts in the data or the spool.
    offset: u64,
    /// These are the packets' own memory, so that the kernel's copy is the only one.
    pieces: Vec<Bytes>,
    length: usize,
    /// Whether the span is only to be recorded, since the data has it already.
    is_in_place: bool,
}

impl PendingWrite {
    /// Adds a symbol if it follows on from the others, and returns whether it did.
    pub(crate) fn extend(&mut self, symbol: &IncomingSymbol) -> bool {
        let offset = symbol.offset();
        let next = SymbolSpan {
            block: symbol.block_in_file(),
            first: symbol.esi,
            count: 1,
            spooled: symbol.spool_index.is_some(),
        };
        match &mut self.span {
            None => {
                self.span = Some(next);
                self.offset = offset;
                self.is_in_place = symbol.is_in_place;
            }
            Some(span) => {
                let is_adjacent = self.offset + self.length as u64 == offset;
                let is_alike = self.is_in_place == symbol.is_in_place;
                if !span.is_followed_by(&next)
                    || !is_adjacent
                    || !is_alike
                    || span.count == MAX_SYMBOLS
                {
                    return false;
                }
                span.count += 1;
            }
        }
        self.add_pieces(symbol);
        true
    }

    fn add_pieces(&mut self, symbol: &IncomingSymbol) {
        let symbol_size = symbol.layout.oti.symbol_size();
        if symbol.spool_index.is_some() {
            let esi = Bytes::copy_from_slice(&symbol.esi.0.to_be_bytes());
            let padding = Bytes::from(vec![0; symbol_size - symbol.bytes.len()]);
            self.pieces.extend([esi, symbol.bytes.clone(), padding]);
            self.length += symbol.layout.spool_stride();
        } else {
            // The padding of an object's last symbol is no part of the file.
            let rest_of_block = symbol.block.length - symbol.offset_in_block();
            let length = rest_of_block.min(symbol_size as u64) as usize;
            self.pieces.push(symbol.bytes.slice(..length));
            self.length += length;
        }
    }

    /// The symbols that it holds, if any.
    pub(crate) fn span(&self) -> Option<SymbolSpan> {
        self.span
    }

    /// The bytes that it adds to the data or to a spool file.
    pub(crate) fn length(&self) -> u64 {
        if self.is_in_place { 0 } else { self.length as u64 }
    }

    /// The symbols of a span that is for the spool, without their padding.
    pub(crate) fn spooled_symbols(&self) -> impl Iterator<Item = (Esi, &Bytes)> {
        let first = self.span.map_or(0, |span| span.first.0);
        let bytes = self.pieces.iter().skip(1).step_by(PIECES_PER_SPOOLED_SYMBOL);
        (first..).map(Esi).zip(bytes)
    }

    /// Writes to the data or the spool, whichever the span is for. Returns the number of bytes.
    pub(crate) fn write_to(&self, storage: &dyn Storage) -> io::Result<u64> {
        if self.is_in_place {
            storage.keep(self.offset..self.offset + self.length as u64);
            return Ok(0);
        }
        storage.write_pieces(&self.pieces, self.offset)?;
        Ok(self.length as u64)
    }

    pub(crate) fn clear(&mut self) {
        self.span = None;
        self.pieces.clear();
        self.length = 0;
    }
}
