//! What a sender has to say, until its driver takes it.

use std::collections::VecDeque;

use super::change::SourceRequest;
use crate::event::SendEvent;

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) events: VecDeque<SendEvent>,
    pub(super) requests: VecDeque<SourceRequest>,
}

impl Outbox {
    pub(super) fn emit(&mut self, event: SendEvent) {
        self.events.push_back(event);
    }

    pub(super) fn warn(&mut self, message: impl Into<String>) {
        self.emit(SendEvent::Warning { message: message.into() });
    }

    pub(super) fn request(&mut self, request: SourceRequest) {
        self.requests.push_back(request);
    }
}
