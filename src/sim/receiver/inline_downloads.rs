//! The receiver's own download logic, with workers that answer at once.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use crate::proto::receiver::{AttemptId, Request, Response};
use crate::recv::{Downloads, FinishedTask, Task, Workers};
use crate::sink::Sink;

/// It performs each task on the calling thread, where a panic fails the test.
#[derive(Clone, Default)]
struct InlineWorker {
    finished: Rc<RefCell<VecDeque<FinishedTask>>>,
}

impl Workers for InlineWorker {
    fn count(&self) -> usize {
        1
    }

    fn start(&mut self, task: Task) {
        self.finished.borrow_mut().push_back(task.perform());
    }
}

pub(in crate::sim) struct InlineDownloads {
    downloads: Downloads,
    worker: InlineWorker,
}

impl InlineDownloads {
    pub(in crate::sim) fn new(sink: impl Sink + 'static) -> Self {
        let worker = InlineWorker::default();
        let downloads =
            Downloads::new(Box::new(sink), Box::new(worker.clone()), Box::new(worker.clone()));
        Self { downloads, worker }
    }

    pub(in crate::sim) fn serve(&mut self, attempt: AttemptId, request: Request) {
        self.downloads.serve(attempt, request);
    }

    pub(in crate::sim) fn checkpoint_if_due(&mut self, now: Duration) {
        self.downloads.checkpoint_if_due(now);
    }

    /// Works until there is a response, or nothing is left to do.
    pub(in crate::sim) fn next_response(&mut self) -> Option<(AttemptId, Response)> {
        loop {
            if let Some(answer) = self.downloads.poll_response() {
                return Some(answer);
            }
            self.downloads.start_tasks();
            let Some(task) = self.worker.finished.borrow_mut().pop_front() else {
                return self.downloads.poll_response();
            };
            self.downloads.finish_task(task);
        }
    }
}
