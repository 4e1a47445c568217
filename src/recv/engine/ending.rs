//! Deciding when and how reception ends, from the core alone.

use std::time::Duration;

use super::announcer::Announcer;
use crate::base::text;
use crate::base::time::Now;
use crate::recv::core::{Completion, Mode, ReceiverCore, Summary};
use crate::recv::ending::Ending;
use crate::recv::event::Event;

/// A receiver that has heard nothing for this long says so.
const SILENCE: Duration = Duration::from_secs(10);
const NOTHING_HEARD: &str = "heard nothing yet; check that a sender is running with the same --group, \
    that the firewall lets its UDP port in, rp_filter, and the sender's --ttl (`rqcast doctor` helps)";

/// The rules of `--once` and `--timeout`. An ending that is not a success is explained to the user.
pub(super) struct EndingRules {
    mode: Mode,
    timeout: Option<Duration>,
    has_checked_for_silence: bool,
}

impl EndingRules {
    pub(super) fn new(mode: Mode, timeout: Option<Duration>) -> Self {
        Self { mode, timeout, has_checked_for_silence: false }
    }

    /// Whether the run can end by nothing happening.
    pub(super) fn has_timeout(&self) -> bool {
        self.timeout.is_some()
    }

    /// Returns the ending, if it has come. This looks at every transfer.
    pub(super) fn decide(
        &mut self,
        now: Now,
        core: &ReceiverCore,
        announcer: &Announcer,
    ) -> Option<Ending> {
        let summary = core.summary(now);
        if self.mode == Mode::Once {
            match summary.completion() {
                Completion::Waiting => {}
                _ if summary.owes_reports() => return None,
                Completion::Complete => return Some(Ending::Complete),
                Completion::Failed => {
                    list_missing(&summary, announcer);
                    return Some(Ending::Failed);
                }
            }
        }
        let expired = self.timeout.filter(|&timeout| summary.stalled_for() >= timeout);
        if !self.has_checked_for_silence && (now.elapsed >= SILENCE || expired.is_some()) {
            self.has_checked_for_silence = true;
            let counters = core.counters();
            if counters.packets + counters.unauthentic == 0 {
                announcer.warn(NOTHING_HEARD);
            }
        }
        let timeout = expired?;
        announcer.warn(format!("no progress for {}; giving up", text::span(timeout)));
        list_missing(&summary, announcer);
        Some(Ending::Incomplete)
    }
}

/// Decides the ending when a capture has been read, and no more can come.
pub(super) fn after_capture(now: Now, core: &ReceiverCore, announcer: &Announcer) -> Ending {
    let summary = core.summary(now);
    if list_missing(&summary, announcer) > 0 {
        return Ending::Incomplete;
    }
    if !summary.knows_of_a_file() && core.counters().delivered == 0 {
        let detail = "the capture holds no FLUTE file that could be accepted".into();
        announcer.tell(Event::Incomplete { detail });
        return Ending::Incomplete;
    }
    Ending::Complete
}

/// Returns how many things were listed.
fn list_missing(summary: &Summary<'_>, announcer: &Announcer) -> usize {
    let lines = summary.missing();
    let count = lines.len();
    for detail in lines {
        announcer.tell(Event::Incomplete { detail });
    }
    count
}
