//! Going through the queue for one duty, oldest delivery first.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::batch::{Batch, DeliveredFile, Duty};
use super::{Pending, batch_numbers};
use crate::base::text::Printable;
use crate::store::tree::open_own;

/// A part of the queue could not be used. The reader has moved past it.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use {path}: {source}; files that it lists may lack their `delivered` event or --exec",
    path = Printable::path(.path)
)]
pub(crate) struct ReadError {
    path: PathBuf,
    source: io::Error,
}

/// It holds one entry in memory, however long the queue is.
pub(crate) struct Reader {
    pending: Arc<Pending>,
    duty: Duty,
    /// The lowest number that the next batch can have.
    next: u64,
    /// Locked while it is this reader's turn.
    turn: Option<File>,
}

impl Reader {
    pub(crate) fn new(pending: Arc<Pending>, duty: Duty) -> Self {
        Self { pending, duty, next: 0, turn: None }
    }

    /// Returns false while an earlier receiver, in this process or another, is still at this duty.
    pub(crate) fn try_take_turn(&mut self) -> bool {
        let name = match self.duty {
            Duty::Report => "report-lock",
            Duty::Command => "exec-lock",
        };
        // Without the lock a duty may be done twice, which is better than never.
        let Ok(file) = open_own(&self.pending.state.join(name)) else { return true };
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return false;
        }
        self.turn = Some(file);
        true
    }

    /// Waits for the next delivery, and hands `perform` those of its files that it has yet to see.
    ///
    /// A file counts as done only when `perform` has returned `Continue` for it. This breaks when
    /// `perform` does, and at the end of a closed queue.
    pub(crate) fn read_batch(
        &mut self,
        perform: impl FnMut(DeliveredFile) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, ReadError> {
        let Some(end) = self.pending.await_batches(self.next) else {
            return Ok(ControlFlow::Break(()));
        };
        let path = self.pending.path(self.next);
        let result = match Batch::open(&path) {
            Ok(batch) => self.go_through(&batch, &path, perform),
            Err(error) if is_absent(&error) => return self.skip_gap(end),
            Err(error) => Err(error),
        };
        self.next += 1;
        result.map_err(|source| {
            if source.kind() == io::ErrorKind::InvalidData {
                // A later start could do no better. If it stays, it is only complained of again.
                let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
            }
            ReadError { path, source }
        })
    }

    /// Moves on to the next batch that exists, or else to `end`.
    fn skip_gap(&mut self, end: u64) -> Result<ControlFlow<()>, ReadError> {
        let missing = std::mem::replace(&mut self.next, end);
        let directory = self.pending.directory();
        let failed = |source| ReadError { path: directory.clone(), source };
        for number in batch_numbers(&directory).map_err(failed)? {
            let number = number.map_err(failed)?;
            if number > missing {
                self.next = self.next.min(number);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn go_through(
        &self,
        batch: &Batch,
        path: &Path,
        mut perform: impl FnMut(DeliveredFile) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        let is_settled = batch.is_settled()?;
        let mut position = batch.position(self.duty)?;
        while let Some(entry) = batch.entry(position)? {
            let got_its_name =
                !entry.is_struck_out && (is_settled || entry.file.is_in_place(&self.pending.out));
            if got_its_name && perform(entry.file).is_break() {
                return Ok(ControlFlow::Break(()));
            }
            position = entry.end;
            if let Err(error) = batch.set_position(self.duty, position) {
                // The next start does this one again. The files after it must not wait for that.
                tracing::debug!("cannot write to {}: {error}", Printable::path(path));
            }
        }
        if batch.is_finished()? {
            // The other reader may have been first, and a finished batch that stays does no harm.
            let _ = fs::remove_file(path);
        }
        Ok(ControlFlow::Continue(()))
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
