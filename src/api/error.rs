//! Why a sender or a receiver could not start or go on.

use std::{fmt, io};

use crate::{recv, send};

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
    pub(super) fn new(kind: ErrorKind, message: impl ToString) -> Self {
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
    pub(crate) fn setting(&self) -> Option<&'static str> {
        self.setting
    }

    pub(super) fn of_sender(error: send::Error) -> Self {
        use send::Error as Send;
        let kind = match &error {
            Send::Options(_) | Send::Usage(_) | Send::MoveSent(_) | Send::Since(_) => {
                ErrorKind::Settings
            }
            Send::Key(_) => ErrorKind::Key,
            Send::Path(..) | Send::Capture(..) => ErrorKind::File,
            Send::Interface(_) | Send::Socket(..) | Send::Refused(..) | Send::Link { .. } => {
                ErrorKind::Network
            }
            Send::System(_) => ErrorKind::System,
        };
        let io_kind = match &error {
            Send::Path(_, cause)
            | Send::Capture(_, cause)
            | Send::Socket(_, cause)
            | Send::Refused(_, _, cause)
            | Send::System(cause) => Some(cause.kind()),
            _ => None,
        };
        let setting = match &error {
            Send::Options(invalid) => Some(invalid.key()),
            Send::Key(unusable) => Some(unusable.setting()),
            Send::MoveSent(_) => Some("move-sent"),
            Send::Since(_) => Some("since"),
            _ => None,
        };
        Self { io_kind, setting, ..Self::new(kind, error) }
    }

    pub(super) fn of_receiver(error: recv::Error) -> Self {
        use recv::Error as Recv;
        let kind = match &error {
            Recv::Options(_) | Recv::Usage(_) => ErrorKind::Settings,
            Recv::Key(_) => ErrorKind::Key,
            Recv::Store(_) | Recv::Disk(_) | Recv::Capture(..) => ErrorKind::File,
            Recv::Listen(..) => ErrorKind::Network,
            Recv::Thread(_) => ErrorKind::System,
        };
        let io_kind = match &error {
            Recv::Listen(_, cause) | Recv::Capture(_, cause) | Recv::Thread(cause) => {
                Some(cause.kind())
            }
            _ => None,
        };
        let setting = match &error {
            Recv::Options(invalid) => Some(invalid.key()),
            Recv::Key(unusable) => Some(unusable.setting()),
            _ => None,
        };
        Self { io_kind, setting, ..Self::new(kind, error) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
