//! What became of each file of a delivery.

use crate::base::text;
use crate::recv::core::Outcome;
use crate::recv::event::Event;
use crate::store::{Failure, FailureKind, Placed, Placement};
use crate::wire::Title;

/// The core hears only how a transfer fared, and a bundle is one transfer. This has the details,
/// for the counters and the user. The `delivered` events come from the store's queue instead.
#[derive(Default)]
pub(crate) struct Receipt {
    pub(crate) delivered_files: u64,
    pub(crate) delivered_bytes: u64,
    pub(crate) skip_events: Vec<Event>,
    pub(crate) failed_members: Vec<FailedMember>,
}

/// A file of a bundle that could not be delivered.
pub(crate) struct FailedMember {
    pub(crate) name: String,
    pub(crate) failure: Failure,
}

impl Receipt {
    /// Takes what became of a single file, and returns the outcome for the core.
    pub(super) fn add_file(&mut self, placed: Vec<Placed>, failure: Option<Failure>) -> Outcome {
        let placement = self.add_placed(placed, |_| true);
        failure.map_or(Outcome::Delivered(placement), Outcome::Failed)
    }

    /// Takes what became of a bundle's members, and returns the outcome for the core.
    pub(super) fn add_bundle(&mut self, placed: Vec<Placed>, failed: Vec<FailedMember>) -> Outcome {
        // It is usual for many members to be there already, and not worth a line each.
        let placement = self.add_placed(placed, is_superseded);
        self.failed_members = failed;
        let Some(kind) = self.worst_failure() else { return Outcome::Delivered(placement) };
        let members = text::count(self.failed_members.len() as u64, "member");
        Outcome::Failed(Failure { kind, reason: format!("{members} of it could not be delivered") })
    }

    /// The kind of failure that decides whether the bundle is tried again.
    pub(crate) fn worst_failure(&self) -> Option<FailureKind> {
        self.failed_members.iter().map(|member| member.failure.kind).max()
    }

    /// Returns the placement of all the files together.
    fn add_placed(
        &mut self,
        placed: Vec<Placed>,
        is_worth_telling: fn(Placement) -> bool,
    ) -> Placement {
        let are_all_superseded =
            !placed.is_empty() && placed.iter().all(|file| is_superseded(file.placement));
        for Placed { name, placement } in placed {
            if let Placement::Delivered { size, .. } = placement {
                self.delivered_files += 1;
                self.delivered_bytes += size;
            } else if is_worth_telling(placement) {
                self.skip_events.extend(Event::skipped(Title::file(name), placement));
            }
        }
        if are_all_superseded { Placement::Superseded(None) } else { Placement::Present }
    }
}

fn is_superseded(placement: Placement) -> bool {
    matches!(placement, Placement::Superseded(_))
}
