//! Deciding when and how reception ends, from the core alone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::announcer::Announcer;
use crate::base::text;
use crate::base::time::Now;
use crate::recv::core::{Choice, Completion, Mode, ReceiverCore, Summary};
use crate::recv::ending::Ending;
use crate::recv::event::Event;
use crate::store::pipe::{Assembler, StreamEnd};

/// A receiver that has heard nothing for this long says so.
const SILENCE: Duration = Duration::from_secs(10);
const NOTHING_HEARD: &str = "heard nothing yet; check that a sender is running with the same --group, \
    that the firewall lets its UDP port in, rp_filter, and the sender's --ttl (`rqcast doctor` helps)";

/// A message names this many of the files that there are to pick from.
const MAX_TITLES: usize = 20;

/// The rules of `--once` and `--timeout`. An ending that is not a success is explained to the user.
pub(super) struct EndingRules {
    mode: Mode,
    timeout: Option<Duration>,
    has_checked_for_silence: bool,
    has_missed_name: bool,
    assembler: Option<Arc<Assembler>>,
}

impl EndingRules {
    pub(super) fn new(
        mode: Mode,
        timeout: Option<Duration>,
        assembler: Option<Arc<Assembler>>,
    ) -> Self {
        Self { mode, timeout, has_checked_for_silence: false, has_missed_name: false, assembler }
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
        if has_its_one_file(&summary, core) {
            return (!summary.owes_reports()).then_some(Ending::Complete);
        }
        if tell_of_several(&summary, announcer) {
            return Some(Ending::Failed);
        }
        if let Some(pipe) = &self.assembler {
            if let Some(end) = pipe.end() {
                return ending_of_stream(end, &summary, announcer);
            }
            if summary.has_refused_stream() {
                let detail = "the stream has been refused, so the rest of it is not written".into();
                announcer.tell(Event::Incomplete { detail });
                return Some(Ending::Failed);
            }
        }
        self.has_missed_name = self.has_missed_name || tell_of_missing_name(&summary, announcer);
        // Only the thread that writes to a pipe knows how its stream has gone.
        if self.mode == Mode::Once && self.assembler.is_none() {
            match summary.completion() {
                Completion::Waiting => {}
                _ if summary.owes_reports() => return None,
                Completion::Complete => return Some(Ending::Complete),
                Completion::Failed => {
                    list_missing(&summary, announcer);
                    return Some(Ending::Failed);
                }
                Completion::Incomplete => {
                    list_missing(&summary, announcer);
                    return Some(Ending::Incomplete);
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
        announcer.warn(format!("no progress for {}; giving up", text::duration(timeout)));
        list_missing(&summary, announcer);
        Some(Ending::Incomplete)
    }
}

/// Decides the ending when a capture has been read, and no more can come.
pub(super) fn after_capture(now: Now, core: &ReceiverCore, announcer: &Announcer) -> Ending {
    let summary = core.summary(now);
    if has_its_one_file(&summary, core) {
        return Ending::Complete;
    }
    if tell_of_several(&summary, announcer) {
        return Ending::Failed;
    }
    if tell_of_missing_name(&summary, announcer) || list_missing(&summary, announcer) > 0 {
        return Ending::Incomplete;
    }
    if !summary.knows_of_a_file() && core.counters().delivered == 0 {
        let detail = "the capture holds no FLUTE file that could be accepted".into();
        announcer.tell(Event::Incomplete { detail });
        return Ending::Incomplete;
    }
    Ending::Complete
}

fn ending_of_stream(
    end: StreamEnd,
    summary: &Summary<'_>,
    announcer: &Announcer,
) -> Option<Ending> {
    let (detail, ending) = match end {
        StreamEnd::Complete { .. } => {
            let is_known_to_core = summary.stream_progress().is_complete;
            return (is_known_to_core && !summary.owes_reports()).then_some(Ending::Complete);
        }
        StreamEnd::Incomplete(detail) => (detail, Ending::Incomplete),
        StreamEnd::Failed(detail) => (detail, Ending::Failed),
    };
    announcer.tell(Event::Incomplete { detail });
    Some(ending)
}

fn has_its_one_file(summary: &Summary<'_>, core: &ReceiverCore) -> bool {
    *summary.choice() != Choice::Everything && core.counters().delivered > 0
}

/// Says so and returns true, if the only file is wanted and there are several.
fn tell_of_several(summary: &Summary<'_>, announcer: &Announcer) -> bool {
    if *summary.choice() != Choice::OnlyFile {
        return false;
    }
    let survey = summary.survey();
    let are_several =
        survey.titles.len() > 1 && (survey.is_exhaustive || survey.titles.len() > MAX_TITLES);
    if are_several {
        let detail =
            format!("--to takes one file; pick it with --name from {}", list(&survey.titles));
        announcer.tell(Event::Incomplete { detail });
    }
    are_several
}

/// Says so and returns true, if the file that is wanted is not among those on offer.
fn tell_of_missing_name(summary: &Summary<'_>, announcer: &Announcer) -> bool {
    let Choice::Named(name) = summary.choice() else { return false };
    if summary.knows_of_a_file() {
        return false;
    }
    let survey = summary.survey();
    let is_missing = survey.is_exhaustive
        && !survey.titles.is_empty()
        && !survey.titles.contains(&name.to_string());
    if is_missing {
        announcer.warn(format!(
            "{name} is not on offer so far; --name can pick from {}",
            list(&survey.titles)
        ));
    }
    is_missing
}

fn list(titles: &BTreeSet<String>) -> String {
    let mut shown: Vec<&str> = titles.iter().map(String::as_str).take(MAX_TITLES).collect();
    if titles.len() > MAX_TITLES {
        shown.push("and more");
    }
    shown.join(", ")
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
