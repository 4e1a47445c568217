//! Going through the queue for one hook, oldest delivery first.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::queue::{Pending, receipt_numbers};
use super::receipt::{DeliveredFile, Hook, Receipt};
use crate::base::locked_file::LockedFile;
use crate::base::text::Printable;
use crate::sink::out::directory::is_absent;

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

/// It holds one line of a receipt in memory, however long the queue is.
pub(crate) struct Reader {
    pending: Arc<Pending>,
    hook: Hook,
    /// The lowest number that the next receipt can have.
    next: u64,
    /// This is locked while it is this reader's turn.
    turn: Option<LockedFile>,
}

impl Reader {
    pub(crate) fn new(pending: Arc<Pending>, hook: Hook) -> Self {
        Self { pending, hook, next: 0, turn: None }
    }

    /// Returns false while an earlier receiver, in this process or another, is still at this hook.
    pub(crate) fn try_take_turn(&mut self) -> bool {
        // Without the lock a hook may be done twice, which is better than never.
        let Ok(turn) = self.pending.open_lock(self.hook).and_then(LockedFile::try_lock) else {
            return true;
        };
        self.turn = turn;
        self.turn.is_some()
    }

    /// Waits for the next delivery, and hands `perform` those of its files that it has yet to see.
    ///
    /// A file counts as done only when `perform` has returned `Continue` for it. This breaks when
    /// `perform` does, and at the end of a closed queue.
    pub(crate) fn read_receipt(
        &mut self,
        perform: impl FnMut(DeliveredFile) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, ReadError> {
        if self.hook == Hook::Command {
            self.pending.reservations().release_before(self.next);
        }
        let Some(end) = self.pending.await_receipts(self.next) else {
            return Ok(ControlFlow::Break(()));
        };
        let path = self.pending.path(self.next);
        let result = match Receipt::open(&path) {
            Ok(receipt) => self.go_through(&receipt, &path, perform),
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

    /// Moves on to the next receipt that exists, or else to `end`.
    fn skip_gap(&mut self, end: u64) -> Result<ControlFlow<()>, ReadError> {
        let missing = std::mem::replace(&mut self.next, end);
        let directory = self.pending.directory();
        let failed = |source| ReadError { path: directory.clone(), source };
        for number in receipt_numbers(&directory).map_err(failed)? {
            let number = number.map_err(failed)?;
            if number > missing {
                self.next = self.next.min(number);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn go_through(
        &self,
        receipt: &Receipt,
        path: &Path,
        mut perform: impl FnMut(DeliveredFile) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        let is_settled = receipt.is_settled()?;
        let mut position = receipt.position(self.hook)?;
        while let Some(line) = receipt.line(position)? {
            let got_its_name =
                !line.is_struck_out && (is_settled || line.file.is_in_place(self.pending.output()));
            let name = line.file.name.key();
            if got_its_name && perform(line.file).is_break() {
                return Ok(ControlFlow::Break(()));
            }
            if self.hook == Hook::Command {
                self.pending.reservations().release(name, self.next);
            }
            position = line.end;
            if let Err(error) = receipt.set_position(self.hook, position) {
                // The next start does this one again. The files after it must not wait for that.
                tracing::debug!("cannot write to {}: {error}", Printable::path(path));
            }
        }
        if receipt.is_finished()? {
            // The other reader may have been first, and a finished receipt that stays does no harm.
            let _ = fs::remove_file(path);
        }
        Ok(ControlFlow::Continue(()))
    }
}
