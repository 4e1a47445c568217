//! A piece of work for a worker, and the one way by which its result comes back.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::delivery_result::DeliveryResult;
use super::hash_queue::Postponed;
use crate::proto::receiver::{AttemptId, Failure, Response};
use crate::sink::download::Matcher;
use crate::sink::{FreshBlock, Verifier};

/// Each kind of task has workers of its own, so that waiting for the disk holds up no decode.
#[derive(Clone, Copy)]
pub(super) enum TaskKind {
    /// The task decodes a block or expands a part.
    Decode,
    /// The task compares, matches, hashes or delivers.
    Finish,
}

/// What a task is for, and what is set aside for it until it has finished.
#[derive(Clone, Copy)]
pub(super) struct TaskLabel {
    pub(super) attempt: AttemptId,
    pub(super) kind: TaskKind,
    /// The memory of the blocks that the task holds.
    pub(super) block_bytes: u64,
}

pub(super) struct TaskOutput {
    /// This is for the state machine, which hears nothing of a hash that goes well.
    pub(super) response: Option<Response>,
    pub(super) handback: Option<Handback>,
}

impl From<Response> for TaskOutput {
    fn from(response: Response) -> Self {
        Self { response: Some(response), handback: None }
    }
}

/// What a task gives to the driver, and the state machine never sees.
pub(super) enum Handback {
    Block(Box<FreshBlock>),
    Verifier(Box<Verifier>),
    Matcher(Box<Matcher>),
    Postponed(Postponed),
    DeliveryResult(DeliveryResult),
}

pub(crate) struct Task {
    label: TaskLabel,
    work: Box<dyn FnOnce() -> Result<TaskOutput, Failure> + Send>,
}

pub(crate) struct FinishedTask {
    pub(super) label: TaskLabel,
    pub(super) output: TaskOutput,
}

impl Task {
    pub(super) fn new(
        label: TaskLabel,
        work: impl FnOnce() -> Result<TaskOutput, Failure> + Send + 'static,
    ) -> Self {
        Self { label, work: Box::new(work) }
    }

    pub(crate) fn perform(self) -> FinishedTask {
        let output = (self.work)().unwrap_or_else(|failure| Response::Failed(failure).into());
        FinishedTask { label: self.label, output }
    }

    /// The engine waits for every task, so on another thread even a bug must give an answer.
    pub(crate) fn perform_catching_panics(self) -> FinishedTask {
        let label = self.label;
        catch_unwind(AssertUnwindSafe(|| self.perform())).unwrap_or_else(|_| {
            let failure = Failure::refused("an internal error; please report it");
            FinishedTask { label, output: Response::Failed(failure).into() }
        })
    }
}
