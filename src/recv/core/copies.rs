//! Having all senders' copies of one file feed one transfer.
//!
//! Each sender tags its copy in its own way, so each copy starts with a transfer of its own. Once the
//! digests are known, the transfer that has come furthest takes over the others' objects. What those
//! have collected is given up, which is little, since a digest follows its file closely.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use super::bindings::Feed;
use super::ids::AttemptId;
use super::outbox::Outbox;
use super::sessions::Sessions;
use super::transfer::{State, Transfer};
use super::transfers::Transfers;
use crate::base::digest::{Digest, Tag};
use crate::wire::fdt::FileEntry;

/// What all copies of a file share if their symbols are the same, from whichever sender.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ContentKey(Tag);

impl ContentKey {
    /// Returns nothing until the digest is known.
    pub(super) fn of(entry: &FileEntry) -> Option<Self> {
        let FileEntry { file, part, coding, .. } = entry;
        // The tag of a bundle is that of its content already, and a stream has only one sender.
        let is_plain = !file.is_bundle() && file.segment.is_none() && file.segment_sha256.is_none();
        let Digest(sha256) = file.sha256.filter(|_| file.marks.is_some() && is_plain)?;
        let oti = coding.stated_oti()?;
        let partitioning = match part {
            None => oti.to_bytes(),
            // All parts but the last are equally long, and their length decides how they are cut.
            Some(part) => {
                let length = part.offset.checked_div(part.index.0.into());
                let sizes = [length.unwrap_or(oti.transfer_length()), oti.symbol_size() as u64];
                sizes.map(u64::to_be_bytes).concat()
            }
        };
        let scheme = [oti.scheme().encoding_id()];
        Some(Self(Tag::of(&[file.name.as_bytes(), &sha256, &scheme, &partitioning])))
    }
}

/// How far a transfer has come. Of two that are level, the older counts as further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    is_finished: bool,
    received: u64,
    attempt: Reverse<AttemptId>,
}

impl Standing {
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
pub(super) fn join(
    now: Duration,
    sessions: &mut Sessions,
    transfers: &mut Transfers,
    out: &mut Outbox,
) {
    if sessions.iter().nth(1).is_none() {
        return;
    }
    let mut leaders: HashMap<ContentKey, Standing> = HashMap::new();
    for feed in sessions.iter().flat_map(|session| session.bindings().feeds()) {
        let standing = transfers.get(feed.key).and_then(Standing::of);
        if let Some((content, standing)) = feed.content.zip(standing) {
            let leader = leaders.entry(content).or_insert(standing);
            *leader = standing.max(*leader);
        }
    }
    for session in sessions.iter_mut() {
        let choose = |feed: &Feed, transfers: &Transfers| {
            let leader = leaders.get(&feed.content?)?;
            let Reverse(AttemptId { key, .. }) = leader.attempt;
            let follows = should_follow(transfers.get(feed.key)?, transfers.get(key)?, leader);
            (key != feed.key && follows).then_some(key)
        };
        session.bindings_mut().rebind(now, choose, transfers, out);
    }
}

fn should_follow(own: &Transfer, leader: &Transfer, standing: &Standing) -> bool {
    let may_give_way = match own.state() {
        // One that rests may be waiting for the room, or the device, that the leader has.
        State::Collecting(_) | State::Resting { .. } => true,
        State::Judging | State::Wanted | State::Opening => standing.is_finished,
        State::Delivering { .. } | State::InPlace | State::Superseded | State::Refused => false,
    };
    // A sender that finds its file changed gives the same tag another digest.
    may_give_way && own.file().sha256 == leader.file().sha256
}
