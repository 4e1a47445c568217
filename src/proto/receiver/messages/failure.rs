//! Why one file could not be stored.

use std::io;
use std::path::Path;

use crate::base::text::{self, Printable};
use crate::wire::report::Reason;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Failure {
    pub(crate) kind: FailureKind,
    /// This is one printable line.
    pub(crate) reason: String,
    /// This is what the sender is told.
    pub(crate) cause: Reason,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FailureKind {
    /// Trying again would not help.
    Refused,
    /// A part of a stream was missed, and its sender no longer has it.
    Gap,
    /// The file system failed, or something is in the way. That may pass.
    Io,
    /// The room or the device that it needs is not free, as was seen before anything was written.
    Unavailable,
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
        Self { kind: FailureKind::Refused, reason: reason.into(), cause: Reason::Other }
    }

    pub(crate) fn over_max_size(size: u64, limit: u64) -> Self {
        let reason = format!("at {} it is over --max-size", text::size(size));
        Self { cause: Reason::TooLarge { size, limit }, ..Self::refused(reason) }
    }

    /// Something else has what the file needs. That may pass, so it is tried again every second.
    pub(crate) fn busy(reason: &str) -> Self {
        Self { kind: FailureKind::Unavailable, reason: reason.into(), cause: Reason::Other }
    }

    pub(crate) fn no_space(needed: u64, room: u64, place: &str) -> Self {
        let reason = format!(
            "no space: it needs {}, and {} are free {place}",
            text::size(needed),
            text::size(room)
        );
        Self {
            kind: FailureKind::Unavailable,
            reason,
            cause: Reason::NoSpace { needed, free: room },
        }
    }

    /// The disk has taken a file's bytes without an error, and does not give them back.
    pub(crate) fn misread(path: &Path) -> Self {
        let reason = format!(
            "{} gives back other bytes than were written to it; the disk may be faulty",
            Printable::path(path)
        );
        Self { kind: FailureKind::Io, reason, cause: Reason::DiskError }
    }

    /// The rename was done, and the sync after it failed.
    pub(crate) fn unsynced(error: &io::Error) -> Self {
        let reason = format!("it is in place, but may not outlast a power cut: {error}");
        Self { kind: FailureKind::Io, reason, cause: Reason::DiskError }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self.kind, FailureKind::Unavailable | FailureKind::DiskFull)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{
            FileTooLarge, InvalidData, IsADirectory, NotADirectory, QuotaExceeded, StorageFull,
        };
        let io_failure = |cause| Self { kind: FailureKind::Io, reason: error.to_string(), cause };
        match error.kind() {
            StorageFull | QuotaExceeded => {
                let cause = Reason::NoSpace { needed: 0, free: 0 };
                Self { kind: FailureKind::DiskFull, reason: format!("no space: {error}"), cause }
            }
            InvalidData => Self::refused(error.to_string()),
            FileTooLarge => {
                let reason = format!(
                    "{error}; choose an --out on a file system that takes larger files, or raise `ulimit -f`"
                );
                Self { cause: Reason::TooLarge { size: 0, limit: 0 }, ..Self::refused(reason) }
            }
            IsADirectory | NotADirectory => io_failure(Reason::InTheWay),
            _ => io_failure(Reason::DiskError),
        }
    }
}
