//! Why a receiver does not have a delivery. It travels as a code and two numbers, so that no text from
//! the network gets into the sender's messages.

use std::fmt;

use crate::base::text;

/// A size of zero is one that the receiver does not know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    /// Only the receiver's own log has the cause.
    Other,
    NoSpace {
        needed: u64,
        free: u64,
    },
    TooLarge {
        size: u64,
        limit: u64,
    },
    InTheWay,
    BadDevice {
        needed: u64,
        capacity: u64,
    },
    DiskError,
    CommandExited(u64),
    CommandKilled(u64),
    CommandNotStarted,
    Gap,
    ReaderFailed,
    Stopped,
    TimedOut,
    /// It takes only one file, or only a stream, and the offer has something else.
    OtherFile,
    NewerVersion,
    /// Its command is not run, since the sender has left files out.
    FilesLeftOut,
    /// The release on offer is one that the host has been rolled back from.
    RolledBack,
    /// It mirrors or switches a tree, and the sender has not described all of that.
    TreeInDoubt,
    /// It has all that it wants, but not every file of a sender that may clear what is confirmed.
    SkippedFile,
    /// It has exited with all that it could get, which is not all that the sender was asked to send.
    OfferLacksFiles,
    /// It has exited because another sender's offer was complete.
    FinishedElsewhere,
    /// It has exited because of a failure that no file of this offer is known to have.
    FailedElsewhere,
}

impl Reason {
    pub(super) fn to_code(self) -> (u8, [u64; 2]) {
        match self {
            Self::Other => (1, [0, 0]),
            Self::NoSpace { needed, free } => (2, [needed, free]),
            Self::TooLarge { size, limit } => (3, [size, limit]),
            Self::InTheWay => (4, [0, 0]),
            Self::BadDevice { needed, capacity } => (5, [needed, capacity]),
            Self::DiskError => (6, [0, 0]),
            Self::CommandExited(code) => (7, [code, 0]),
            Self::CommandKilled(signal) => (8, [signal, 0]),
            Self::CommandNotStarted => (9, [0, 0]),
            Self::Gap => (10, [0, 0]),
            Self::ReaderFailed => (11, [0, 0]),
            Self::Stopped => (12, [0, 0]),
            Self::TimedOut => (13, [0, 0]),
            Self::OtherFile => (14, [0, 0]),
            Self::NewerVersion => (15, [0, 0]),
            Self::FilesLeftOut => (16, [0, 0]),
            Self::RolledBack => (17, [0, 0]),
            Self::TreeInDoubt => (18, [0, 0]),
            Self::SkippedFile => (19, [0, 0]),
            Self::OfferLacksFiles => (20, [0, 0]),
            Self::FinishedElsewhere => (21, [0, 0]),
            Self::FailedElsewhere => (22, [0, 0]),
        }
    }

    pub(super) fn from_code(code: u8, [first, second]: [u64; 2]) -> Self {
        match code {
            2 => Self::NoSpace { needed: first, free: second },
            3 => Self::TooLarge { size: first, limit: second },
            4 => Self::InTheWay,
            5 => Self::BadDevice { needed: first, capacity: second },
            6 => Self::DiskError,
            7 => Self::CommandExited(first),
            8 => Self::CommandKilled(first),
            9 => Self::CommandNotStarted,
            10 => Self::Gap,
            11 => Self::ReaderFailed,
            12 => Self::Stopped,
            13 => Self::TimedOut,
            14 => Self::OtherFile,
            15 => Self::NewerVersion,
            16 => Self::FilesLeftOut,
            17 => Self::RolledBack,
            18 => Self::TreeInDoubt,
            19 => Self::SkippedFile,
            20 => Self::OfferLacksFiles,
            21 => Self::FinishedElsewhere,
            22 => Self::FailedElsewhere,
            _ => Self::Other,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Other => f.write_str("it has refused a file; its own log says why"),
            Self::NoSpace { needed: 0, .. } => f.write_str("no space"),
            Self::NoSpace { needed, free } => {
                write!(f, "no space: needs {}, {} free", text::size(needed), text::size(free))
            }
            Self::TooLarge { size: 0, .. } => f.write_str("too large for its file system"),
            Self::TooLarge { size, limit } => write!(
                f,
                "too large: a file has {}, and its limit is {}",
                text::size(size),
                text::size(limit)
            ),
            Self::InTheWay => f.write_str("something is in the way of a file"),
            Self::BadDevice { needed: 0, .. } => {
                f.write_str("bad device: it cannot be written or read back")
            }
            Self::BadDevice { needed, capacity } => write!(
                f,
                "bad device: too small, needs {} and holds {}",
                text::size(needed),
                text::size(capacity)
            ),
            Self::DiskError => f.write_str("it cannot write to its directory"),
            Self::CommandExited(code) => write!(f, "its command exited {code}"),
            Self::CommandKilled(signal) => write!(f, "its command was killed by signal {signal}"),
            Self::CommandNotStarted => f.write_str("its command could not be started"),
            Self::Gap => f.write_str("it has missed a part of the stream"),
            Self::ReaderFailed => f.write_str("it could not write the stream to its reader"),
            Self::Stopped => f.write_str("it was stopped"),
            Self::TimedOut => f.write_str("it gave up after its --timeout"),
            Self::OtherFile => {
                f.write_str("it takes only one file or stream, and not all that is sent")
            }
            Self::RolledBack => f.write_str("it has been rolled back from this release"),
            Self::TreeInDoubt => {
                f.write_str("it does not switch to a tree that is empty, or not all there")
            }
            Self::SkippedFile => f.write_str("it excludes a file, or has a newer version of one"),
            Self::OfferLacksFiles => f.write_str("it has exited, since the sender left out files"),
            Self::FinishedElsewhere => f.write_str("it has exited after another delivery"),
            Self::FailedElsewhere => {
                f.write_str("it has exited after a failure; its own log says why")
            }
            Self::NewerVersion => f.write_str("it has a newer version of a file"),
            Self::FilesLeftOut => f.write_str("its command was not run, since files were left out"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_reads_back_and_an_unknown_one_is_still_a_reason() {
        for code in 1..=22 {
            assert_eq!(Reason::from_code(code, [3, 4]).to_code().0, code);
        }
        assert_eq!(Reason::from_code(200, [3, 4]), Reason::Other);
    }
}
