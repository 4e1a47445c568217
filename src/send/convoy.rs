//! The receivers that a stream keeps pace with, for `--expect`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::feedback::{HostId, StreamStanding};

pub(super) struct Convoy {
    expected: u32,
    /// The stream starts at this time at the latest.
    deadline: Duration,
    drop_after: Duration,
    has_started: bool,
    members: BTreeMap<HostId, Member>,
    has_dropped_any: bool,
}

struct Member {
    position: u64,
    has_all: bool,
    /// When it last moved, or had nothing to do.
    last_progress: Duration,
}

/// The part of the stream that is on offer.
pub(super) struct Stretch {
    pub(super) bytes: Range<u64>,
    /// Whether the stream ends there.
    pub(super) is_last: bool,
}

impl Convoy {
    pub(super) fn new(expected: u32, wait: Option<Duration>, drop_after: Duration) -> Self {
        let deadline = wait.unwrap_or(Duration::MAX);
        Self {
            expected,
            deadline,
            drop_after,
            has_started: false,
            members: BTreeMap::new(),
            has_dropped_any: false,
        }
    }

    /// Takes how the receivers stand, and returns those that are dropped now.
    pub(super) fn update(
        &mut self,
        now: Duration,
        standings: impl Iterator<Item = StreamStanding>,
        on_offer: &Stretch,
    ) -> Vec<HostId> {
        if !self.has_started {
            // One that has come and gone again is not waited for.
            self.members.clear();
        }
        for StreamStanding { id, position, has_all, is_present } in standings {
            let position = position.min(on_offer.bytes.end);
            if let Some(member) = self.members.get_mut(&id) {
                member.has_all |= has_all;
                if position > member.position {
                    member.position = position;
                    member.last_progress = now;
                }
            } else if is_present && position >= on_offer.bytes.start {
                self.members.insert(id, Member { position, has_all, last_progress: now });
            }
        }
        self.has_started |= self.members.len() >= self.expected as usize || now >= self.deadline;

        for member in self.members.values_mut() {
            if member.has_all || member.position == on_offer.bytes.end && !on_offer.is_last {
                member.last_progress = now;
            }
        }
        let stalled =
            self.members.extract_if(.., |_, member| now - member.last_progress >= self.drop_after);
        let dropped: Vec<HostId> = stalled.map(|(id, _)| id).collect();
        self.has_dropped_any |= !dropped.is_empty();
        dropped
    }

    pub(super) fn len(&self) -> u32 {
        self.members.len() as u32
    }

    /// How far the slowest member has come. There is no position before the start.
    pub(super) fn position(&self) -> Option<u64> {
        self.members.values().map(|member| member.position).min().filter(|_| self.has_started)
    }

    /// Whether no member has anything left to get, which is also so when there is none.
    pub(super) fn has_arrived(&self) -> bool {
        self.has_started && self.members.values().all(|member| member.has_all)
    }

    /// Whether as many as were expected have all of the stream, and none was left behind.
    pub(super) fn has_arrived_in_full(&self) -> bool {
        self.has_arrived() && self.len() >= self.expected && !self.has_dropped_any
    }
}
