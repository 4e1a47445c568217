//! Choosing the one file or stream that a receiver with `--to` takes.

use std::time::Duration;

use super::messages::StreamOnOffer;
use super::policy::{Choice, Policy};
use super::session::{Sessions, streams};
use super::summary::survey::Survey;
use super::transfer::Transfers;

/// Settles on the only file, once it is known that there is no other.
pub(super) fn choose_only_file(
    now: Duration,
    policy: &mut Policy,
    sessions: &Sessions,
    transfers: &mut Transfers,
) {
    if policy.choice != Choice::OnlyFile {
        return;
    }
    let survey = Survey::take(now, policy, sessions, transfers);
    let is_only_one = survey.is_exhaustive && survey.count() == 1;
    let name = transfers.iter().next().map(|transfer| transfer.file().name.clone());
    if let Some(name) = name.filter(|_| is_only_one) {
        policy.choice = Choice::Named(name);
        transfers.end_choosing();
    }
}

/// Settles on a stream for the pipe, at the start and whenever one has broken off.
pub(super) fn choose_stream(choice: &Choice, sessions: &Sessions, transfers: &mut Transfers) {
    let Choice::Named(name) = choice else { return };
    let broken_off = transfers.stream_progress().broken_off;
    if transfers.stream().is_none_or(|stream| Some(stream) == broken_off) {
        transfers.set_stream(streams::next(name, broken_off, sessions));
    }
}

/// Returns the stream that has been settled on, if there is one.
pub(super) fn chosen_stream(
    now: Duration,
    choice: &Choice,
    sessions: &Sessions,
    transfers: &Transfers,
) -> Option<StreamOnOffer> {
    let Choice::Named(name) = choice else { return None };
    let tag = transfers.stream()?;
    let oldest = streams::oldest(now, tag, sessions, transfers);
    Some(StreamOnOffer { tag, name: name.clone(), oldest })
}
