//! Workers, and the count of how many of them are busy.

use super::task::Task;

/// Whatever performs tasks: threads in the program, and the calling thread in the simulation.
pub(crate) trait Workers {
    /// How many tasks can be performed at once.
    fn count(&self) -> usize;

    /// Has the task performed, now or later. Whoever made the workers is sent the finished task,
    /// and passes it to `Downloads::finish_task`.
    fn start(&mut self, task: Task);
}

/// A pool is given no more tasks than it has workers, so that their order can change until the last
/// moment.
pub(super) struct Pool {
    workers: Box<dyn Workers>,
    busy: usize,
}

impl Pool {
    pub(super) fn new(workers: Box<dyn Workers>) -> Self {
        Self { workers, busy: 0 }
    }

    pub(super) fn has_room(&self) -> bool {
        self.busy < self.workers.count()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.busy == 0
    }

    pub(super) fn start(&mut self, task: Task) {
        self.busy += 1;
        self.workers.start(task);
    }

    pub(super) fn note_finished(&mut self) {
        self.busy -= 1;
    }
}
