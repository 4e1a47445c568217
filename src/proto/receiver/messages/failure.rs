//! Why one file could not be stored.

use std::io;
use std::path::Path;

use crate::base::text::{self, Printable};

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
    /// A part of a stream was missed, and its sender no longer has it.
    Gap,
    /// The file system failed, or something is in the way. That may pass.
    Io,
    /// It does not fit, as could be seen beforehand.
    TooLarge,
    /// The disk filled up on the way.
    DiskFull,
}

impl FailureKind {
    /// Whether no later attempt can succeed.
    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Refused | Self::Gap)
    }
}

impl Failure {
    pub(crate) fn refused(reason: impl Into<String>) -> Self {
        Self { kind: FailureKind::Refused, reason: reason.into() }
    }

    pub(crate) fn no_space(needed: u64, room: u64, place: &str) -> Self {
        let reason = format!(
            "no space: it needs {}, and {} are free {place}",
            text::size(needed),
            text::size(room)
        );
        Self { kind: FailureKind::TooLarge, reason }
    }

    /// The disk has taken a file's bytes without an error, and does not give them back.
    pub(crate) fn misread(path: &Path) -> Self {
        let reason = format!(
            "{} gives back other bytes than were written to it; the disk may be faulty",
            Printable::path(path)
        );
        Self { kind: FailureKind::Io, reason }
    }

    /// The rename was done, and the sync after it failed.
    pub(crate) fn unsynced(error: &io::Error) -> Self {
        let reason = format!("it is in place, but may not outlast a power cut: {error}");
        Self { kind: FailureKind::Io, reason }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self.kind, FailureKind::TooLarge | FailureKind::DiskFull)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, InvalidData, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded => {
                Self { kind: FailureKind::DiskFull, reason: format!("no space: {error}") }
            }
            InvalidData => Self::refused(error.to_string()),
            FileTooLarge => Self::refused(format!(
                "{error}; choose an --out on a file system that takes larger files, or raise `ulimit -f`"
            )),
            _ => Self { kind: FailureKind::Io, reason: error.to_string() },
        }
    }
}
