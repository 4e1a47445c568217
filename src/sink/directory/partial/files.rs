//! One download's files, as the thread that takes in symbols writes them.

use std::collections::HashMap;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fence::Fence;
use crate::base::digest::Tag;
use crate::base::text;
use crate::proto::receiver::{BlockInFile, Failure, Record};
use crate::sink::directory::download_file::{Damage, DownloadFile, History};
use crate::sink::directory::store::Store;
use crate::sink::download::{
    BlockStorage, JOURNAL, PARKED_JOURNAL, Parking, PendingWrite, Storage,
};
use crate::sink::log;
use crate::sink::out::state::{DATA, create_private};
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
    data: Option<Arc<DownloadFile>>,
    spools: HashMap<PartIndex, Arc<DownloadFile>>,
    /// These records are true of the files, but not yet in the journal.
    unrecorded: Vec<Record>,
    /// These blocks are decoded, but their symbols still take up the spool.
    spent: Vec<BlockInFile>,
    spooling: Spooling,
    fence: Fence,
    /// Whether the data file has content that no journal tells of, as after a failed digest.
    has_old_data: bool,
    history: History,
    /// Whether the data has been lent out to be hashed.
    is_being_hashed: bool,
    damage: Damage,
}

/// Where a download keeps the symbols that are not in their own places.
enum Spooling {
    /// Each object has a spool file, which is mostly holes.
    Apart,
    /// Without holes, such a file would be as large as the data. So they are parked in the data.
    Parked { parking: Parking },
    /// They are parked, and nothing but the journal is written any more.
    ParkedAndClosed,
}

impl Download {
    /// Creates the download `key`, or hands `restore` the records of an earlier one, as far as
    /// they are intact and it takes them.
    pub(crate) fn open(
        store: &Store,
        key: Tag,
        mut restore: impl FnMut(Record) -> bool,
    ) -> io::Result<Self> {
        let directory = store.download_directory(key)?;
        create_private(&directory).map_err(|error| text::io_error("create", &directory, error))?;
        let has_data = directory.join(DATA).metadata().is_ok_and(|data| data.len() > 0);
        let journal = directory.join(JOURNAL_FILE);
        let mut parking = Parking::new(store.parking_memory.clone());
        let restore = |record| has_data && restore(record);
        let journal = read_journal(&journal, &mut parking, restore)
            .map_err(|error| text::io_error("read", &journal, error))?;
        let has_old_data = has_data && matches!(journal, Journal::Empty);
        let parks = match journal {
            Journal::Empty => !store.has_holes,
            Journal::Apart => false,
            Journal::Parked => true,
        };
        let spooling = if parks { Spooling::Parked { parking } } else { Spooling::Apart };
        Ok(Self {
            directory,
            data: None,
            spools: HashMap::new(),
            unrecorded: Vec::new(),
            spent: Vec::new(),
            spooling,
            fence: Fence::default(),
            has_old_data,
            history: History { is_resumed: has_data, ..History::default() },
            is_being_hashed: false,
            damage: Damage::default(),
        })
    }

    /// Has zeros left as holes in the data. That must be asked before anything is written, and is of
    /// no effect where other bytes may lie in their place.
    pub(crate) fn leave_holes(&mut self) {
        self.history.is_sparse = !self.has_old_data && matches!(self.spooling, Spooling::Apart);
    }

    /// Why the download must be thrown away, if it must.
    pub(crate) fn damage(&self) -> Option<&Failure> {
        self.damage.get()
    }

    /// Returns the most bytes that the files can have grown by.
    pub(crate) fn write(&mut self, write: &PendingWrite) -> io::Result<u64> {
        let Some(span) = write.span() else { return Ok(0) };
        let has_spool = matches!(self.spooling, Spooling::Apart);
        let file =
            if span.spooled && has_spool { self.spool(span.block.part)? } else { self.data()? };
        let written = match &mut self.spooling {
            Spooling::Parked { parking } => parking.write(write, &*file)?,
            _ => {
                write.write_to(&*file)?;
                Some(span)
            }
        };
        let Some(span) = written else { return Ok(0) };
        match self.unrecorded.last_mut() {
            Some(Record::Symbols(last)) if last.is_followed_by(&span) => {
                last.count += span.count;
            }
            _ => self.unrecorded.push(Record::Symbols(span)),
        }
        Ok(write.length())
    }

    pub(crate) fn has_old_data(&self) -> bool {
        self.has_old_data
    }

    /// Removes the journal and the spools, so that the data counts for nothing until it is checked.
    pub(crate) fn forget_all_but_data(self) -> io::Result<()> {
        for entry in std::fs::read_dir(&self.directory)? {
            let entry = entry?;
            if entry.file_name() != DATA {
                std::fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// Takes a record for the journal. A new object also makes the data long enough for it.
    pub(crate) fn record(&mut self, record: Record) -> io::Result<()> {
        if let Record::Object(layout) = record {
            let data = self.data()?;
            if data.length()? < layout.end() {
                data.set_len(layout.end())?;
            }
        }
        self.unrecorded.push(record);
        if let Spooling::Parked { parking } = &mut self.spooling {
            parking.record(record)?;
            if matches!(record, Record::Decoded(_)) {
                // The journal has the block as lost until now. If this fails, so will the next
                // regular checkpoint, which reports it.
                let _ = self.checkpoint();
            }
        } else if let Record::Decoded(block) = record {
            self.spent.push(block);
        } else if let Record::PartReset(part) = record {
            // Their room in the spool is needed again.
            self.spent.retain(|block| block.part != part);
        }
        Ok(())
    }

    /// Brings the journal up to date. It follows the data, so it never claims what a kill would
    /// lose. It is not synced: after a power cut the digest decides.
    pub(crate) fn checkpoint(&mut self) -> io::Result<()> {
        if !self.unrecorded.is_empty() {
            let records = self.unrecorded.iter().map(|record| record.to_bytes());
            let format = match self.spooling {
                Spooling::Apart => JOURNAL,
                Spooling::Parked { .. } | Spooling::ParkedAndClosed => PARKED_JOURNAL,
            };
            let path = self.directory.join(JOURNAL_FILE);
            let appended = format.append(&path, records, log::Durability::Cached);
            appended.map_err(|error| text::io_error("write", &path, error))?;
            self.unrecorded = Vec::new();
        }
        Ok(())
    }

    pub(crate) fn has_open_files(&self) -> bool {
        self.data.is_some() || !self.spools.is_empty()
    }

    /// Lets go of all but the records that are not yet in the journal.
    pub(crate) fn close(&mut self) {
        self.close_files();
        self.fence = Fence::default();
        if matches!(self.spooling, Spooling::Parked { .. }) {
            self.spooling = Spooling::ParkedAndClosed;
        }
    }

    pub(crate) fn close_files(&mut self) {
        self.history.was_closed_after_hashing |= self.is_being_hashed;
        self.data = None;
        self.spools = HashMap::new();
    }

    /// Returns the data, for a caller that may hash it.
    pub(crate) fn data_to_hash(&mut self) -> io::Result<Arc<DownloadFile>> {
        self.is_being_hashed = true;
        self.data()
    }

    fn data(&mut self) -> io::Result<Arc<DownloadFile>> {
        if let Some(data) = &self.data {
            return Ok(data.clone());
        }
        let data = self.open_file(DATA, self.history)?;
        self.data = Some(data.clone());
        Ok(data)
    }

    /// Returns the data, for a worker that writes to it.
    pub(crate) fn data_for_worker(&mut self) -> io::Result<Arc<dyn Storage>> {
        let data = self.data()?;
        Ok(self.fence.around(data))
    }

    pub(crate) fn block_storage(&mut self, block: BlockInFile) -> io::Result<BlockStorage> {
        let data = self.data_for_worker()?;
        if let Spooling::Parked { parking } = &self.spooling {
            let storage = BlockStorage::parked(data, parking.symbols(block));
            self.journal_as_lost(block)?;
            return Ok(storage);
        }

        let part = block.part;
        let mut spent = Vec::new();
        if self.spent.len() >= SPENT_BLOCKS {
            // Until the journal has them as decoded, a restart would need their symbols.
            self.checkpoint()?;
            spent.extend(
                self.spent.drain(..).filter(|block| block.part == part).map(|block| block.sbn),
            );
        }
        Ok(BlockStorage::new(data, self.spool(part)?, spent))
    }

    /// A decode overwrites the block's parked symbols. If it is cut short, the next attempt must not
    /// take what is left there for them.
    fn journal_as_lost(&mut self, block: BlockInFile) -> io::Result<()> {
        self.unrecorded.push(Record::Reset(block));
        let result = self.checkpoint();
        if result.is_err() {
            self.unrecorded.pop();
        }
        result
    }

    fn spool(&mut self, part: PartIndex) -> io::Result<Arc<DownloadFile>> {
        if let Some(spool) = self.spools.get(&part) {
            return Ok(spool.clone());
        }
        if self.spools.len() == MAX_OPEN_SPOOLS {
            self.spools.clear();
        }
        // A spool's bytes are used only by way of the data, whose digest decides.
        let spool = self.open_file(&format!("spool-{}", part.0), History::default())?;
        self.spools.insert(part, spool.clone());
        Ok(spool)
    }

    fn open_file(&self, name: &str, history: History) -> io::Result<Arc<DownloadFile>> {
        DownloadFile::open(self.directory.join(name), history, self.damage.clone()).map(Arc::new)
    }
}

/// The kind of download that a journal tells of.
enum Journal {
    /// It had no usable record, and is gone.
    Empty,
    Apart,
    Parked,
}

/// Hands `restore` the records of a journal of either version. Those of a parked download that it
/// takes also go to `parking`.
fn read_journal(
    path: &Path,
    parking: &mut Parking,
    mut restore: impl FnMut(Record) -> bool,
) -> io::Result<Journal> {
    if !log::exists(path)? {
        return Ok(Journal::Empty);
    }
    let mut journal = Journal::Empty;
    let mut result = JOURNAL.read(path, |bytes| {
        if !bytes.as_ref().and_then(Record::parse).is_some_and(&mut restore) {
            return ControlFlow::Break(());
        }
        journal = Journal::Apart;
        ControlFlow::Continue(())
    });
    if matches!(result, Err(log::Error::Version(_))) {
        result = PARKED_JOURNAL.read(path, |bytes| {
            let is_taken = |record| restore(record) && parking.record(record).is_ok();
            if !bytes.as_ref().and_then(Record::parse).is_some_and(is_taken) {
                return ControlFlow::Break(());
            }
            journal = Journal::Parked;
            ControlFlow::Continue(())
        });
    }
    if let Err(log::Error::Io(error)) = result {
        return Err(error);
    }
    if matches!(journal, Journal::Empty) {
        // Its header may be of another version than the new download's.
        std::fs::remove_file(path)?;
    }
    Ok(journal)
}
