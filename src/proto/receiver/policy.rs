//! What the user has asked of the state machine.

use super::messages::FailureKind;
use crate::auth::Trust;
use crate::wire::Name;
use crate::wire::fdt::FileInfo;
use crate::wire::report::RunId;

pub(crate) struct Policy {
    /// With keys, only what they have signed is acted on.
    pub(crate) trust: Option<Trust>,
    /// Files that are larger than this are refused.
    pub(crate) max_size: u64,
    /// A receiver with no identity sends no reports.
    pub(crate) identity: Option<Identity>,
    /// The sender that it dials, if any.
    pub(crate) dialled: Option<Dialled>,
    pub(crate) mode: Mode,
    pub(crate) choice: Choice,
    /// Whether it takes only a stream, and that segment by segment.
    pub(crate) takes_segments: bool,
    /// Whether a command is to run each time that a whole offer is in place.
    pub(crate) has_command: bool,
    /// Whether it mirrors, switches or preserves, so that nothing of a tree may be delivered before its manifest has been accepted.
    pub(crate) has_powers: bool,
}

#[derive(Clone)]
pub(crate) struct Dialled {
    /// The sender as the user has named it.
    pub(crate) name: String,
    /// Whether the receiver listens to a group too.
    pub(crate) has_group: bool,
}

/// Which of the files on offer a receiver takes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Choice {
    Everything,
    /// It takes the one file that is on offer, and opens none until it knows that there is no other.
    OnlyFile,
    Named(Name),
}

impl Choice {
    pub(crate) fn passes_over(&self, file: &FileInfo) -> bool {
        *self != Self::Everything && file.is_manifest()
            || matches!(self, Self::Named(name) if *name != file.name)
    }
}

/// How a receiver names itself in its reports.
#[derive(Clone)]
pub(crate) struct Identity {
    /// This tells apart the receivers behind one address, and stays the same after a restart.
    pub(crate) number: u64,
    pub(crate) run: RunId,
    pub(crate) host: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// The receiver listens until it is stopped.
    Continuous,
    /// The receiver exits when all that is on offer is in place, or cannot be.
    Once,
    /// The packets come from a capture, so nothing is waited for and no session expires.
    Capture,
}

impl Mode {
    /// Whether the receiver will still be there to try again after a failure of this kind.
    pub(crate) fn retries(self, kind: FailureKind) -> bool {
        match kind {
            FailureKind::Refused | FailureKind::Gap => false,
            FailureKind::Io => self == Self::Continuous,
            FailureKind::Unavailable | FailureKind::DiskFull => self != Self::Capture,
        }
    }
}
