//! Which of the files on offer a receiver takes.

use std::collections::BTreeSet;
use std::time::Duration;

use super::bindings::Target;
use super::sessions::Sessions;
use super::transfers::Transfers;
use crate::wire::Name;
use crate::wire::fdt::FileInfo;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Choice {
    Everything,
    /// It takes the one file that is on offer, and opens none until it knows that there is no other.
    OnlyFile,
    Named(Name),
}

impl Choice {
    pub(super) fn passes_over(&self, file: &FileInfo) -> bool {
        matches!(self, Self::Named(name) if *name != file.name)
    }
}

/// What all the senders that have been accepted have described.
pub(crate) struct Survey {
    /// The printable name of each file and tree.
    pub(crate) titles: BTreeSet<String>,
    /// Whether no sender that is still heard has more to describe.
    pub(crate) is_exhaustive: bool,
}

impl Survey {
    pub(super) fn take(now: Duration, sessions: &Sessions, transfers: &Transfers) -> Self {
        let mut survey = Self { titles: BTreeSet::new(), is_exhaustive: true };
        for session in sessions.iter() {
            let mut is_standard_input = false;
            for (_, target) in session.bindings().iter() {
                let title = match target {
                    Target::Transfer(feed) => {
                        let Some(file) = transfers.get(feed.key).map(|transfer| transfer.file())
                        else {
                            continue;
                        };
                        is_standard_input |=
                            file.segment.is_some() || feed.part.is_some() && file.size.is_none();
                        file.title().to_string()
                    }
                    Target::Refused(refused) => refused.name.clone(),
                    Target::PassedOver(title) => title.to_string(),
                    Target::Delivered => continue,
                };
                survey.titles.insert(title);
            }
            // Standard input is not whole until it has ended, but is always sent by itself.
            let is_known = is_standard_input
                || session.is_whole(now) && session.holdings(transfers).undescribed == 0;
            survey.is_exhaustive &= is_known || !session.is_accepted() || !session.is_live(now);
        }
        survey
    }
}
