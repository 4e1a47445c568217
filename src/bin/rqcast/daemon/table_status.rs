//! What one table shows to `rqcast status` and the metrics.

use std::fmt;
use std::sync::Mutex;

use rqcast::{ReceiverHandle, SenderHandle};

use crate::threads::lock;

pub(super) struct TableStatus {
    label: String,
    state: Mutex<State>,
    run: Mutex<RunHandle>,
}

impl TableStatus {
    pub(super) fn new(label: String, run: RunHandle) -> Self {
        Self { label, state: Mutex::new(State::Running), run: Mutex::new(run) }
    }

    pub(super) fn label(&self) -> &str {
        &self.label
    }

    pub(super) fn run(&self) -> RunHandle {
        lock(&self.run).clone()
    }

    pub(super) fn set_run(&self, run: RunHandle) {
        *lock(&self.run) = run;
    }

    pub(super) fn set_state(&self, state: State) {
        *lock(&self.state) = state;
    }

    pub(super) fn describe_state(&self) -> String {
        lock(&self.state).to_string()
    }
}

/// The handle of a table's last run, if it has had one.
#[derive(Clone)]
pub(super) enum RunHandle {
    Send(Option<SenderHandle>),
    Recv(Option<ReceiverHandle>),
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
