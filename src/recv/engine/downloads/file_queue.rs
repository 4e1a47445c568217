//! The files that wait for a worker, to be compared or for their last pass.

use std::collections::{BTreeMap, VecDeque};

use crate::proto::receiver::{AttemptId, FileVersion};

/// The oldest transfer goes first. An attempt has several files only if it was described anew.
#[derive(Default)]
pub(super) struct FileQueue {
    waiting: BTreeMap<AttemptId, VecDeque<Box<FileVersion>>>,
}

impl FileQueue {
    pub(super) fn push(&mut self, attempt: AttemptId, file: Box<FileVersion>) {
        self.waiting.entry(attempt).or_default().push_back(file);
    }

    pub(super) fn remove(&mut self, attempt: AttemptId) {
        self.waiting.remove(&attempt);
    }

    pub(super) fn pop(&mut self) -> Option<(AttemptId, FileVersion)> {
        let mut first = self.waiting.first_entry()?;
        let attempt = *first.key();
        let file = first.get_mut().pop_front()?;
        if first.get().is_empty() {
            first.remove();
        }
        Some((attempt, *file))
    }
}
