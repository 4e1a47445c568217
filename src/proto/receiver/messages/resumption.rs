//! Rebuilding a download's progress from its journal.

use super::size_limits::SizeLimits;
use crate::proto::receiver::layout::Record;
use crate::proto::receiver::progress::{FileProgress, Inconsistent};

/// The state machine lends this to its driver, which feeds it the journal one record at a time. So a journal
/// of any length is never held in memory.
#[derive(Debug)]
pub(crate) struct Resumption {
    progress: FileProgress,
    limits: SizeLimits,
    max_bytes: usize,
}

impl Resumption {
    /// The progress may take `max_bytes` of memory.
    pub(crate) fn new(limits: SizeLimits, max_bytes: usize) -> Self {
        Self { progress: FileProgress::default(), limits, max_bytes }
    }

    /// Takes the next record. After an error, no later record makes sense either.
    pub(crate) fn restore(&mut self, record: Record) -> Result<(), Inconsistent> {
        if let Record::Object(layout) = &record {
            self.limits.check(layout).map_err(|_| Inconsistent)?;
        }
        if self.progress.bytes() > self.max_bytes {
            return Err(Inconsistent);
        }
        self.progress.restore(record)
    }

    pub(crate) fn into_progress(self) -> FileProgress {
        self.progress
    }
}
