//! The downloads that are open on disk, and the writing of their symbols.

mod unjournaled;
mod work;

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use super::Input;
use crate::base::digest::Tag;
use crate::base::text;
use crate::recv::core::AttemptId;
use crate::store::{
    Download, Failure, FailureKind, Inventory, PendingWrite, Record, Store, Verifier, Version,
};
use crate::wire::fdt::FileInfo;

use unjournaled::Unjournaled;
use work::Work;

/// The most that a kill can lose, beyond what is queued.
const CHECKPOINT: Duration = Duration::from_millis(400);
const SWEEP: Duration = Duration::from_secs(60);
/// The downloads that keep their files open between writes.
const MAX_OPEN: usize = 64;

/// More than our sender weaves together.
const MAX_RUNS: usize = 24;
const MAX_PINNED: usize = 4 << 20;

/// A download, a part and a block.
pub(super) type Owner = (AttemptId, crate::store::BlockInFile);
type Description = (Box<FileInfo>, Version);

struct OpenDownload {
    partial: Download,
    size: u64,
    /// Absent while a worker has it.
    verifier: Option<Box<Verifier>>,
    /// How far the data is final, and what to deliver once it is hashed that far.
    end: u64,
    delivery: Option<Description>,
    is_queued: bool,
}

pub(super) struct Downloads {
    store: Arc<Store>,
    inventory: Inventory,
    open: HashMap<AttemptId, OpenDownload>,
    /// The symbols that are not yet written: a run for each of the blocks last heard, oldest first.
    runs: VecDeque<(Owner, PendingWrite)>,
    arrived: usize,
    with_files: VecDeque<AttemptId>,
    unrecorded: HashSet<AttemptId>,
    unjournaled: Unjournaled,
    next_checkpoint: Duration,
    next_sweep: Duration,
    work: Work,

    failures: VecDeque<(AttemptId, Failure)>,
}

impl Downloads {
    pub(super) fn new(
        store: Arc<Store>,
        limit: Option<u64>,
        results: mpsc::Sender<Input>,
    ) -> io::Result<Self> {
        Ok(Self {
            inventory: Inventory::load(&store, limit),
            store,
            open: HashMap::new(),
            runs: VecDeque::new(),
            arrived: 0,
            with_files: VecDeque::new(),
            unrecorded: HashSet::new(),
            unjournaled: Unjournaled::default(),
            next_checkpoint: Duration::ZERO,
            next_sweep: SWEEP,
            work: Work::start(&results)?,

            failures: VecDeque::new(),
        })
    }

    pub(super) fn poll_failure(&mut self) -> Option<(AttemptId, Failure)> {
        self.failures.pop_front()
    }

    /// False if it fails.
    pub(super) fn open(
        &mut self,
        attempt: AttemptId,
        file: &FileInfo,
        restore: impl FnMut(Record) -> bool,
    ) -> bool {
        let size = file.size.unwrap_or(0).saturating_add(file.decoded_size.unwrap_or(0));
        match self.open_partial(attempt.key, file, size, restore) {
            Ok(partial) => {
                let verifier = Some(Box::new(Verifier::new(file)));
                self.open.insert(
                    attempt,
                    OpenDownload {
                        partial,
                        size,
                        verifier,
                        end: 0,
                        delivery: None,
                        is_queued: false,
                    },
                );
                true
            }
            Err(failure) => {
                if failure.is_no_space() {
                    self.inventory.pause(attempt.key, SystemTime::now());
                }
                self.failures.push_back((attempt, failure));
                false
            }
        }
    }

    fn open_partial(
        &mut self,
        key: Tag,
        file: &FileInfo,
        size: u64,
        restore: impl FnMut(Record) -> bool,
    ) -> Result<Download, Failure> {
        let now = SystemTime::now();
        self.store.check_name(file)?;
        self.inventory.admit(&self.store, key, size, now)?;
        while let Err(failure) = self.unjournaled.write(key) {
            if !self.inventory.make_room(key, now) {
                return Err(failure);
            }
        }
        Download::open(&self.store, key, restore).map_err(|error| {
            let failure = Failure::from(error);
            if failure.is_no_space() {
                // The next try finds this room.
                self.inventory.make_room(key, now);
            }
            failure
        })
    }

    /// Uses the download's files. If that fails, the download is closed to all further use.
    fn with_partial<R>(
        &mut self,
        attempt: AttemptId,
        mut act: impl FnMut(&mut Download) -> io::Result<R>,
    ) -> Option<R> {
        let partial = &mut self.open.get_mut(&attempt)?.partial;
        let was_open = partial.is_open();
        let result = loop {
            match act(partial).map_err(Failure::from) {
                Err(failure)
                    if failure.is_no_space()
                        && self.inventory.make_room(attempt.key, SystemTime::now()) => {}
                result => break result,
            }
        };
        if !was_open && partial.is_open() {
            self.with_files.push_back(attempt);
        }
        if self.with_files.len() > MAX_OPEN
            && let Some(oldest) =
                self.with_files.pop_front().and_then(|oldest| self.open.get_mut(&oldest))
        {
            oldest.partial.close_files();
        }
        result.map_err(|failure| self.fail(attempt, failure)).ok()
    }

    /// Closes the download, with all that it has written, and has the core told.
    fn fail(&mut self, attempt: AttemptId, mut failure: Failure) {
        if let Some(download) = self.open.remove(&attempt) {
            if failure.kind == FailureKind::DiskFull {
                let size = text::size(download.size);
                let free = text::size(self.store.space().0);
                failure.reason = format!(
                    "{} (it needs {size} and room for repair; {free} are free)",
                    failure.reason
                );
                self.inventory.pause(attempt.key, SystemTime::now());
            }
            self.unjournaled.close(attempt.key, download.partial);
        }
        self.work.forget_blocks(|owner, _| owner == attempt);
        self.failures.push_back((attempt, failure));
    }

    /// `extend` adds a symbol to the run, or says that it does not follow on.
    pub(super) fn store(
        &mut self,
        owner: Owner,
        mut extend: impl FnMut(&mut PendingWrite) -> bool,
    ) {
        let index = self.runs.iter().rposition(|run| run.0 == owner).unwrap_or_else(|| {
            let mut run = PendingWrite::default();
            if self.runs.len() == MAX_RUNS {
                self.write(0);
                run = self.runs.pop_front().map_or(run, |(_, emptied)| emptied);
            }
            self.runs.push_back((owner, run));
            self.runs.len() - 1
        });
        if !extend(&mut self.runs[index].1) {
            self.write(index);
            extend(&mut self.runs[index].1);
        }
    }

    fn write(&mut self, index: usize) {
        let ((attempt, ..), mut run) =
            (self.runs[index].0, std::mem::take(&mut self.runs[index].1));
        if !run.is_empty()
            && let Some(bytes) = self.with_partial(attempt, |partial| partial.write(&run))
        {
            self.unrecorded.insert(attempt);
            if let Err(failure) = self.inventory.add(attempt.key, bytes, SystemTime::now()) {
                self.fail(attempt, failure);
            }
        }
        run.clear();
        self.runs[index].1 = run;
    }

    fn flush(&mut self, picks: impl Fn(Owner) -> bool) {
        for index in 0..self.runs.len() {
            if picks(self.runs[index].0) {
                self.write(index);
            }
        }
    }

    pub(super) fn note(&mut self, attempt: AttemptId, record: Record) {
        if let Record::Decoded(block) | Record::Reset(block) = record {
            self.flush(|owner| owner == (attempt, block));
        }
        self.with_partial(attempt, |partial| partial.note(record));
        self.unrecorded.insert(attempt);
    }

    /// Counts what has been read off the sockets. A symbol that waits in a run keeps the whole
    /// buffer that it came in, so none may wait while very many more come.
    pub(super) fn count_arrivals(&mut self, bytes: usize) {
        self.arrived += bytes;
        if self.arrived > MAX_PINNED {
            self.arrived = 0;
            self.flush(|_| true);
        }
    }

    pub(super) fn tick(&mut self, now: Duration) {
        if now >= self.next_checkpoint {
            self.next_checkpoint = now + CHECKPOINT;
            self.checkpoint();
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP;
            self.inventory.sweep(SystemTime::now());
            if self.open.is_empty() {
                crate::fec::clear_caches();
            }
        }
        self.dispatch();
    }

    pub(super) fn checkpoint(&mut self) {
        self.flush(|_| true);
        self.unjournaled.write_all();
        for attempt in std::mem::take(&mut self.unrecorded) {
            self.with_partial(attempt, |partial| partial.checkpoint());
        }
    }

    pub(super) fn close(&mut self, attempt: AttemptId, keep: bool) {
        if keep {
            self.flush(|owner| owner.0 == attempt);
            if let Some(download) = self.open.remove(&attempt) {
                self.unjournaled.close(attempt.key, download.partial);
            }
            self.inventory.put_aside(attempt.key, SystemTime::now());
        } else {
            self.unjournaled.forget(attempt.key);
            self.inventory.remove(attempt.key);
        }
        self.open.remove(&attempt);
        self.work.forget(attempt);
    }
}
