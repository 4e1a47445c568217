//! One download's files, as the thread that takes in symbols writes them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use super::block::BlockFiles;
use super::journal::{JOURNAL, Layout, Record, Symbols};
use super::tree::open_own;
use super::{Store, create_private, log};
use crate::base::digest::Tag;
use crate::fec::{Block, PayloadId};

pub(super) const PARTIALS: &str = "partial";
pub(super) const DATA: &str = "data";

const MAX_RUN: u32 = 128;
/// Their room in the spool is given back once so many blocks are decoded.
const SPENT_BLOCKS: usize = 4;
const MAX_OPEN_SPOOLS: usize = 8;

/// Symbols that go to disk in one write.
#[derive(Default)]
pub(crate) struct Run {
    /// What they are, and their offset in the data file or the spool.
    head: Option<(Symbols, u64)>,
    /// The packets' own memory, so that the kernel's copy is the only one.
    pieces: Vec<Bytes>,
    length: usize,
}

impl Run {
    /// Adds a symbol, unless it does not follow on. `spool_index` is its place among the block's
    /// spooled symbols; without one it goes to the data file.
    pub(crate) fn extend(
        &mut self,
        (layout, block): (&Layout, Block),
        PayloadId { sbn, esi }: PayloadId,
        spool_index: Option<u32>,
        symbol: &Bytes,
    ) -> bool {
        let (size, spooled) = (layout.oti.symbol_size(), spool_index.is_some());
        let within = u64::from(esi) * size as u64;
        let offset = match spool_index {
            Some(index) => layout.spool_offset(sbn, block, index),
            None => layout.part.offset + block.offset + within,
        };
        let next = Symbols { part: layout.part.index, sbn, esi, count: 0, spooled };
        let (symbols, start) = self.head.get_or_insert((next, offset));
        let follows = Symbols { esi: symbols.esi + symbols.count, count: 0, ..*symbols } == next;
        if !follows || *start + self.length as u64 != offset || symbols.count == MAX_RUN {
            return false;
        }
        symbols.count += 1;
        if spooled {
            let padding = vec![0; size - symbol.len()];
            self.pieces.extend([
                Bytes::copy_from_slice(&esi.to_be_bytes()),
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
pub(crate) struct Partial {
    directory: PathBuf,
    data: Option<Arc<File>>,
    spools: HashMap<u32, Arc<File>>,
    /// True of the files, but not yet in the journal.
    unrecorded: Vec<Record>,
    /// The last blocks that were decoded, by part and number, whose symbols still take up the spool.
    spent: Vec<(u32, u32)>,
    /// The bytes that have been set aside in the spools, and not yet filled.
    reserved: u64,
}

impl Partial {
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
        Ok(Self { directory, data: None, spools, unrecorded, spent, reserved: 0 })
    }

    /// Returns the bytes that the files have grown by.
    pub(crate) fn write(&mut self, run: &Run) -> io::Result<u64> {
        let Some((symbols, offset)) = run.head else { return Ok(0) };
        let file = if symbols.spooled { self.spool(symbols.part) } else { self.data() };
        write_all_at(&*file?, &run.pieces, offset)?;
        match self.unrecorded.last_mut() {
            Some(Record::Symbols(last))
                if (Symbols { esi: last.esi + last.count, count: symbols.count, ..*last })
                    == symbols =>
            {
                last.count += symbols.count;
            }
            _ => self.unrecorded.push(Record::Symbols(symbols)),
        }
        let prepaid = if symbols.spooled { self.reserved.min(run.length as u64) } else { 0 };
        self.reserved -= prepaid;
        Ok(run.length as u64 - prepaid)
    }

    /// Fills the first entries of a block that has none in the spool with zeros, and returns their
    /// bytes. Getting new pages is most of the cost of a write, and `fallocate` would not touch
    /// them. A failure is left for the symbols themselves to meet.
    pub(crate) fn reserve(&mut self, layout: &Layout, sbn: u32, symbols: u32) -> u64 {
        let (Ok(spool), Ok(block)) = (self.spool(layout.part.index), layout.oti.block(sbn)) else {
            return 0;
        };
        let zeros = vec![Bytes::from(vec![0; layout.spool_stride()]); symbols as usize];
        let _ = write_all_at(&spool, &zeros, layout.spool_offset(sbn, block, 0));
        let bytes = u64::from(symbols) * layout.spool_stride() as u64;
        self.reserved += bytes;
        bytes
    }

    pub(crate) fn note(&mut self, record: Record) -> io::Result<()> {
        if let Record::Object(layout) = record {
            let data = self.data()?;
            if data.metadata()?.len() < layout.end() {
                data.set_len(layout.end())?;
            }
        }
        if let Record::Decoded { part, sbn } = record {
            self.spent.push((part, sbn));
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

    pub(crate) fn block_files(&mut self, part: u32) -> io::Result<BlockFiles> {
        let mut spent = Vec::new();
        if self.spent.len() >= SPENT_BLOCKS {
            // Until the journal has them as decoded, a restart would need their symbols.
            self.checkpoint()?;
            spent.extend(self.spent.drain(..).filter(|block| block.0 == part).map(|block| block.1));
        }
        Ok(BlockFiles { data: self.data()?, spool: self.spool(part)?, spent })
    }

    fn spool(&mut self, part: u32) -> io::Result<Arc<File>> {
        if let Some(spool) = self.spools.get(&part) {
            return Ok(spool.clone());
        }
        if self.spools.len() == MAX_OPEN_SPOOLS {
            self.spools.clear();
        }
        let spool = Arc::new(open_own(&self.directory.join(format!("spool-{part}")))?);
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
