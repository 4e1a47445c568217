//! What one table shows to `rqcast status` and the metrics.

use std::fmt;
use std::sync::{Arc, Mutex};

use crate::base::lock;
use crate::{recv, send};

pub(super) struct TableStatus {
    label: String,
    state: Mutex<State>,
    run: RunStatus,
}

impl TableStatus {
    pub(super) fn new(label: String, run: RunStatus) -> Self {
        Self { label, state: Mutex::new(State::Running), run }
    }

    pub(super) fn label(&self) -> &str {
        &self.label
    }

    pub(super) fn run(&self) -> &RunStatus {
        &self.run
    }

    pub(super) fn set_state(&self, state: State) {
        *lock(&self.state) = state;
    }

    pub(super) fn describe_state(&self) -> String {
        lock(&self.state).to_string()
    }
}

/// The status that a table's sender or receiver writes.
#[derive(Clone)]
pub(super) enum RunStatus {
    Send(Arc<Mutex<send::Status>>),
    Recv(Arc<Mutex<recv::Status>>),
}

impl RunStatus {
    /// Keeps the totals and the failures of a run that has ended, and clears what was going on.
    pub(super) fn come_to_rest(&self) {
        match self {
            Self::Send(status) => lock(status).come_to_rest(),
            Self::Recv(status) => rest_receiver(&mut lock(status)),
        }
    }
}

fn rest_receiver(status: &mut recv::Status) {
    let mut failed = std::mem::take(&mut status.failed);
    for file in &mut failed {
        file.retrying = false;
    }
    *status = recv::Status {
        counters: status.counters,
        failed,
        omitted: status.omitted,
        resumable_bytes: status.resumable_bytes,
        ..Default::default()
    };
}

/// What a table is doing, or how it ended. `status` shows it as text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum State {
    Running,
    /// It cannot run, for this reason, and is tried again.
    Waiting(String),
    /// It has done all that it was to do.
    Finished,
    /// It ended, and some file could not be sent or stored.
    Failed,
    /// It ended before all was sent, confirmed or received.
    Incomplete,
    /// A receiver's `timeout` passed with no progress.
    TimedOut,
    /// A reload or a signal ended it.
    Stopped,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Running => f.write_str("running"),
            Self::Waiting(reason) => write!(f, "waiting: {reason}"),
            Self::Finished => f.write_str("finished"),
            Self::Failed => f.write_str("failed"),
            Self::Incomplete => f.write_str("incomplete"),
            Self::TimedOut => f.write_str("timed out"),
            Self::Stopped => f.write_str("stopped"),
        }
    }
}
