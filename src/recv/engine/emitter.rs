//! Telling the user what happens, without flooding the log.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use super::downloads::DeliveryResult;
use crate::base::time::{Now, Throttle};
use crate::event::{Observer, ReceiveEvent};
use crate::net::receive_socket::REQUESTED_BUFFER;
use crate::proto::receiver::{Failure, Mode};
use crate::recv::datagram_filter::SealError;
use crate::sink::FailedMember;
use crate::wire::report::Reason;

/// Every packet of a sender with the wrong secret is refused, and one line says it all.
const SEAL_HINT_INTERVAL: Duration = Duration::from_secs(60);
/// A host that is too slow stays so, and needs only a reminder.
const DROP_WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// One cause can fail thousands of members. So many are named at once, and then one an interval.
const MEMBER_FAILURE_BURST: u32 = 200;
const MEMBER_FAILURE_INTERVAL: Duration = Duration::from_millis(500);

/// This is longer than the pause between two tries.
const BLOCKED_SILENCE: Duration = Duration::from_secs(120);

pub(super) struct Emitter {
    observer: Observer<ReceiveEvent>,
    mode: Mode,
    seal_hints: Throttle,
    drop_warnings: Throttle,
    member_failures: Throttle,
    /// The names that something has lately been said to be in the way of, and when.
    blocked: VecDeque<(String, Duration)>,
}

impl Emitter {
    pub(super) fn new(observer: Observer<ReceiveEvent>, mode: Mode) -> Self {
        Self {
            observer,
            mode,
            seal_hints: Throttle::new(1, SEAL_HINT_INTERVAL),
            drop_warnings: Throttle::new(1, DROP_WARNING_INTERVAL),
            member_failures: Throttle::new(MEMBER_FAILURE_BURST, MEMBER_FAILURE_INTERVAL),
            blocked: VecDeque::new(),
        }
    }

    pub(super) fn tell(&self, event: ReceiveEvent) {
        (self.observer)(&event);
    }

    pub(super) fn warn(&self, message: impl Into<String>) {
        self.tell(ReceiveEvent::warning(message.into()));
    }

    pub(super) fn tell_of_seal(&mut self, now: Now, sender: IpAddr, error: SealError) {
        if self.seal_hints.allows(now.elapsed) {
            self.tell(ReceiveEvent::Refused { sender, reason: error.to_string() });
        }
    }

    pub(super) fn warn_of_drops(&mut self, now: Now) {
        if !self.drop_warnings.allows(now.elapsed) {
            return;
        }
        let cure = match crate::sys::net::sysctl("net/core/rmem_max") {
            Some(limit) if limit >= REQUESTED_BUFFER as u64 => "lower the sender's --rate".into(),
            _ => format!(
                "run `sysctl -w net.core.rmem_max={REQUESTED_BUFFER}` and restart, or lower the sender's --rate"
            ),
        };
        self.warn(format!("this host is dropping packets, which slows delivery; {cure}"));
    }

    /// What is in the way of a name is in the way of all below it, at every try, and is told of once.
    fn is_news(&mut self, now: Now, name: &str, failure: &Failure) -> bool {
        if failure.cause != Reason::InTheWay {
            return true;
        }
        self.blocked.retain(|(_, time)| now.elapsed < *time + BLOCKED_SILENCE);
        if let Some((_, time)) =
            self.blocked.iter_mut().find(|(blocked, _)| Path::new(name).starts_with(blocked))
        {
            *time = now.elapsed;
            return false;
        }
        self.blocked.truncate(MEMBER_FAILURE_BURST as usize);
        self.blocked.push_front((name.into(), now.elapsed));
        true
    }

    /// Names the files of a delivery that were skipped, or failed.
    pub(super) fn tell_of_delivery(&mut self, now: Now, delivery: DeliveryResult) {
        let is_retried =
            delivery.worst_failure().is_some_and(|failure| self.mode.retries(failure.kind));
        for event in delivery.events {
            self.tell(event);
        }
        for FailedMember { name, failure } in delivery.failed_members {
            if self.is_news(now, &name, &failure) && self.member_failures.allows(now.elapsed) {
                let retrying = is_retried && !failure.kind.is_final();
                self.tell(ReceiveEvent::failed(name, failure.reason, retrying));
            }
        }
    }
}
