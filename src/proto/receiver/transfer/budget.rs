//! The memory and the open downloads that all transfers share.

use super::Transfer;
use crate::proto::receiver::delta::Match;
use crate::proto::receiver::limits;
use crate::proto::receiver::policy::Choice;
use crate::proto::receiver::progress::{FileProgress, Room};

pub(super) struct Budget {
    max_progress_bytes: usize,
    /// These are the sums over the transfers that have been added.
    progress_bytes: usize,
    matching_bytes: usize,
    open_count: usize,
}

impl Budget {
    pub(super) fn new(choice: &Choice) -> Self {
        let max_progress_bytes = match choice {
            Choice::Everything => limits::PROGRESS_BYTES,
            Choice::OnlyFile | Choice::Named(_) => limits::DEVICE_PROGRESS_BYTES,
        };
        Self { max_progress_bytes, progress_bytes: 0, matching_bytes: 0, open_count: 0 }
    }

    /// Counts what the transfer takes now.
    pub(super) fn add(&mut self, transfer: &Transfer) {
        self.progress_bytes += transfer.progress().map_or(0, FileProgress::bytes);
        self.matching_bytes += transfer.matching().map_or(0, Match::bytes);
        self.open_count += usize::from(transfer.is_open());
    }

    /// Stops counting a transfer, which must not have changed since it was added.
    pub(super) fn remove(&mut self, transfer: &Transfer) {
        self.progress_bytes -= transfer.progress().map_or(0, FileProgress::bytes);
        self.matching_bytes -= transfer.matching().map_or(0, Match::bytes);
        self.open_count -= usize::from(transfer.is_open());
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_unused(&self) -> bool {
        self.progress_bytes == 0 && self.matching_bytes == 0 && self.open_count == 0
    }

    pub(super) fn allows_another_download(&self) -> bool {
        self.open_count < limits::OPEN_TRANSFERS
    }

    /// The memory that the progress of a resumed download may take. That may go over the limit,
    /// since the others then make way.
    pub(super) fn free_resumption_memory(&self) -> usize {
        (2 * self.max_progress_bytes).saturating_sub(self.progress_bytes)
    }

    pub(super) fn free_matching_memory(&self) -> usize {
        limits::MATCHING_BYTES.saturating_sub(self.matching_bytes)
    }

    /// Which symbols can still be tracked. The further the progress is over its limit, the fewer
    /// they are.
    pub(super) fn room(&self) -> Room {
        let quarter = self.max_progress_bytes / 4;
        match self.progress_bytes.saturating_sub(self.max_progress_bytes) {
            0 => Room::All,
            excess if excess < quarter => Room::OpenBlocks,
            excess if excess < 2 * quarter => Room::FirstOpenBlock,
            _ => Room::Nothing,
        }
    }
}
