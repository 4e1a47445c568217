//! What one table shows to `rqcast status` and the metrics, and how it has been steered.

use std::fmt;
use std::sync::Mutex;

use rqcast::{ReceiverHandle, RelayHandle, SenderHandle};

use super::action::Action;
use crate::threads::lock;

pub(super) struct TableStatus {
    label: String,
    state: Mutex<State>,
    run: Mutex<RunHandle>,
    steering: Mutex<Steering>,
}

/// What the user has asked for by command. It holds for every run of the table.
#[derive(Clone, Copy, Default)]
pub(super) struct Steering {
    pub(super) is_paused: bool,
    pub(super) rate: Option<Action>,
}

impl TableStatus {
    pub(super) fn new(label: String, run: RunHandle) -> Self {
        Self {
            label,
            state: Mutex::new(State::Running),
            run: Mutex::new(run),
            steering: Mutex::default(),
        }
    }

    pub(super) fn label(&self) -> &str {
        &self.label
    }

    pub(super) fn run(&self) -> RunHandle {
        lock(&self.run).clone()
    }

    pub(super) fn set_run(&self, run: RunHandle) {
        *lock(&self.run) = run;
        let Steering { is_paused, rate } = self.steering();
        for action in rate.into_iter().chain(is_paused.then_some(Action::Pause)) {
            // A rate that is out of range does no harm when it is left out.
            let _ = self.steer(action);
        }
    }

    pub(super) fn steering(&self) -> Steering {
        *lock(&self.steering)
    }

    pub(super) fn set_steering(&self, steering: Steering) {
        *lock(&self.steering) = steering;
    }

    pub(super) fn steer(&self, action: Action) -> Result<(), rqcast::Error> {
        let mut steering = lock(&self.steering);
        if let RunHandle::Send(Some(handle)) = self.run() {
            match action {
                Action::Pause => handle.pause(),
                Action::Resume => handle.resume(),
                Action::Rate(bits) => handle.set_rate(bits)?,
                Action::AutoRate => handle.set_auto_rate(),
            }
        }
        match action {
            Action::Pause | Action::Resume => steering.is_paused = matches!(action, Action::Pause),
            Action::Rate(_) | Action::AutoRate => steering.rate = Some(action),
        }
        Ok(())
    }

    pub(super) fn is_running(&self) -> bool {
        *lock(&self.state) == State::Running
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
    Relay(Option<RelayHandle>),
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
