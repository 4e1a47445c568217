//! The threads that decode, hash and deliver.

use std::io;
use std::sync::{Arc, Mutex, mpsc};

use super::downloads::{Task, Workers};
use super::input::Input;
use crate::base::lock;

/// More decoders than this would only wait for memory for their blocks.
const MAX_DECODERS: usize = 16;
/// Finishers mostly wait for the disk. With three, a sync and a comparison leave one to hash.
const FINISHERS: usize = 3;

/// The threads send each finished task to the engine, and end when this is dropped.
pub(super) struct Threads {
    tasks: mpsc::Sender<Task>,
    count: usize,
}

impl Threads {
    pub(super) fn decoders(engine: &mpsc::Sender<Input>) -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self::spawn("decode", cores.min(MAX_DECODERS), engine)
    }

    pub(super) fn finishers(engine: &mpsc::Sender<Input>) -> io::Result<Self> {
        Self::spawn("finish", FINISHERS, engine)
    }

    fn spawn(name: &'static str, count: usize, engine: &mpsc::Sender<Input>) -> io::Result<Self> {
        let (tasks, queue) = mpsc::channel::<Task>();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..count {
            let queue = queue.clone();
            let engine = engine.clone();
            crate::base::spawn(name, move || {
                // The lock is let go when this returns, and so before the task is performed.
                let next_task = || lock(&queue).recv().ok();
                while let Some(task) = next_task() {
                    // An engine that has ended needs no answer.
                    let _ = engine.send(Input::Finished(task.perform_catching_panics()));
                }
            })?;
        }
        Ok(Self { tasks, count })
    }
}

impl Workers for Threads {
    fn count(&self) -> usize {
        self.count
    }

    fn start(&mut self, task: Task) {
        self.tasks.send(task).expect("the threads end only after the sender is dropped");
    }
}
