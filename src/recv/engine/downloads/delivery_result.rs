//! What became of each file of a delivery.

use crate::base::text;
use crate::event::ReceiveEvent;
use crate::proto::receiver::{CommitResult, Failure, Response};
use crate::sink::{FailedMember, FileResult};
use crate::wire::FileName;

/// The state machine hears only how a transfer fared, and a bundle is one transfer. This has the details,
/// for the counters and the user. The `delivered` events come from the store's queue instead.
#[derive(Default)]
pub(crate) struct DeliveryResult {
    pub(crate) delivered_files: u64,
    pub(crate) delivered_bytes: u64,
    pub(crate) events: Vec<ReceiveEvent>,
    pub(crate) failed_members: Vec<FailedMember>,
}

impl DeliveryResult {
    /// Takes what became of a single file, and returns the response for the state machine.
    pub(super) fn add_file(
        &mut self,
        results: Vec<FileResult>,
        failure: Option<Failure>,
    ) -> Response {
        let commit_result = self.add_results(results, |_| true);
        failure.map_or(Response::Delivered(commit_result), Response::Failed)
    }

    /// Takes what became of a bundle's members, and returns the response for the state machine.
    pub(super) fn add_bundle(
        &mut self,
        results: Vec<FileResult>,
        failed: Vec<FailedMember>,
    ) -> Response {
        // It is usual for many members to be there already, and not worth a line each.
        let commit_result = self.add_results(results, is_superseded);
        self.failed_members = failed;
        let Some(&Failure { kind, cause, .. }) = self.worst_failure() else {
            return Response::Delivered(commit_result);
        };
        let members = text::count(self.failed_members.len() as u64, "member");
        Response::Failed(Failure {
            kind,
            cause,
            reason: format!("{members} of it could not be delivered"),
        })
    }

    /// The failure that decides whether the bundle is tried again.
    pub(crate) fn worst_failure(&self) -> Option<&Failure> {
        self.failed_members.iter().map(|member| &member.failure).max_by_key(|failure| failure.kind)
    }

    /// Counts or tells of each file, and returns what became of them all together.
    fn add_results(
        &mut self,
        results: Vec<FileResult>,
        is_worth_telling: fn(CommitResult) -> bool,
    ) -> CommitResult {
        let are_all_superseded =
            !results.is_empty() && results.iter().all(|file| is_superseded(file.commit_result));
        for FileResult { name, commit_result } in results {
            if let CommitResult::Delivered { size, .. } = commit_result {
                self.delivered_files += 1;
                self.delivered_bytes += size;
            } else if is_worth_telling(commit_result) {
                self.events.extend(commit_result.skipped_event(FileName::file(name)));
            }
        }
        if are_all_superseded { CommitResult::Superseded(None) } else { CommitResult::Present }
    }
}

fn is_superseded(commit_result: CommitResult) -> bool {
    matches!(commit_result, CommitResult::Superseded(_))
}
