//! What the core has to say, until its driver takes it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::ids::AttemptId;
use super::messages::{Action, Request};
use crate::base::time::Throttle;
use crate::recv::event::Event;
use crate::recv::status::Counters;
use crate::wire::Report;

/// Packets can cause events, so a flood of packets must not become a flood of log lines. Trouble
/// has an allowance of its own, so that routine events cannot crowd it out.
const ROUTINE_BURST: u32 = 50;
const TROUBLE_BURST: u32 = 200;
const EVENT_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Outbox {
    actions: VecDeque<Action>,
    routine_events: Throttle,
    trouble_events: Throttle,
    pub(super) counters: Counters,
}

impl Outbox {
    pub(super) fn new() -> Self {
        Self {
            actions: VecDeque::new(),
            routine_events: Throttle::new(ROUTINE_BURST, EVENT_INTERVAL),
            trouble_events: Throttle::new(TROUBLE_BURST, EVENT_INTERVAL),
            counters: Counters::default(),
        }
    }

    pub(super) fn pop(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn request(&mut self, attempt: AttemptId, request: Request) {
        self.actions.push_back(Action::Request(attempt, request));
    }

    pub(super) fn send_report(&mut self, to: SocketAddr, report: Report) {
        self.actions.push_back(Action::SendReport { to, report });
    }

    /// Passes an event on, or only counts it if there have been too many.
    pub(super) fn tell(&mut self, now: Duration, event: Event) {
        let throttle =
            if event.is_trouble() { &mut self.trouble_events } else { &mut self.routine_events };
        if throttle.allows(now) {
            self.actions.push_back(Action::Event(event));
        } else {
            self.counters.unlogged += 1;
        }
    }

    pub(super) fn warn(&mut self, now: Duration, message: String) {
        self.tell(now, Event::Warning { message });
    }
}
