//! The delivered files that have yet to be reported, or to have their `--exec` command run.
//!
//! Each delivery, of one file or of a bundle, is a [`batch`] file under a rising number:
//!
//! 1. The batch is written beside the download and synced.
//! 2. It moves into the queue, and then the files get their names.
//! 3. It is *settled*: the entries of files that did not get their names are struck out.
//! 4. A [`Reader`] for each [`Duty`] goes through it, and the last to finish removes it.
//!
//! A batch that a kill leaves unsettled is settled at the next start, by what is in place. So each
//! duty is done at least once for every file that got its name.

mod batch;
mod reader;

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::SystemTime;

use super::{Store, is_directory, tree};
use crate::base::lock;
use crate::base::text::Printable;
use batch::Batch;
pub(crate) use batch::{DeliveredFile, Duty};
pub(crate) use reader::Reader;

const PENDING: &str = "pending-v1";

/// The queue. It does not hold the directory's lock, so a command may outlast its receiver.
pub(crate) struct Pending {
    out: PathBuf,
    state: PathBuf,
    numbers: Mutex<Numbers>,
    changed: Condvar,
}

struct Numbers {
    /// The number of the next batch to be added.
    next: u64,
    /// The batches whose files are being renamed. Readers stop before the first of them.
    unsettled: BTreeSet<u64>,
    /// Whether no more batches will come.
    is_closed: bool,
}

impl Pending {
    /// Settles what an earlier receiver left. The caller holds the directory's lock.
    pub(super) fn open(out: &Path, state: &Path) -> io::Result<Self> {
        // Starting from the time keeps us from using a number again that a reader of the previous
        // receiver is about to remove.
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut next = since_epoch.as_micros() as u64;
        let directory = state.join(PENDING);
        for number in batch_numbers(&directory)? {
            let number = number?;
            next = next.max(number + 1);
            let path = directory.join(number.to_string());
            if let Err(error) = Batch::open(&path).and_then(|batch| batch.recover(out)) {
                // The readers meet the same trouble, and tell the user.
                tracing::debug!("cannot settle {}: {error}", Printable::path(&path));
            }
        }
        let numbers = Numbers { next, unsettled: BTreeSet::new(), is_closed: false };
        Ok(Self {
            out: out.into(),
            state: state.into(),
            numbers: Mutex::new(numbers),
            changed: Condvar::new(),
        })
    }

    /// Lets the readers end once they have been through what is there.
    pub(crate) fn close(&self) {
        lock(&self.numbers).is_closed = true;
        self.changed.notify_all();
    }

    /// Waits until batches from `first` on can be read, and returns the number after the last of
    /// them. Returns nothing if there will be none.
    fn await_batches(&self, first: u64) -> Option<u64> {
        let mut numbers = lock(&self.numbers);
        loop {
            let end = numbers.unsettled.first().copied().unwrap_or(numbers.next);
            if first < end {
                return Some(end);
            }
            if numbers.is_closed && numbers.unsettled.is_empty() {
                return None;
            }
            numbers = self.changed.wait(numbers).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn directory(&self) -> PathBuf {
        self.state.join(PENDING)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory().join(number.to_string())
    }
}

/// The numbers of the batches in `directory`, in no order.
fn batch_numbers(directory: &Path) -> io::Result<impl Iterator<Item = io::Result<u64>> + use<>> {
    let entries = if is_directory(directory) { Some(fs::read_dir(directory)?) } else { None };
    let number = |entry: fs::DirEntry| {
        let number: u64 = entry.file_name().to_str()?.parse().ok()?;
        // A higher number is not ours, and would leave no room to count on.
        (number < u64::MAX / 2).then_some(number)
    };
    Ok(entries.into_iter().flatten().filter_map(move |entry| entry.map(number).transpose()))
}

/// A batch that is on the disk, and not yet in the queue.
pub(super) struct Draft {
    batch: Batch,
    path: PathBuf,
}

/// A batch in the queue whose files are being renamed. Readers get to it once this is dropped.
pub(super) struct Unsettled {
    pending: Arc<Pending>,
    batch: Batch,
    number: u64,
}

impl Store {
    /// The queue of what is still to be done for delivered files.
    pub(crate) fn pending(&self) -> Arc<Pending> {
        self.pending.clone()
    }

    /// Writes down, in a download's `directory`, the files that may be about to get their names.
    /// This waits for the disk, so it is done before the ledger is locked.
    pub(super) fn draft(
        &self,
        directory: &Path,
        files: impl Iterator<Item = DeliveredFile>,
    ) -> io::Result<Draft> {
        let path = directory.join("pending");
        let batch = Batch::create(tree::open_own(&path)?, files, self.rules.runs_commands)?;
        Ok(Draft { batch, path })
    }

    /// The caller holds the ledger, so that batches are in the order of their renames.
    pub(super) fn enqueue(&self, draft: Draft) -> io::Result<Unsettled> {
        self.directory(PENDING)?;
        let mut numbers = lock(&self.pending.numbers);
        let number = numbers.next;
        fs::rename(&draft.path, self.pending.path(number))?;
        numbers.next += 1;
        numbers.unsettled.insert(number);
        Ok(Unsettled { pending: self.pending(), batch: draft.batch, number })
    }
}

impl Unsettled {
    /// `got_its_name` is asked about each file of the draft, by its place there.
    pub(super) fn settle(self, got_its_name: impl Fn(usize) -> bool) {
        let path = self.pending.path(self.number);
        let result = match self.batch.settle(|index, _| got_its_name(index)) {
            Ok(0) => fs::remove_file(&path),
            Ok(_) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            // Nothing is lost: readers check an unsettled batch against what is in place.
            tracing::debug!("cannot settle {}: {error}", Printable::path(&path));
        }
    }
}

impl Drop for Unsettled {
    fn drop(&mut self) {
        lock(&self.pending.numbers).unsettled.remove(&self.number);
        self.pending.changed.notify_all();
    }
}

#[cfg(test)]
mod tests;
