//! One download's files, as the thread that takes in symbols writes them.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use crate::base::digest::Tag;
use crate::store::directory::Store;
use crate::store::download::{BlockInFile, BlockStorage, JOURNAL, PendingWrite, Record};
use crate::store::log;
use crate::store::state::{DATA, PARTIALS, create_private};
use crate::store::tree::open_own;
use crate::wire::PartIndex;

const JOURNAL_FILE: &str = "journal";

/// Decoded blocks give back their room in the spool once there are so many. Each time costs a
/// write to the journal.
const SPENT_BLOCKS: usize = 4;
/// A sender works on one or two parts at a time, so more open spools would only use up descriptors.
const MAX_OPEN_SPOOLS: usize = 8;

/// A download's data, spools and journal. The files are opened as they are needed, and can be
/// closed at any time.
pub(crate) struct Download {
    directory: PathBuf,
    data: Option<Arc<File>>,
    spools: HashMap<PartIndex, Arc<File>>,
    /// These records are true of the files, but not yet in the journal.
    unrecorded: Vec<Record>,
    /// These blocks are decoded, but their symbols still take up the spool.
    spent: Vec<BlockInFile>,
}

impl Download {
    /// Creates the download `key`, or hands `restore` the records of an earlier one, as far as
    /// they are intact and it takes them.
    pub(crate) fn open(
        store: &Store,
        key: Tag,
        mut restore: impl FnMut(Record) -> bool,
    ) -> io::Result<Self> {
        let directory = store.directory(PARTIALS)?.join(key.to_string());
        create_private(&directory)?;
        let has_data = directory.join(DATA).metadata().is_ok_and(|data| data.len() > 0);
        let journal = directory.join(JOURNAL_FILE);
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
        Ok(Self {
            directory,
            data: None,
            spools: HashMap::new(),
            unrecorded: Vec::new(),
            spent: Vec::new(),
        })
    }

    /// Returns the bytes that the files have grown by.
    pub(crate) fn write(&mut self, write: &PendingWrite) -> io::Result<u64> {
        let Some(span) = write.span() else { return Ok(0) };
        let file = if span.spooled { self.spool(span.block.part)? } else { self.data()? };
        let length = write.write_to(&*file)?;
        match self.unrecorded.last_mut() {
            Some(Record::Symbols(last)) if last.is_followed_by(&span) => {
                last.count += span.count;
            }
            _ => self.unrecorded.push(Record::Symbols(span)),
        }
        Ok(length)
    }

    /// Takes a record for the journal. A new object also makes the data long enough for it.
    pub(crate) fn record(&mut self, record: Record) -> io::Result<()> {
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
            JOURNAL.append(&self.directory.join(JOURNAL_FILE), records, log::Durability::Cached)?;
            self.unrecorded = Vec::new();
        }
        Ok(())
    }

    pub(super) fn has_open_files(&self) -> bool {
        self.data.is_some() || !self.spools.is_empty()
    }

    pub(super) fn close_files(&mut self) {
        self.data = None;
        self.spools = HashMap::new();
    }

    pub(crate) fn data(&mut self) -> io::Result<Arc<File>> {
        if let Some(data) = &self.data {
            return Ok(data.clone());
        }
        let data = Arc::new(open_own(&self.directory.join(DATA))?);
        self.data = Some(data.clone());
        Ok(data)
    }

    pub(crate) fn block_storage(&mut self, part: PartIndex) -> io::Result<BlockStorage> {
        let mut spent = Vec::new();
        if self.spent.len() >= SPENT_BLOCKS {
            // Until the journal has them as decoded, a restart would need their symbols.
            self.checkpoint()?;
            spent.extend(
                self.spent.drain(..).filter(|block| block.part == part).map(|block| block.sbn),
            );
        }
        Ok(BlockStorage::new(self.data()?, self.spool(part)?, spent))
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
