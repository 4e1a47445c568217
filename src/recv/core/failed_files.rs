//! The files that could not be stored, with the reasons, for the status.

use std::collections::VecDeque;

use crate::recv::status::FailedFile;

/// The status lists this many, and the log has the rest.
const MAX_LISTED: usize = 20;

/// The latest failure is first.
#[derive(Default)]
pub(super) struct FailedFiles(VecDeque<FailedFile>);

impl FailedFiles {
    pub(super) fn add(&mut self, file: FailedFile) {
        self.remove(&file.name);
        self.0.truncate(MAX_LISTED - 1);
        self.0.push_front(file);
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.0.retain(|file| file.name != name);
    }

    pub(super) fn list(&self) -> Vec<FailedFile> {
        self.0.iter().cloned().collect()
    }
}
