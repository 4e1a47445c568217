//! The directory of receipts, and which of them are ready for the readers.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use super::receipt::{DeliveredFile, Hook, Receipt};
use crate::base::digest::Tag;
use crate::base::lock;
use crate::base::text::{self, Printable};
use crate::sink::log::open_own;
use crate::sink::out::output::OutputDirectory;
use crate::sink::out::state::{StateDirectory, is_directory};
use crate::sink::reservations::{AwaitedCommand, Reservations};
use crate::wire::Name;

pub(crate) const PENDING: &str = "pending-v1";

/// A number from this one up is not ours, and would leave no room to count on.
const NUMBER_LIMIT: u64 = u64::MAX / 2;

/// The queue. It does not hold the directory's lock, so a command may outlast its receiver.
pub(crate) struct Pending {
    output: OutputDirectory,
    state: StateDirectory,
    /// Whether the files of new receipts are owed a command.
    runs_commands: bool,
    numbers: Mutex<Numbers>,
    changed: Condvar,
    reservations: Arc<Mutex<Reservations>>,
}

struct Numbers {
    /// The number of the next receipt to be added.
    next: u64,
    /// The receipts whose files are being renamed. Readers stop before the first of them.
    unsettled: BTreeSet<u64>,
    /// Whether no more receipts will come.
    is_closed: bool,
}

impl Pending {
    /// Settles what an earlier receiver left. The caller holds the directory's lock.
    pub(crate) fn open(
        output: OutputDirectory,
        state: StateDirectory,
        runs_commands: bool,
        on_recovered: &dyn Fn(&DeliveredFile),
    ) -> io::Result<Self> {
        // Starting from the time keeps us from using a number again that a reader of the previous
        // receiver is about to remove.
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut next = since_epoch.as_micros() as u64;
        let directory = state.path().join(PENDING);
        let mut reservations = Reservations::default();
        for number in receipt_numbers(&directory)? {
            let number = number?;
            next = next.max(number + 1);
            let path = directory.join(number.to_string());
            let recover = |receipt: Receipt| {
                receipt.recover(&output, on_recovered)?;
                let mut position = receipt.position(Hook::Command)?;
                while runs_commands && let Some(line) = receipt.line(position)? {
                    reservations.add(line.file.name.key(), number);
                    position = line.end;
                }
                Ok(())
            };
            if let Err(error) = Receipt::open(&path).and_then(recover) {
                // The readers meet the same trouble, and tell the user.
                tracing::debug!("cannot settle {}: {error}", Printable::path(&path));
            }
        }
        let numbers = Numbers { next, unsettled: BTreeSet::new(), is_closed: false };
        Ok(Self {
            output,
            state,
            runs_commands,
            numbers: Mutex::new(numbers),
            changed: Condvar::new(),
            reservations: Arc::new(Mutex::new(reservations)),
        })
    }

    /// Writes down, in a download's `directory`, the files that may be about to get their names.
    /// This waits for the disk, so it is done before the ledger is locked.
    pub(crate) fn draft(
        &self,
        directory: &Path,
        files: impl Iterator<Item = DeliveredFile>,
    ) -> io::Result<Draft> {
        let path = directory.join("pending");
        let mut names = Vec::new();
        let files = files.inspect(|file| names.push(file.name.key()));
        let receipt = open_own(&path)
            .and_then(|file| Receipt::create(file, files, self.runs_commands))
            .map_err(|error| text::io_error("write", &path, error))?;
        Ok(Draft { receipt, path, names })
    }

    /// Returns the command that the file of this name is owed, if it is owed one. The caller has the
    /// ledger's writer, so no other is added meanwhile.
    pub(crate) fn command_for(&self, name: &Name) -> Option<AwaitedCommand> {
        AwaitedCommand::of(&self.reservations, name)
    }

    /// Whether some delivered file is still owed its command.
    pub(crate) fn owes_commands(&self) -> bool {
        let next = lock(&self.numbers).next;
        self.runs_commands && self.reservations().first_unfinished() < next
    }

    /// Whether the file's name has other bytes now. This reads all of it.
    pub(crate) fn is_replaced(&self, file: &DeliveredFile) -> bool {
        file.is_replaced(&self.output)
    }

    pub(crate) fn reservations(&self) -> MutexGuard<'_, Reservations> {
        lock(&self.reservations)
    }

    /// The caller has the ledger's writer, so that receipts are in the order of their renames.
    pub(crate) fn enqueue(&self, draft: Draft) -> io::Result<Unsettled<'_>> {
        self.state.subdirectory(PENDING)?;
        let mut numbers = lock(&self.numbers);
        let number = numbers.next;
        fs::rename(&draft.path, self.path(number))
            .map_err(|error| text::io_error("write", &self.path(number), error))?;
        for name in draft.names.into_iter().filter(|_| self.runs_commands) {
            self.reservations().add(name, number);
        }
        numbers.next += 1;
        numbers.unsettled.insert(number);
        Ok(Unsettled { pending: self, receipt: draft.receipt, number })
    }

    /// Opens the file whose lock a reader holds while it does this hook.
    pub(crate) fn open_lock(&self, hook: Hook) -> io::Result<File> {
        let name = match hook {
            Hook::Event => "report-lock",
            Hook::Command => "exec-lock",
        };
        open_own(&self.state.path().join(name))
    }

    pub(crate) fn output(&self) -> &OutputDirectory {
        &self.output
    }

    /// Lets the readers end once they have been through what is there.
    pub(crate) fn close(&self) {
        lock(&self.numbers).is_closed = true;
        self.changed.notify_all();
    }

    /// Waits until receipts from `first` on can be read, and returns the number after the last of
    /// them. Returns nothing if there will be none.
    pub(crate) fn await_receipts(&self, first: u64) -> Option<u64> {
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

    pub(crate) fn directory(&self) -> PathBuf {
        self.state.path().join(PENDING)
    }

    pub(crate) fn path(&self, number: u64) -> PathBuf {
        self.directory().join(number.to_string())
    }
}

/// Lists the numbers of the receipts in `directory`, in no order.
pub(crate) fn receipt_numbers(
    directory: &Path,
) -> io::Result<impl Iterator<Item = io::Result<u64>> + use<>> {
    let listing = if is_directory(directory) { Some(fs::read_dir(directory)?) } else { None };
    let entries = listing.into_iter().flatten();
    Ok(entries.filter_map(|entry| entry.map(receipt_number).transpose()))
}

fn receipt_number(entry: fs::DirEntry) -> Option<u64> {
    let number: u64 = entry.file_name().to_str()?.parse().ok()?;
    (number < NUMBER_LIMIT).then_some(number)
}

/// A receipt that is on the disk, and not yet in the queue.
pub(crate) struct Draft {
    receipt: Receipt,
    path: PathBuf,
    names: Vec<Tag>,
}

/// A receipt in the queue whose files are being renamed. Readers get to it once this is dropped.
pub(crate) struct Unsettled<'a> {
    pending: &'a Pending,
    receipt: Receipt,
    number: u64,
}

impl Unsettled<'_> {
    #[cfg(test)]
    pub(crate) fn path(&self) -> PathBuf {
        self.pending.path(self.number)
    }

    /// `got_its_name` is asked about each file of the draft, by its place there.
    pub(crate) fn settle(self, got_its_name: impl Fn(usize) -> bool) {
        let path = self.pending.path(self.number);
        let result = match self.receipt.settle(|index, _| got_its_name(index)) {
            Ok(0) => fs::remove_file(&path),
            Ok(_) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            // Nothing is lost: readers check an unsettled receipt against what is in place.
            tracing::debug!("cannot settle {}: {error}", Printable::path(&path));
        }
    }
}

impl Drop for Unsettled<'_> {
    fn drop(&mut self) {
        lock(&self.pending.numbers).unsettled.remove(&self.number);
        self.pending.changed.notify_all();
    }
}
