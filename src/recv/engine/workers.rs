//! The threads that decode, hash and deliver.

use std::io;
use std::sync::{Arc, Mutex, mpsc};

use super::Input;
use crate::base::lock;

use crate::recv::core::AttemptId;
use crate::store::{BlockInFile, Decoded, Delivery, Failure, FreshBlock, Verifier};

pub(in crate::recv) enum Product {
    Compared(bool),

    Decoded {
        place: BlockInFile,
        result: Decoded,
        block: Option<Box<FreshBlock>>,
    },
    Hashed(Box<Verifier>),
    /// With whether it was a bundle.
    Delivered(Delivery, bool),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Crew {
    Decode,
    Finish,
}

pub(in crate::recv) struct Done {
    pub(super) attempt: AttemptId,
    pub(super) crew: Crew,
    /// The memory that was set aside for its blocks.
    pub(super) block_bytes: u64,
    pub(super) result: Result<Product, Failure>,
}

type Task = Box<dyn FnOnce() -> Done + Send>;

/// It is handed no more tasks than it has threads, so the order stays the engine's to choose.
pub(super) struct Pool {
    crew: Crew,
    tasks: mpsc::Sender<Task>,
    pub(super) threads: usize,
    pub(super) running: usize,
}

impl Pool {
    pub(super) fn start(crew: Crew, results: &mpsc::Sender<Input>) -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (name, threads) = match crew {
            Crew::Decode => ("decode", cores.min(16)),
            Crew::Finish => ("finish", 3),
        };
        let (tasks, queue) = mpsc::channel::<Task>();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..threads {
            let (queue, results) = (queue.clone(), results.clone());
            crate::base::spawn(name, move || {
                let next = || lock(&queue).recv().ok();
                while let Some(task) = next() {
                    let _ = results.send(Input::Done(task()));
                }
            })?;
        }
        Ok(Self { crew, tasks, threads, running: 0 })
    }

    pub(super) fn has_room(&self) -> bool {
        self.running < self.threads
    }

    pub(super) fn run(
        &mut self,
        attempt: AttemptId,
        block_bytes: u64,
        work: impl FnOnce() -> Result<Product, Failure> + Send + 'static,
    ) {
        self.running += 1;
        let crew = self.crew;
        // The engine waits for every task, so even a bug in one must give an answer.
        let task = move || {
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            let result = result
                .unwrap_or_else(|_| Err(Failure::refused("an internal error; please report it")));
            Done { attempt, crew, block_bytes, result }
        };
        self.tasks.send(Box::new(task)).expect("the threads outlive the pool");
    }
}
