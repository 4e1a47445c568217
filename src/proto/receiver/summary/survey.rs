//! Which files are on offer, for a receiver that takes only one.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::proto::receiver::policy::Policy;
use crate::proto::receiver::session::{Mapped, Sessions};
use crate::proto::receiver::transfer::Transfers;
use crate::wire::FileName;

/// What all the senders that have been accepted have described.
pub(crate) struct Survey {
    /// The printable name of each file that can be picked.
    pub(crate) file_names: BTreeSet<String>,
    /// The same of the bundles and manifests, which cannot.
    pub(crate) other_names: BTreeSet<String>,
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
        let mut survey =
            Self { file_names: BTreeSet::new(), other_names: BTreeSet::new(), is_exhaustive: true };
        for session in sessions.iter() {
            let growing_file = session.growing_file();
            if policy.takes_segments && !growing_file.is_some_and(|file| file.is_stream) {
                continue;
            }
            for (_, target) in session.toi_map().iter() {
                match target {
                    Mapped::Transfer(object_entry) => {
                        if let Some(transfer) = transfers.get(object_entry.key) {
                            survey.add(&transfer.file().file_name());
                        }
                    }
                    Mapped::Refused(refused) => {
                        survey.file_names.insert(refused.name.clone());
                    }
                    Mapped::PassedOver(file_name) => survey.add(file_name),
                    Mapped::Delivered { .. } => {}
                }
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

    fn add(&mut self, file_name: &FileName) {
        let is_file = !file_name.is_bundle() && file_name.tree().is_none();
        let names = if is_file { &mut self.file_names } else { &mut self.other_names };
        names.insert(file_name.to_string());
    }

    /// How many different things are on offer.
    pub(crate) fn count(&self) -> usize {
        self.file_names.len() + self.other_names.len()
    }
}
