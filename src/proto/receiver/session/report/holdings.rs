//! How much of one session's offer a receiver holds.

use crate::proto::receiver::delta::Match;
use crate::proto::receiver::messages::FailureKind;
use crate::proto::receiver::session::{Mapped, ToiMap};
use crate::proto::receiver::transfer::{ObjectEntry, State, Transfer, Transfers};
use crate::wire::fdt::{IndexOffer, OfferInfo};
use crate::wire::report::{Condition, HostActivity, Placed, Reason};

/// A session's objects, counted by how they stand. Those that a newer version has superseded, and
/// those that the user does not want, count nowhere.
#[derive(Default)]
pub(crate) struct Holdings {
    pub(crate) in_place: u64,
    pub(crate) failed: u64,
    /// The objects that may yet be put in place.
    pub(crate) pending: u64,
    /// Those of the pending ones that still need packets.
    pub(crate) lacking: u64,
    /// Those of the lacking ones that no FDT instance has described to us.
    pub(crate) undescribed: u64,
    /// Whether work that is under way may complete a lacking one with no more packets.
    pub(crate) may_find_more: bool,
    /// The bytes of the objects that have come, whether they are in place or not.
    pub(crate) bytes: u64,
    pub(crate) is_stream: bool,
    /// Whether a stream has failed for a gap.
    pub(crate) has_gap: bool,
    /// If the offer is a stream that is taken from its start, how far all of it is there.
    pub(crate) stream_position: Option<u64>,
    /// The carriers that wait for their manifest, and those of them that it has yet to speak of.
    waiting: u64,
    held: u64,
    /// Whether some file is being compared with what is here, so that its needs are not known yet.
    is_comparing: bool,
    /// Why the first object that has failed, or lacks room, is not in place.
    trouble: Option<Reason>,
    /// Why the first object that counts nowhere does so.
    exception: Option<Reason>,
    /// Whether an object counts as in place although this host has not taken a file that it carries.
    has_skipped_file: bool,
}

/// How the command of `--on-complete` stands for one offer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommandState {
    /// It has yet to start, or to end.
    Owed,
    Succeeded,
    Failed(Reason),
}

impl Holdings {
    pub(crate) fn count(
        toi_map: &ToiMap,
        offer: Option<&OfferInfo>,
        transfers: &Transfers,
    ) -> Self {
        let mut holdings = Self::default();
        let mut described = 0;
        for (toi, target) in toi_map.iter() {
            if offer.is_none_or(|offer| offer.contains(toi)) {
                described += 1;
                holdings.add(target, transfers);
            }
        }
        holdings.undescribed = offer.map_or(0, |offer| offer.len() - described);
        holdings.pending += holdings.undescribed;
        holdings.lacking += holdings.undescribed;
        // If the manifest has failed, nothing will come of waiting for it.
        if holdings.failed == 0 || holdings.pending > 0 {
            holdings.pending += holdings.waiting;
            holdings.lacking += holdings.held;
            holdings.is_comparing |= holdings.held > 0;
            holdings.may_find_more |= holdings.held > 0;
        }
        holdings
    }

    fn add(&mut self, target: &Mapped, transfers: &Transfers) {
        let transfer = match target {
            Mapped::Transfer(object_entry) => {
                let transfer = transfers.get(object_entry.key);
                let bytes = transfer.map_or(0, |transfer| held_bytes(object_entry, transfer));
                self.bytes = self.bytes.saturating_add(bytes);
                transfer
            }
            Mapped::Delivered { has_skipped_file } => {
                self.has_skipped_file |= has_skipped_file;
                self.in_place += 1;
                return;
            }
            Mapped::PassedOver(_) => {
                self.exception.get_or_insert(Reason::OtherFile);
                return;
            }
            Mapped::Refused(refused) => {
                self.trouble.get_or_insert(refused.cause);
                None
            }
        };
        let Some(transfer) = transfer else {
            self.failed += 1;
            return;
        };
        let last_failure = transfer.failures().last().map(|failure| failure.kind);
        let cause = transfer.failures().last().map(|failure| failure.cause);
        self.has_gap |= last_failure == Some(FailureKind::Gap);
        self.has_skipped_file |= transfer.has_skipped_file();
        let written = transfers.stream_progress();
        let is_segment = transfer.file().segment().is_some();
        self.is_stream |= is_segment || transfer.file().is_stream();
        if is_segment {
            let is_followed = !written.has_gaps && !transfers.is_of_other_stream(transfer.file());
            self.stream_position = is_followed.then_some(written.position);
        } else if transfer.file().is_stream() && !self.has_gap {
            self.stream_position = Some(transfer.final_bytes());
        }
        match transfer.state() {
            // No segment counts until the pipe has taken the whole stream.
            State::InPlace if is_segment && !written.is_complete => self.pending += 1,
            State::InPlace => self.in_place += 1,
            State::Superseded if !transfer.is_comparing() => {
                self.exception.get_or_insert(Reason::NewerVersion);
            }
            _ if transfer.has_failed() => self.add_failure(cause),
            State::Deferred => self.waiting += 1,
            _ if transfer.is_held() => {
                self.waiting += 1;
                self.held += 1;
            }
            _ => {
                self.trouble = self.trouble.or(cause.filter(|_| transfer.lacks_space()));
                let is_on_request = matches!(target, Mapped::Transfer(entry) if entry.index == IndexOffer::OnRequest);
                let awaits_sender = is_on_request && transfer.awaits_index();
                self.is_comparing |= transfer.is_comparing()
                    || transfer.matching().is_some_and(Match::is_matching)
                    || awaits_sender;
                self.pending += 1;
                self.lacking += u64::from(transfer.lacks_bytes());
                let is_starting =
                    matches!(transfer.state(), State::CheckingVersion | State::Opening);
                self.may_find_more |= transfer.lacks_bytes() && (is_starting || transfer.is_busy());
            }
        }
    }

    fn add_failure(&mut self, cause: Option<Reason>) {
        self.failed += 1;
        self.trouble = self.trouble.or(cause);
    }

    /// Whether there are objects, and every one of them is in place.
    pub(crate) fn is_all_in_place(&self) -> bool {
        self.in_place > 0
            && self.pending + self.failed + self.waiting == 0
            && self.exception.is_none()
    }

    /// What the sender is told. With `leaving`, the receiver is about to exit for that reason.
    pub(crate) fn condition(
        &self,
        offer: &OfferInfo,
        command: CommandState,
        leaving: Option<Reason>,
    ) -> Condition {
        let mut reason = self.trouble;
        let mut state = if offer.whole && self.is_all_in_place() {
            match command {
                CommandState::Owed => HostActivity::RunningCommand,
                // After a confirmation, the sender may delete what could be the only copy.
                CommandState::Succeeded if self.has_skipped_file && offer.may_clear_files() => {
                    reason = Some(Reason::SkippedFile);
                    HostActivity::Failed
                }
                CommandState::Succeeded => HostActivity::Done,
                CommandState::Failed(failure) => {
                    reason = Some(failure);
                    HostActivity::Failed
                }
            }
        } else if self.is_comparing {
            HostActivity::Comparing
        } else if self.lacking > 0 {
            HostActivity::Collecting
        } else if self.pending > 0 {
            HostActivity::Verifying
        } else if (offer.whole || self.is_stream) && (self.failed > 0 || self.exception.is_some()) {
            reason = reason.or(self.exception);
            HostActivity::Failed
        } else {
            HostActivity::Waiting
        };
        if leaving.is_some() && state != HostActivity::Done {
            state = HostActivity::Failed;
            let is_senders_fault = leaving == Some(Reason::FailedElsewhere)
                && offer.omitted > 0
                && self.pending + self.failed == 0;
            reason = reason.or(is_senders_fault.then_some(Reason::OfferLacksFiles)).or(leaving);
        }
        Condition { state, reason, is_leaving: leaving.is_some() }
    }
}

/// Lists the objects of the offer that are in place with every file that they carry.
pub(crate) fn placed(toi_map: &ToiMap, offer: &OfferInfo, transfers: &Transfers) -> Placed {
    let mut placed = Placed::default();
    for (toi, target) in toi_map.iter().filter(|&(toi, _)| offer.contains(toi)) {
        let is_in_place = match target {
            Mapped::Transfer(entry) => transfers.get(entry.key).is_some_and(|transfer| {
                matches!(transfer.state(), State::InPlace) && !transfer.has_skipped_file()
            }),
            other => matches!(other, Mapped::Delivered { has_skipped_file: false }),
        };
        if is_in_place {
            let toi = toi.0 as u32;
            placed.push(toi, |last| offer.first_after(last) == Some(toi));
        }
    }
    placed
}

/// The bytes that the transfer has of the object which `object_entry` is for.
fn held_bytes(object_entry: &ObjectEntry, transfer: &Transfer) -> u64 {
    if matches!(
        transfer.state(),
        State::Delivering { .. } | State::Finishing { .. } | State::Deferred | State::InPlace
    ) {
        return object_entry.coding.length.unwrap_or(0);
    }
    let part = object_entry.part.unwrap_or_default().index;
    let object = transfer.progress().and_then(|progress| progress.object(part));
    object.map_or(0, |object| object.received())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn whole_offer() -> OfferInfo {
        OfferInfo { whole: true, has_acks: true, ..OfferInfo::default() }
    }

    #[test]
    fn only_the_sender_that_has_left_out_files_is_given_that_as_the_reason() {
        let told = |omitted, leaving| {
            let offer = OfferInfo { omitted, ..whole_offer() };
            Holdings::default().condition(&offer, CommandState::Succeeded, Some(leaving)).reason
        };
        assert_eq!(told(1, Reason::FailedElsewhere), Some(Reason::OfferLacksFiles));
        assert_eq!(told(0, Reason::FailedElsewhere), Some(Reason::FailedElsewhere));
        assert_eq!(told(1, Reason::Stopped), Some(Reason::Stopped));
    }

    #[test]
    fn a_host_that_skips_a_file_confirms_only_to_a_sender_that_is_known_to_keep_it() {
        let holdings = Holdings { in_place: 1, has_skipped_file: true, ..Holdings::default() };
        let told = |offer| {
            let condition = holdings.condition(&offer, CommandState::Succeeded, None);
            (condition.state, condition.reason)
        };
        let refusal = (HostActivity::Failed, Some(Reason::SkippedFile));
        assert_eq!(told(whole_offer()), (HostActivity::Done, None));
        assert_eq!(told(OfferInfo { wants_placed: true, ..whole_offer() }), refusal);
        assert_eq!(told(OfferInfo { has_acks: false, ..whole_offer() }), refusal);
    }
}
