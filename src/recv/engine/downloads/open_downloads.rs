//! The attempts that have a download open in the sink.

use std::collections::{HashMap, VecDeque};

use crate::base::digest::Tag;
use crate::proto::receiver::{AttemptId, Failure, Record};
use crate::sink::{FailedDownload, Sink};
use crate::wire::fdt::FileInfo;
use crate::wire::report::Reason;

/// The state machine learns of a failure only after it has made more requests, and tasks outlast their
/// attempts. This keeps all of those from a download that has been closed, or opened again.
pub(super) struct OpenDownloads {
    sink: Box<dyn Sink>,
    attempts: HashMap<Tag, AttemptId>,
    failures: VecDeque<FailedAttempt>,
}

pub(super) struct FailedAttempt {
    pub(super) attempt: AttemptId,
    pub(super) failure: Failure,
}

impl OpenDownloads {
    pub(super) fn new(sink: Box<dyn Sink>) -> Self {
        Self { sink, attempts: HashMap::new(), failures: VecDeque::new() }
    }

    /// The sink, for what needs no download.
    pub(super) fn sink(&self) -> &dyn Sink {
        self.sink.as_ref()
    }

    pub(super) fn sink_mut(&mut self) -> &mut dyn Sink {
        self.sink.as_mut()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.attempts.is_empty()
    }

    pub(super) fn is_open(&self, attempt: AttemptId) -> bool {
        self.attempts.get(&attempt.key) == Some(&attempt)
    }

    pub(super) fn open(
        &mut self,
        attempt: AttemptId,
        file: &FileInfo,
        mut restore: impl FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        self.sink.open(attempt.key, file, &mut restore)?;
        self.attempts.insert(attempt.key, attempt);
        Ok(())
    }

    /// Does something to the attempt's download, if it is open. A failure closes it, and is kept
    /// for [`poll_failure`](Self::poll_failure).
    pub(super) fn with<R>(
        &mut self,
        attempt: AttemptId,
        operation: impl FnOnce(&mut dyn Sink, Tag) -> Result<R, Failure>,
    ) -> Option<R> {
        if !self.is_open(attempt) {
            return None;
        }
        match operation(self.sink.as_mut(), attempt.key) {
            Ok(value) => Some(value),
            Err(failure) => {
                self.fail(attempt, failure);
                None
            }
        }
    }

    /// A worker has failed. If that was for want of room, some is made for the next attempt.
    pub(super) fn fail_task(&mut self, attempt: AttemptId, failure: Failure) {
        // A task that only waits for a command fails with the same kind, so the cause decides.
        let lacks_room = matches!(failure.cause, Reason::NoSpace { .. });
        if lacks_room && self.is_open(attempt) {
            self.sink.make_room(attempt.key);
        }
        self.fail(attempt, failure);
    }

    fn fail(&mut self, attempt: AttemptId, mut failure: Failure) {
        if self.is_open(attempt) {
            self.attempts.remove(&attempt.key);
            self.sink.close_failed(attempt.key, &mut failure);
        }
        self.failures.push_back(FailedAttempt { attempt, failure });
    }

    pub(super) fn poll_failure(&mut self) -> Option<FailedAttempt> {
        self.failures.pop_front()
    }

    pub(super) fn put_aside(&mut self, attempt: AttemptId) {
        self.attempts.remove(&attempt.key);
        self.sink.put_aside(attempt.key);
    }

    pub(super) fn start_over(&mut self, attempt: AttemptId) {
        self.attempts.remove(&attempt.key);
        self.sink.start_over(attempt.key);
    }

    pub(super) fn discard(&mut self, attempt: AttemptId) {
        self.attempts.remove(&attempt.key);
        self.sink.discard(attempt.key);
    }

    pub(super) fn checkpoint(&mut self) {
        for FailedDownload { key, failure } in self.sink.checkpoint() {
            if let Some(&attempt) = self.attempts.get(&key) {
                self.fail(attempt, failure);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::rc::Rc;
    use std::sync::Arc;

    use super::*;
    use crate::proto::receiver::{BlockInFile, FileVersion};
    use crate::sink::download::{BlockStorage, Storage};
    use crate::sink::{DeliverFn, NoSink, PendingWrite};
    use crate::wire::Name;

    /// It opens every download, and notes whether it has been asked to make room.
    struct CrowdedSink {
        has_made_room: Rc<Cell<bool>>,
    }

    impl Sink for CrowdedSink {
        fn open(
            &mut self,
            _: Tag,
            _: &FileInfo,
            _: &mut dyn FnMut(Record) -> bool,
        ) -> Result<(), Failure> {
            Ok(())
        }

        fn make_room(&mut self, _: Tag) {
            self.has_made_room.set(true);
        }

        fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure> {
            NoSink.write(key, write)
        }

        fn record(&mut self, key: Tag, record: Record) -> Result<(), Failure> {
            NoSink.record(key, record)
        }

        fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
            NoSink.data(key)
        }

        fn block_storage(&mut self, key: Tag, block: BlockInFile) -> Result<BlockStorage, Failure> {
            NoSink.block_storage(key, block)
        }

        fn prepare_delivery(
            &mut self,
            key: Tag,
            size: u64,
            file: FileVersion,
        ) -> Result<DeliverFn, Failure> {
            NoSink.prepare_delivery(key, size, file)
        }

        fn discard(&mut self, _: Tag) {}
    }

    fn makes_room_after(failure: Failure) -> bool {
        let has_made_room = Rc::new(Cell::new(false));
        let mut open =
            OpenDownloads::new(Box::new(CrowdedSink { has_made_room: has_made_room.clone() }));
        let attempt = AttemptId::first(1, Tag([1; 16]));
        let file = FileInfo::new(Name::new(b"file").unwrap());
        open.open(attempt, &file, |_| true).unwrap();
        open.fail_task(attempt, failure);
        has_made_room.get()
    }

    #[test]
    fn other_downloads_make_way_only_for_a_task_that_lacks_room() {
        assert!(makes_room_after(Failure::no_space(2, 1, "on the disk")));
        assert!(makes_room_after(std::io::Error::from(std::io::ErrorKind::StorageFull).into()));
        assert!(!makes_room_after(Failure::busy("a file that it replaces waits for --exec")));
    }
}
