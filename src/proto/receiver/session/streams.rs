//! Which stream a pipe takes, and which of a stream's bytes can no longer come.

use std::time::Duration;

use super::Session;
use super::set::Sessions;
use super::toi_map::Mapped;
use crate::base::digest::Tag;
use crate::proto::receiver::messages::{Failure, FailureKind};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::transfer::{ObjectEntry, State, Transfer, Transfers};
use crate::wire::report::Reason;
use crate::wire::{Name, Toi};

/// A sender has been restarted if its stream has been silent for this long, and it has begun another
/// of the same name since. An idle stream is heard about three times as often.
const RESTART_SILENCE: Duration = Duration::from_secs(2);
/// After this long, any stream of the same name that is still heard has taken its place.
const TAKEOVER_SILENCE: Duration = Duration::from_secs(10);

/// The oldest offset of a stream of which nothing more will come.
const NOTHING: u64 = u64::MAX;

/// The name and the tag of the stream that a session carries, if it carries one.
fn stream_of(session: &Session) -> Option<(&Name, Tag)> {
    let file = session.growing_file().filter(|file| file.is_stream)?;
    Some((&file.name, file.tag))
}

/// The stream of this name that a pipe is to take. That is the one which began last, unless `previous` has
/// broken off and its sender has begun others since. Those are taken in their order, however short they were.
pub(crate) fn next(name: &Name, previous: Option<Tag>, sessions: &Sessions) -> Option<Tag> {
    let tag_of = |session: &Session| {
        stream_of(session).filter(|&(other, _)| other == name).map(|(_, tag)| tag)
    };
    let named = || sessions.iter().filter(|session| tag_of(session).is_some());
    let carrying_previous = named().filter(|session| tag_of(session) == previous);
    let successor = carrying_previous.min_by_key(|session| session.serial()).and_then(|old| {
        let later = named().filter(|session| session.serial() > old.serial());
        later
            .filter(|session| session.id().source == old.id().source)
            .min_by_key(|session| session.serial())
    });
    let chosen = successor.or_else(|| named().max_by_key(|session| session.serial()))?;
    tag_of(chosen).filter(|&tag| Some(tag) != previous)
}

/// The offset before which no segment of the stream can come any more, as far as is known.
pub(crate) fn oldest(
    now: Duration,
    stream: Tag,
    sessions: &Sessions,
    transfers: &Transfers,
) -> u64 {
    let carries_it = |session: &&Session| stream_of(session).is_some_and(|(_, tag)| tag == stream);
    let oldest_of_session = |session: &Session| {
        if session.is_closed() || sessions.iter().any(|other| has_replaced(now, other, session)) {
            return NOTHING;
        }
        first_on_offer(session)
            .and_then(|object_entry| offset_of(object_entry, transfers))
            .unwrap_or(0)
    };
    let on_offer = sessions.iter().filter(carries_it).map(oldest_of_session).min();
    // A segment that has all its symbols is finished even if it is withdrawn. A segment whose packets
    // came while the pipe still waited for an earlier stream may have them all too.
    let at_work = transfers
        .iter()
        .filter(|transfer| transfer.is_busy() || transfers.is_about_to_open(transfer));
    let segments = at_work.filter_map(|transfer| transfer.file().segment());
    let offsets = segments.filter(|segment| segment.stream == stream).map(|segment| segment.offset);
    offsets.fold(on_offer.unwrap_or(NOTHING), u64::min)
}

/// Fails the streams that are taken as files, and have a gap that can never be filled.
pub(crate) fn fail_broken_files(
    now: Duration,
    sessions: &Sessions,
    transfers: &mut Transfers,
    out: &mut Outbox,
) {
    for session in sessions.iter() {
        let Some((_, stream)) = stream_of(session) else { continue };
        let Some(key) = session.toi_map().feeds().next().map(|object_entry| object_entry.key)
        else {
            continue;
        };
        let Some(position) = transfers.get(key).and_then(stalled_at) else { continue };
        if oldest(now, stream, sessions, transfers) > position {
            let reason = match position {
                0 => "the start of the stream was missed; start the receiver first".into(),
                _ => format!(
                    "the stream breaks off at byte {position}: its sender has stopped, has dropped \
                     this receiver, or needs more --repair"
                ),
            };
            let failure = Failure { kind: FailureKind::Gap, reason, cause: Reason::Gap };
            transfers.update(now, key, |transfer| transfer.fail(now, failure, out));
        }
    }
}

/// How far the file is complete, if only more packets can take it further.
fn stalled_at(transfer: &Transfer) -> Option<u64> {
    let awaits_packets = matches!(transfer.state(), State::Wanted | State::Collecting(_))
        && transfer.lacks_bytes()
        && !transfer.is_busy();
    awaits_packets.then(|| transfer.final_bytes())
}

fn has_replaced(now: Duration, new: &Session, old: &Session) -> bool {
    let (Some((new_name, new_tag)), Some((old_name, old_tag))) = (stream_of(new), stream_of(old))
    else {
        return false;
    };
    let is_restart = new.id().source == old.id().source && new.first_heard() >= old.last_heard();
    let silence = if is_restart { RESTART_SILENCE } else { TAKEOVER_SILENCE };
    new_name == old_name
        && new_tag != old_tag
        && new.last_heard() > old.last_heard()
        && now >= old.last_heard() + silence
}

/// The first object of the session's offer, if that has been described.
fn first_on_offer(session: &Session) -> Option<&ObjectEntry> {
    let first = Toi((*session.offer()?.tois.first()?.start()).into());
    match session.toi_map().iter().next()? {
        (toi, Mapped::Transfer(object_entry)) if toi == first => Some(object_entry),
        _ => None,
    }
}

/// Where in its stream the segment starts that this object carries.
fn offset_of(object_entry: &ObjectEntry, transfers: &Transfers) -> Option<u64> {
    let segment = transfers.get(object_entry.key).and_then(|transfer| transfer.file().segment());
    segment.map(|segment| segment.offset).or(object_entry.part.map(|part| part.offset))
}
