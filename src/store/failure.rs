//! Why one file could not be stored.

use std::io;

use crate::base::text;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Failure {
    pub(crate) kind: FailureKind,
    /// This is one printable line.
    pub(crate) reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FailureKind {
    /// Trying again would not help.
    Refused,
    /// The file system failed, or something is in the way. That may pass.
    Io,
    /// It does not fit, as could be seen beforehand.
    TooLarge,
    /// The disk filled up on the way.
    DiskFull,
}

impl Failure {
    pub(crate) fn refused(reason: impl Into<String>) -> Self {
        Self { kind: FailureKind::Refused, reason: reason.into() }
    }

    pub(super) fn no_space(needed: u64, room: u64, place: &str) -> Self {
        let reason = format!(
            "no space: it needs {}, and {} are free {place}",
            text::size(needed),
            text::size(room)
        );
        Self { kind: FailureKind::TooLarge, reason }
    }

    /// The rename was done, and the sync after it failed.
    pub(super) fn unsynced(error: &io::Error) -> Self {
        let reason = format!("it is in place, but may not outlast a power cut: {error}");
        Self { kind: FailureKind::Io, reason }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self.kind, FailureKind::TooLarge | FailureKind::DiskFull)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self {
                kind: FailureKind::DiskFull,
                reason: "no space: the disk or the quota filled up".into(),
            },
            io::ErrorKind::InvalidData => Self::refused(error.to_string()),
            _ => Self { kind: FailureKind::Io, reason: error.to_string() },
        }
    }
}
