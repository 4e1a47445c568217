//! The downloads that wait for a step of their [`Matcher`].

use std::collections::BTreeMap;

use crate::proto::receiver::{AttemptId, MatchRequest};
use crate::sink::download::Matcher;

/// The oldest transfer goes first, so few have their old versions open at once.
#[derive(Default)]
pub(super) struct MatchQueue {
    waiting: BTreeMap<AttemptId, MatchRequest>,
    /// These matchers are between two steps.
    idle: BTreeMap<AttemptId, Box<Matcher>>,
}

/// A download whose turn has come. It has a matcher unless this is its first step.
pub(super) struct MatchTurn {
    pub(super) attempt: AttemptId,
    pub(super) request: MatchRequest,
    pub(super) matcher: Option<Box<Matcher>>,
}

impl MatchQueue {
    pub(super) fn push(&mut self, attempt: AttemptId, request: MatchRequest) {
        self.waiting.insert(attempt, request);
    }

    pub(super) fn put_matcher(&mut self, attempt: AttemptId, matcher: Box<Matcher>) {
        self.idle.insert(attempt, matcher);
    }

    pub(super) fn remove(&mut self, attempt: AttemptId) {
        self.waiting.remove(&attempt);
        self.idle.remove(&attempt);
    }

    pub(super) fn pop(&mut self) -> Option<MatchTurn> {
        let (attempt, request) = self.waiting.pop_first()?;
        Some(MatchTurn { attempt, request, matcher: self.idle.remove(&attempt) })
    }
}
