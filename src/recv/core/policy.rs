//! What the user has asked of the core.

use super::choice::Choice;
use crate::auth::Trust;
use crate::store::FailureKind;

pub(crate) struct Policy {
    /// With keys, only what they have signed is acted on.
    pub(crate) trust: Option<Trust>,
    /// Files that are larger than this are refused.
    pub(crate) max_size: u64,
    /// A receiver with no identity sends no reports.
    pub(crate) identity: Option<Identity>,
    pub(crate) mode: Mode,
    pub(crate) choice: Choice,
    /// Whether it takes only a stream, and that segment by segment.
    pub(crate) takes_segments: bool,
}

/// How a receiver names itself in its reports.
pub(crate) struct Identity {
    /// This tells apart the receivers behind one address.
    pub(crate) number: u64,
    pub(crate) host: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The receiver listens until it is stopped.
    Standing,
    /// The receiver exits when all that is on offer is in place, or cannot be.
    Once,
    /// The packets come from a capture, so nothing is waited for and no session expires.
    Capture,
}

impl Mode {
    /// Whether the receiver will still be there to try again after a failure of this kind.
    pub(crate) fn retries(self, kind: FailureKind) -> bool {
        match kind {
            FailureKind::Refused => false,
            FailureKind::Io => self == Self::Standing,
            FailureKind::TooLarge | FailureKind::DiskFull => self != Self::Capture,
        }
    }
}
