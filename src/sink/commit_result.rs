//! What became of a delivery.

use super::reservations::AwaitedCommand;
use crate::base::digest::Hasher;
use crate::event::{DigestCheck, ReceiveEvent};
use crate::proto::receiver::{CommitResult, Failure, Plan};
use crate::wire::Name;
use crate::wire::fdt::FileInfo;

pub(crate) enum Delivery {
    /// The content does not match its digest.
    Mismatch,
    /// Nothing has changed, since an older version has a command that has yet to end.
    Postponed(AwaitedCommand),
    Done(Committed),
}

#[derive(Default)]
pub(crate) struct Committed {
    /// What became of the file, or of each file in the bundle.
    pub(crate) results: Vec<FileResult>,
    pub(crate) failures: Vec<FailedMember>,
    pub(crate) events: Vec<ReceiveEvent>,
    /// There is a plan if a last pass is to follow.
    pub(crate) plan: Option<Plan>,
    /// Whether some member of the bundle is excluded or superseded, and so is not here.
    pub(crate) is_partial: bool,
}

#[derive(Debug)]
pub(crate) struct FileResult {
    pub(crate) name: Name,
    pub(crate) commit_result: CommitResult,
}

/// A file that could not be delivered. The others of its bundle or its manifest may have been.
pub(crate) struct FailedMember {
    /// This is printable.
    pub(crate) name: String,
    pub(crate) failure: Failure,
}

impl FailedMember {
    pub(super) fn new(name: &Name, failure: Failure) -> Self {
        Self { name: name.to_string(), failure }
    }
}

impl DigestCheck {
    /// Returns nothing if the hashed content does not match the file's digest.
    pub(crate) fn of(file: &FileInfo, hasher: &Hasher) -> Option<Self> {
        if file.awaits_digest() {
            return None;
        }
        match (file.sha256, file.md5) {
            (Some(expected), _) => (hasher.sha256() == expected).then_some(Self::Sha256),
            (None, Some(expected)) => (hasher.md5() == Some(expected)).then_some(Self::Md5),
            (None, None) => Some(Self::Unverified),
        }
    }
}
