//! What the state machine has to say, until its driver takes it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::RecordNews;
use super::ids::AttemptId;
use super::messages::{Action, Request};
use crate::auth::PublicKey;
use crate::base::time::Throttle;
use crate::event::{ReceiveCounters, ReceiveEvent};
use crate::wire::Report;

/// Packets can cause events, so a flood of packets must not become a flood of log lines. Trouble
/// has an allowance of its own, so that routine events cannot crowd it out.
const ROUTINE_BURST: u32 = 50;
const TROUBLE_BURST: u32 = 200;
const EVENT_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Outbox {
    actions: VecDeque<Action>,
    routine_events: Throttle,
    trouble_events: Throttle,
    pub(crate) counters: ReceiveCounters,
}

impl Outbox {
    pub(crate) fn new() -> Self {
        Self {
            actions: VecDeque::new(),
            routine_events: Throttle::new(ROUTINE_BURST, EVENT_INTERVAL),
            trouble_events: Throttle::new(TROUBLE_BURST, EVENT_INTERVAL),
            counters: ReceiveCounters::default(),
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(crate) fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(crate) fn request(&mut self, attempt: AttemptId, request: Request) {
        self.actions.push_back(Action::Request(attempt, request));
    }

    pub(crate) fn send_report(&mut self, to: SocketAddr, report: Report) {
        self.actions.push_back(Action::SendReport { to, report });
    }

    pub(crate) fn run_command(&mut self, signer: Option<PublicKey>) {
        self.actions.push_back(Action::RunCommand { signer });
    }

    pub(crate) fn audit(&mut self, news: Vec<RecordNews>) {
        self.actions.push_back(Action::Audit(news));
    }

    /// Passes an event on, or only counts it if there have been too many.
    pub(crate) fn tell(&mut self, now: Duration, event: ReceiveEvent) {
        let throttle =
            if event.is_trouble() { &mut self.trouble_events } else { &mut self.routine_events };
        if throttle.allows(now) {
            self.actions.push_back(Action::Event(event));
        } else {
            self.counters.unlogged += 1;
        }
    }

    pub(crate) fn warn(&mut self, now: Duration, message: String) {
        self.tell(now, ReceiveEvent::warning(message));
    }
}
