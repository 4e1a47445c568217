//! What became of a delivery.

use super::failure::Failure;
use super::pending::AwaitedCommand;
use super::version::{SignedTimes, Verdict};
use crate::base::digest::{Digest, Hasher};
use crate::wire::Name;
use crate::wire::fdt::FileInfo;

pub(crate) enum Delivery {
    /// The content does not match its digest.
    Mismatch,
    /// Nothing has changed, since an older version has a command that has yet to end.
    Postponed(AwaitedCommand),
    Done {
        /// What became of the file, or of each file in the bundle.
        placed: Vec<Placed>,
        /// The printable name of each file that failed, with the cause.
        failures: Vec<(String, Failure)>,
    },
}

#[derive(Debug)]
pub(crate) struct Placed {
    pub(crate) name: Name,
    pub(crate) placement: Placement,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    Delivered {
        size: u64,
        sha256: Digest,
        check: Check,
    },
    /// The same content was there already.
    Present,
    /// This version was delivered before, and its consumer has taken it away.
    Taken,
    /// A newer version was delivered.
    Superseded(Option<SignedTimes>),
}

impl Placement {
    /// Says why a file with this verdict is not put in place, if it is not.
    pub(crate) fn instead(verdict: Verdict) -> Option<Self> {
        match verdict {
            Verdict::Wanted => None,
            Verdict::Taken => Some(Self::Taken),
            Verdict::Superseded(times) => Some(Self::Superseded(times)),
        }
    }
}

/// Which of the sender's digests the content matched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Check {
    Sha256,
    Md5,
    /// The sender gave none.
    Unverified,
}

impl Check {
    /// Returns nothing if the hashed content does not match the file's digest.
    pub(super) fn of(file: &FileInfo, hasher: &Hasher) -> Option<Self> {
        if file.awaits_digest() {
            return None;
        }
        match (file.sha256, file.md5) {
            (Some(expected), _) => (hasher.sha256() == expected).then_some(Self::Sha256),
            (None, Some(expected)) => (hasher.md5() == Some(expected)).then_some(Self::Md5),
            (None, None) => Some(Self::Unverified),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Md5 => "md5",
            Self::Unverified => "unverified",
        }
    }
}
