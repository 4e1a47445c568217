//! Having all senders' copies of one file feed one transfer.
//!
//! Each sender tags its copy in its own way, so each copy starts with a transfer of its own. Once the
//! digests are known, the transfer that has come furthest takes over the others' objects. What those
//! have collected is given up, which is little, since a digest follows its file closely.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use super::set::Sessions;
use crate::proto::receiver::ids::AttemptId;
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::transfer::description::ContentKey;
use crate::proto::receiver::transfer::{ObjectEntry, State, Transfer, Transfers};

/// How far a transfer has come. Of two that are level, the older counts as further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct CopyState {
    is_finished: bool,
    received: u64,
    attempt: Reverse<AttemptId>,
}

impl CopyState {
    /// A transfer that is not open has none, since it may yet find a download on disk to resume.
    fn of(transfer: &Transfer) -> Option<Self> {
        let is_finished = match transfer.state() {
            State::Collecting(_) => false,
            State::Delivering { .. } | State::InPlace => true,
            _ => return None,
        };
        Some(Self {
            is_finished,
            received: transfer.received(),
            attempt: Reverse(transfer.attempt()),
        })
    }
}

/// Binds the objects of all copies to the transfer that leads.
pub(crate) fn join(
    now: Duration,
    sessions: &mut Sessions,
    transfers: &mut Transfers,
    out: &mut Outbox,
) {
    if sessions.iter().nth(1).is_none() {
        return;
    }
    let mut leaders: HashMap<ContentKey, CopyState> = HashMap::new();
    for object_entry in sessions.iter().flat_map(|session| session.toi_map().feeds()) {
        let copy_state = transfers.get(object_entry.key).and_then(CopyState::of);
        if let Some((content, copy_state)) = object_entry.content.zip(copy_state) {
            let leader = leaders.entry(content).or_insert(copy_state);
            *leader = copy_state.max(*leader);
        }
    }
    for session in sessions.iter_mut() {
        let choose = |object_entry: &ObjectEntry, transfers: &Transfers| {
            let leader = leaders.get(&object_entry.content?)?;
            let Reverse(AttemptId { key, .. }) = leader.attempt;
            let follows =
                should_follow(transfers.get(object_entry.key)?, transfers.get(key)?, leader);
            (key != object_entry.key && follows).then_some(key)
        };
        session.toi_map_mut().rebind(now, choose, transfers, out);
    }
}

fn should_follow(own: &Transfer, leader: &Transfer, copy_state: &CopyState) -> bool {
    let may_give_way = match own.state() {
        // One that rests may be waiting for the room, or the device, that the leader has.
        State::Collecting(_) | State::Resting { .. } => true,
        State::CheckingVersion | State::Wanted | State::Opening => copy_state.is_finished,
        _ => false,
    };
    // A sender that finds its file changed gives the same tag another digest.
    may_give_way && own.file().sha256 == leader.file().sha256
}
