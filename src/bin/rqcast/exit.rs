//! Exit codes, and the errors that keep a command from running.

use rqcast::{ErrorKind, Outcome};

use crate::output;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Incomplete = 3,
}

impl Exit {
    /// A signal is the only way to end a continuous run, so that is no failure.
    pub(super) fn of(outcome: Outcome, is_endless: bool) -> Self {
        match outcome {
            Outcome::Complete => Self::Done,
            Outcome::Stopped if is_endless => Self::Done,
            Outcome::Failed => Self::Failed,
            _ => Self::Incomplete,
        }
    }
}

/// Why a command could not run.
pub(super) struct Fatal {
    exit: Exit,
    /// One printable line.
    message: String,
}

impl Fatal {
    pub(super) fn failed(message: impl ToString) -> Self {
        Self { exit: Exit::Failed, message: message.to_string() }
    }

    /// The flags, the config or a key file are wrong, so trying again will not help.
    pub(super) fn usage(message: impl ToString) -> Self {
        Self { exit: Exit::Usage, message: message.to_string() }
    }

    pub(super) fn message(&self) -> &str {
        &self.message
    }

    /// Prints the message, whatever the log's level, and returns the code to exit with.
    pub(super) fn report(self) -> Exit {
        output::log(format!("error: {}\n", self.message));
        self.exit
    }
}

impl From<rqcast::Error> for Fatal {
    fn from(error: rqcast::Error) -> Self {
        match error.kind() {
            ErrorKind::Settings | ErrorKind::Key => Self::usage(error),
            _ => Self::failed(error),
        }
    }
}
