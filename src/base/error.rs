//! Why a sender or a receiver could not start or go on.

use std::{fmt, io};

/// Why a sender or a receiver could not start or go on. A single file that fails is an event.
///
/// It displays as one printable line that names the cause and, if there is one, the cure. That line
/// calls a setting by its flag, such as `--sign-key`, and its wording may change.
#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    io_kind: Option<io::ErrorKind>,
    setting: Option<&'static str>,
}

/// What an [`Error`] is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting has a bad value, or does not go with another.
    Settings,
    /// A key file cannot be read, or holds no key of the right kind.
    Key,
    /// A path to send cannot be read, or the place to deliver to cannot be used.
    File,
    /// An interface or a port cannot be had, or a link did not carry everything.
    Network,
    /// There is no tokio runtime with I/O and timers, it has shut down, or a thread cannot be started.
    System,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), io_kind: None, setting: None }
    }

    /// What it is about.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What the operating system said, where that is known: `NotFound` for a path to send that is
    /// missing, or `PermissionDenied` for a privileged port.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        self.io_kind
    }

    /// The setting to blame, by its key in a config file, if one is known.
    pub fn setting(&self) -> Option<&str> {
        self.setting
    }

    /// The setting with this key has a bad value, or does not go with another.
    pub(crate) fn in_setting(key: &'static str, message: impl ToString) -> Self {
        Self::new(ErrorKind::Settings, message).blaming(key)
    }

    pub(crate) fn blaming(self, key: &'static str) -> Self {
        Self { setting: Some(key), ..self }
    }

    /// The message says `what` could not be done, and then gives the cause.
    pub(crate) fn io(kind: ErrorKind, what: impl fmt::Display, cause: &io::Error) -> Self {
        Self::new(kind, format!("{what}: {cause}")).caused_by(cause)
    }

    pub(crate) fn caused_by(self, cause: &io::Error) -> Self {
        Self { io_kind: Some(cause.kind()), ..self }
    }

    pub(crate) fn thread(cause: io::Error) -> Self {
        Self::io(ErrorKind::System, "cannot start a thread or a timer", &cause)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
