//! Whether the user may be told that a file will be tried again.

use crate::recv::Options;
use crate::store::FailureKind;

/// The failures that this run lasts long enough to try again after.
#[derive(Clone, Copy)]
pub(super) enum Retries {
    /// A standing receiver goes on for as long as a file is on offer.
    All,
    /// `--once` waits for room on the disk, and ends after any other failure.
    NoSpace,
    /// A capture ends without waiting for anything.
    None,
}

impl Retries {
    pub(super) fn of(options: &Options) -> Self {
        if options.pcap.is_some() {
            Self::None
        } else if options.once {
            Self::NoSpace
        } else {
            Self::All
        }
    }

    /// Whether another try is sure to follow a failure of this kind.
    pub(super) fn follow(self, kind: FailureKind) -> bool {
        match kind {
            FailureKind::Refused => false,
            FailureKind::Io => matches!(self, Self::All),
            FailureKind::TooLarge | FailureKind::DiskFull => !matches!(self, Self::None),
        }
    }
}
