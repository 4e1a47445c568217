//! Which files are on offer, for a receiver that takes only one.

use std::collections::BTreeSet;
use std::time::Duration;

use super::bindings::Target;
use super::policy::Policy;
use super::sessions::Sessions;
use super::transfers::Transfers;

/// What all the senders that have been accepted have described.
pub(crate) struct Survey {
    /// The printable name of each file and tree.
    pub(crate) titles: BTreeSet<String>,
    /// Whether no sender that is still heard has more to describe.
    pub(crate) is_exhaustive: bool,
}

impl Survey {
    pub(super) fn take(
        now: Duration,
        policy: &Policy,
        sessions: &Sessions,
        transfers: &Transfers,
    ) -> Self {
        let mut survey = Self { titles: BTreeSet::new(), is_exhaustive: true };
        for session in sessions.iter() {
            let growing_file = session.growing_file();
            if policy.takes_segments && !growing_file.is_some_and(|file| file.is_stream) {
                continue;
            }
            for (_, target) in session.bindings().iter() {
                let title = match target {
                    Target::Transfer(feed) => {
                        let Some(transfer) = transfers.get(feed.key) else { continue };
                        transfer.file().title().to_string()
                    }
                    Target::Refused(refused) => refused.name.clone(),
                    Target::PassedOver(title) => title.to_string(),
                    Target::Delivered => continue,
                };
                survey.titles.insert(title);
            }
            let is_known = growing_file.is_some()
                || session.is_whole(now) && session.holdings(transfers).undescribed == 0;
            survey.is_exhaustive &= is_known || !session.is_accepted() || !session.is_live(now);
        }
        survey
    }
}
