//! One download's files, as the thread that takes in symbols writes them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::block::BlockFiles;
use super::journal::{BlockInFile, JOURNAL, Layout, Record, SymbolSpan};
use crate::base::digest::Tag;
use crate::fec::Block;
use crate::store::tree::open_own;
use crate::store::{Store, create_private, log};
use crate::wire::{Esi, PartIndex, Sbn};

pub(in crate::store) const PARTIALS: &str = "partial";
pub(in crate::store) const DATA: &str = "data";

const MAX_RUN: u32 = 128;
/// Their room in the spool is given back once so many blocks are decoded.
const SPENT_BLOCKS: usize = 4;
const MAX_OPEN_SPOOLS: usize = 8;

/// A symbol that is to be kept.
#[derive(Debug)]
pub(crate) struct IncomingSymbol {
    pub(crate) layout: Layout,
    pub(crate) sbn: Sbn,
    pub(crate) block: Block,
    pub(crate) esi: Esi,
    /// Its place among the block's spooled symbols. Without one it goes to the data file.
    pub(crate) spool_index: Option<u32>,
    pub(crate) bytes: Bytes,
}

/// Symbols that go to disk in one write.
#[derive(Default)]
pub(crate) struct PendingWrite {
    /// What they are, and their offset in the data file or the spool.
    head: Option<(SymbolSpan, u64)>,
    /// The packets' own memory, so that the kernel's copy is the only one.
    pieces: Vec<Bytes>,
    length: usize,
}

impl PendingWrite {
    /// Adds a symbol, unless it does not follow on.
    pub(crate) fn extend(&mut self, symbol: &IncomingSymbol) -> bool {
        let &IncomingSymbol { ref layout, sbn, block, esi, spool_index, bytes: ref symbol } =
            symbol;
        let size = layout.oti.symbol_size();
        let spooled = spool_index.is_some();
        let within = u64::from(esi.0) * size as u64;
        let offset = match spool_index {
            Some(index) => layout.spool_offset(sbn, block, index),
            None => layout.part.offset + block.offset + within,
        };
        let next = SymbolSpan {
            block: BlockInFile { part: layout.part.index, sbn },
            first: esi,
            count: 0,
            spooled,
        };
        let (symbols, start) = self.head.get_or_insert((next, offset));
        let follows = symbols.is_followed_by(&next);
        if !follows || *start + self.length as u64 != offset || symbols.count == MAX_RUN {
            return false;
        }
        symbols.count += 1;
        if spooled {
            let padding = vec![0; size - symbol.len()];
            self.pieces.extend([
                Bytes::copy_from_slice(&esi.0.to_be_bytes()),
                symbol.clone(),
                padding.into(),
            ]);
            self.length += layout.spool_stride();
        } else {
            let length = (block.length - within).min(size as u64) as usize;
            self.pieces.push(symbol.slice(..length));
            self.length += length;
        }
        true
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none()
    }

    pub(crate) fn clear(&mut self) {
        self.head = None;
        self.pieces.clear();
        self.length = 0;
    }
}

/// Its files are opened as they are needed, and can be closed at any time.
pub(crate) struct Download {
    directory: PathBuf,
    data: Option<Arc<File>>,
    spools: HashMap<PartIndex, Arc<File>>,
    /// True of the files, but not yet in the journal.
    unrecorded: Vec<Record>,
    /// The last blocks that were decoded, by part and number, whose symbols still take up the spool.
    spent: Vec<BlockInFile>,
}

impl Download {
    /// Creates the download `key`, or hands `restore` the records of an earlier one, as far as
    /// they are whole and it takes them.
    pub(crate) fn open(
        store: &Store,
        key: Tag,
        mut restore: impl FnMut(Record) -> bool,
    ) -> io::Result<Self> {
        let directory = store.directory(PARTIALS)?.join(key.to_string());
        create_private(&directory)?;
        let has_data = directory.join(DATA).metadata().is_ok_and(|data| data.len() > 0);
        let journal = directory.join("journal");
        let read = JOURNAL.read(&journal, |bytes| {
            let record = bytes.filter(|_| has_data).and_then(|bytes| Record::parse(&bytes));
            if record.is_some_and(&mut restore) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        match read {
            Ok(()) => {}
            Err(log::Error::Newer(_)) => std::fs::remove_file(journal)?,
            Err(log::Error::Io(error)) => return Err(error),
        }
        let (spools, unrecorded, spent) = Default::default();
        Ok(Self { directory, data: None, spools, unrecorded, spent })
    }

    /// Returns the bytes that the files have grown by.
    pub(crate) fn write(&mut self, run: &PendingWrite) -> io::Result<u64> {
        let Some((symbols, offset)) = run.head else { return Ok(0) };
        let file = if symbols.spooled { self.spool(symbols.block.part) } else { self.data() };
        write_all_at(&*file?, &run.pieces, offset)?;
        match self.unrecorded.last_mut() {
            Some(Record::Symbols(last)) if last.is_followed_by(&symbols) => {
                last.count += symbols.count;
            }
            _ => self.unrecorded.push(Record::Symbols(symbols)),
        }
        Ok(run.length as u64)
    }

    pub(crate) fn note(&mut self, record: Record) -> io::Result<()> {
        if let Record::Object(layout) = record {
            let data = self.data()?;
            if data.metadata()?.len() < layout.end() {
                data.set_len(layout.end())?;
            }
        }
        if let Record::Decoded(block) = record {
            self.spent.push(block);
        }
        self.unrecorded.push(record);
        Ok(())
    }

    /// Brings the journal up to date. It follows the data, so it never claims what a kill would
    /// lose. It is not synced: after a power cut the digest decides.
    pub(crate) fn checkpoint(&mut self) -> io::Result<()> {
        if !self.unrecorded.is_empty() {
            let records = self.unrecorded.iter().map(|record| record.to_bytes());
            JOURNAL.append(&self.directory.join("journal"), records, false)?;
            self.unrecorded = Vec::new();
        }
        Ok(())
    }

    pub(crate) fn is_open(&self) -> bool {
        self.data.is_some() || !self.spools.is_empty()
    }

    pub(crate) fn close_files(&mut self) {
        self.data = None;
        self.spools = HashMap::new();
    }

    pub(crate) fn data(&mut self) -> io::Result<Arc<File>> {
        if let Some(data) = &self.data {
            return Ok(data.clone());
        }
        Ok(self.data.insert(Arc::new(open_own(&self.directory.join(DATA))?)).clone())
    }

    pub(crate) fn block_files(&mut self, part: PartIndex) -> io::Result<BlockFiles> {
        let mut spent = Vec::new();
        if self.spent.len() >= SPENT_BLOCKS {
            // Until the journal has them as decoded, a restart would need their symbols.
            self.checkpoint()?;
            spent.extend(
                self.spent.drain(..).filter(|block| block.part == part).map(|block| block.sbn),
            );
        }
        Ok(BlockFiles { data: self.data()?, spool: self.spool(part)?, spent })
    }

    fn spool(&mut self, part: PartIndex) -> io::Result<Arc<File>> {
        if let Some(spool) = self.spools.get(&part) {
            return Ok(spool.clone());
        }
        if self.spools.len() == MAX_OPEN_SPOOLS {
            self.spools.clear();
        }
        let spool = Arc::new(open_own(&self.directory.join(format!("spool-{}", part.0)))?);
        self.spools.insert(part, spool.clone());
        Ok(spool)
    }
}

fn write_all_at(file: &File, pieces: &[Bytes], mut offset: u64) -> io::Result<()> {
    let mut slices: Vec<IoSlice<'_>> =
        pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| IoSlice::new(piece)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        let written =
            nix::sys::uio::pwritev(file, rest, offset.try_into().map_err(io::Error::other)?)?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut rest, written);
        offset += written as u64;
    }
    Ok(())
}
