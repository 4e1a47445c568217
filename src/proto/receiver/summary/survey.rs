//! Which files are on offer, for a receiver that takes only one.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::proto::receiver::policy::Policy;
use crate::proto::receiver::session::{Mapped, Sessions};
use crate::proto::receiver::transfer::Transfers;

/// What all the senders that have been accepted have described.
pub(crate) struct Survey {
    /// The printable name of each file and tree.
    pub(crate) file_names: BTreeSet<String>,
    /// Whether no sender that is still heard has more to describe.
    pub(crate) is_exhaustive: bool,
}

impl Survey {
    pub(crate) fn take(
        now: Duration,
        policy: &Policy,
        sessions: &Sessions,
        transfers: &Transfers,
    ) -> Self {
        let mut survey = Self { file_names: BTreeSet::new(), is_exhaustive: true };
        for session in sessions.iter() {
            let growing_file = session.growing_file();
            if policy.takes_segments && !growing_file.is_some_and(|file| file.is_stream) {
                continue;
            }
            for (_, target) in session.toi_map().iter() {
                let file_name = match target {
                    Mapped::Transfer(object_entry) => {
                        let Some(transfer) = transfers.get(object_entry.key) else { continue };
                        transfer.file().file_name().to_string()
                    }
                    Mapped::Refused(refused) => refused.name.clone(),
                    Mapped::PassedOver(file_name) => file_name.to_string(),
                    Mapped::Delivered { .. } => continue,
                };
                survey.file_names.insert(file_name);
            }
            let is_one_file = session.offer().is_some_and(|offer| offer.is_one_file)
                && session.toi_map().iter().next().is_some();
            let is_known = growing_file.is_some()
                || is_one_file
                || session.is_whole(now) && session.holdings(transfers).undescribed == 0;
            survey.is_exhaustive &= is_known || !session.is_accepted() || !session.is_live(now);
        }
        survey
    }
}
