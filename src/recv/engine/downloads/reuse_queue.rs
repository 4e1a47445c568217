//! The downloads that wait for a step of their [`Reuser`].

use std::collections::BTreeMap;

use crate::recv::core::{AttemptId, ReuseRequest};
use crate::store::download::Reuser;

/// The oldest transfer goes first, so few have their old versions open at once.
#[derive(Default)]
pub(super) struct ReuseQueue {
    waiting: BTreeMap<AttemptId, ReuseRequest>,
    /// These reusers are between two steps.
    idle: BTreeMap<AttemptId, Box<Reuser>>,
}

/// A download whose turn has come. It has a reuser unless this is its first step.
pub(super) struct ReuseTurn {
    pub(super) attempt: AttemptId,
    pub(super) request: ReuseRequest,
    pub(super) reuser: Option<Box<Reuser>>,
}

impl ReuseQueue {
    pub(super) fn push(&mut self, attempt: AttemptId, request: ReuseRequest) {
        self.waiting.insert(attempt, request);
    }

    pub(super) fn put_reuser(&mut self, attempt: AttemptId, reuser: Box<Reuser>) {
        self.idle.insert(attempt, reuser);
    }

    pub(super) fn remove(&mut self, attempt: AttemptId) {
        self.waiting.remove(&attempt);
        self.idle.remove(&attempt);
    }

    pub(super) fn pop(&mut self) -> Option<ReuseTurn> {
        let (attempt, request) = self.waiting.pop_first()?;
        Some(ReuseTurn { attempt, request, reuser: self.idle.remove(&attempt) })
    }
}
