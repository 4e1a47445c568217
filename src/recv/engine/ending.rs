//! Deciding when and how reception ends, from the state machine alone.

use std::sync::Arc;
use std::time::Duration;

use super::emitter::Emitter;
use crate::base::text;
use crate::base::time::Now;
use crate::event::{Outcome, ReceiveEvent};
use crate::proto::receiver::{Choice, CommandState, Completion, Mode, Receiver, Summary, Survey};
use crate::sink::download::{Assembler, StreamEnd};
use crate::wire::report::Reason;

/// A receiver that has heard nothing for this long says so.
const SILENCE: Duration = Duration::from_secs(10);
const NOTHING_HEARD: &str = "heard nothing yet; check that a sender is running with the same --group, \
    that the firewall lets its UDP port in, rp_filter, and the sender's --ttl (`rqcast doctor` helps). \
    The network may carry no multicast; then use `rqcast send --listen 0.0.0.0:4002` and `rqcast recv --connect SENDER`";

/// A message names this many of the files that there are to pick from.
const MAX_FILE_NAMES: usize = 20;

/// The rules of `--once` and `--timeout`. An ending that is not a success is explained to the user.
pub(super) struct EndingRules {
    mode: Mode,
    timeout: Option<Duration>,
    has_checked_for_silence: bool,
    has_missed_name: bool,
    has_timed_out: bool,
    assembler: Option<Arc<Assembler>>,
}

impl EndingRules {
    pub(super) fn new(
        mode: Mode,
        timeout: Option<Duration>,
        assembler: Option<Arc<Assembler>>,
    ) -> Self {
        Self {
            mode,
            timeout,
            has_checked_for_silence: false,
            has_missed_name: false,
            has_timed_out: false,
            assembler,
        }
    }

    /// Whether the run can end by nothing happening.
    pub(super) fn has_timeout(&self) -> bool {
        self.timeout.is_some()
    }

    /// What a sender is told, if the run ends so without all of its offer and no file has failed.
    pub(super) fn reason_for(&self, outcome: Outcome, choice: &Choice) -> Reason {
        match (self.assembler.as_ref().and_then(|pipe| pipe.end()), outcome) {
            (_, Outcome::Stopped) => Reason::Stopped,
            (Some(StreamEnd::Incomplete(_)), _) => Reason::Gap,
            (Some(StreamEnd::Failed(_)), _) => Reason::ReaderFailed,
            _ if self.has_timed_out => Reason::TimedOut,
            _ if *choice != Choice::Everything => Reason::OtherFile,
            (_, Outcome::Complete) => Reason::FinishedElsewhere,
            (_, Outcome::Failed | Outcome::Incomplete) => Reason::FailedElsewhere,
        }
    }

    /// Returns the ending, if it has come. This looks at every transfer.
    pub(super) fn decide(
        &mut self,
        now: Now,
        receiver: &Receiver,
        emitter: &Emitter,
    ) -> Option<Outcome> {
        let summary = receiver.summary(now);
        if has_its_one_file(&summary, receiver) {
            return ending_with_only_file(&summary);
        }
        if tell_of_several(&summary, emitter) {
            return Some(Outcome::Failed);
        }
        if let Some(pipe) = &self.assembler {
            if let Some(end) = pipe.end() {
                return ending_of_stream(end, &summary, emitter);
            }
            if summary.has_refused_stream() {
                let detail = "the stream has been refused, so the rest of it is not written";
                emitter.tell(ReceiveEvent::incomplete(detail));
                return Some(Outcome::Failed);
            }
        }
        self.has_missed_name = self.has_missed_name || tell_of_missing_name(&summary, emitter);
        // Only the thread that writes to a pipe knows how its stream has gone.
        if self.mode == Mode::Once && self.assembler.is_none() {
            match summary.completion() {
                Completion::Waiting => {}
                // The one file that is wanted has not come, so all that is on offer has been passed over.
                Completion::Complete if *summary.choice() != Choice::Everything => {}
                _ if summary.owes_reports() => return None,
                Completion::Complete => return Some(Outcome::Complete),
                Completion::Failed => {
                    list_missing(&summary, emitter);
                    return Some(Outcome::Failed);
                }
                Completion::Incomplete => {
                    list_missing(&summary, emitter);
                    return Some(Outcome::Incomplete);
                }
            }
        }
        let expired = self.timeout.filter(|&timeout| summary.stalled_for() >= timeout);
        if !self.has_checked_for_silence && (now.elapsed >= SILENCE || expired.is_some()) {
            self.has_checked_for_silence = true;
            let counters = receiver.counters();
            if counters.packets + counters.unauthentic == 0 && !receiver.dials() {
                emitter.warn(NOTHING_HEARD);
            }
        }
        let timeout = expired?;
        self.has_timed_out = true;
        emitter.warn(format!("no progress for {}; giving up", text::duration(timeout)));
        list_missing(&summary, emitter);
        Some(Outcome::Incomplete)
    }
}

/// Decides the ending when a capture has been read, and no more can come.
pub(super) fn after_capture(now: Now, receiver: &Receiver, emitter: &Emitter) -> Outcome {
    let summary = receiver.summary(now);
    if has_its_one_file(&summary, receiver) {
        return Outcome::Complete;
    }
    if tell_of_several(&summary, emitter) {
        return Outcome::Failed;
    }
    if tell_of_missing_name(&summary, emitter) || list_missing(&summary, emitter) > 0 {
        return Outcome::Incomplete;
    }
    if !summary.knows_of_a_file() && receiver.counters().delivered == 0 {
        let detail = "the capture holds no FLUTE file that could be accepted";
        emitter.tell(ReceiveEvent::incomplete(detail));
        return Outcome::Incomplete;
    }
    Outcome::Complete
}

fn ending_of_stream(end: StreamEnd, summary: &Summary<'_>, emitter: &Emitter) -> Option<Outcome> {
    let (detail, ending) = match end {
        StreamEnd::Complete { .. } => {
            let is_known_to_receiver = summary.stream_progress().is_complete;
            return ending_with_only_file(summary).filter(|_| is_known_to_receiver);
        }
        StreamEnd::Incomplete(detail) => (detail, Outcome::Incomplete),
        StreamEnd::Failed(detail) => (detail, Outcome::Failed),
    };
    emitter.tell(ReceiveEvent::incomplete(detail));
    Some(ending)
}

/// The one file or stream is written, and only its command and the last reports can remain.
fn ending_with_only_file(summary: &Summary<'_>) -> Option<Outcome> {
    match summary.command_for_only_file() {
        CommandState::Owed => None,
        _ if summary.owes_reports() => None,
        CommandState::Succeeded => Some(Outcome::Complete),
        CommandState::Failed(_) => Some(Outcome::Failed),
    }
}

fn has_its_one_file(summary: &Summary<'_>, receiver: &Receiver) -> bool {
    *summary.choice() != Choice::Everything && receiver.counters().delivered > 0
}

/// Says so and returns true, if the only file is wanted and there are several.
fn tell_of_several(summary: &Summary<'_>, emitter: &Emitter) -> bool {
    if *summary.choice() != Choice::OnlyFile {
        return false;
    }
    let survey = summary.survey();
    let are_several =
        survey.count() > 1 && (survey.is_exhaustive || survey.count() > MAX_FILE_NAMES);
    if are_several {
        let detail =
            format!("--to takes one file, and several are being sent; {}", choices(&survey));
        emitter.tell(ReceiveEvent::incomplete(detail));
    }
    are_several
}

/// Says so and returns true, if the file that is wanted is not among those on offer.
fn tell_of_missing_name(summary: &Summary<'_>, emitter: &Emitter) -> bool {
    let Choice::Named(name) = summary.choice() else { return false };
    if summary.knows_of_a_file() {
        return false;
    }
    let survey = summary.survey();
    let is_missing = survey.is_exhaustive
        && survey.count() > 0
        && !survey.file_names.contains(&name.to_string());
    if is_missing {
        emitter.warn(format!("{name} is not being sent so far; {}", choices(&survey)));
    }
    is_missing
}

/// Says what `--name` can pick.
fn choices(survey: &Survey) -> String {
    const BUNDLED: &str = "--name cannot pick a small file that is sent with many others, so send such a file by itself";
    let Survey { file_names, other_names, .. } = survey;
    if file_names.is_empty() {
        return BUNDLED.into();
    }
    let mut shown: Vec<&str> = file_names.iter().map(String::as_str).take(MAX_FILE_NAMES).collect();
    if file_names.len() > MAX_FILE_NAMES {
        shown.push("and more");
    }
    let list = format!("--name can pick from {}", shown.join(", "));
    if other_names.is_empty() { list } else { format!("{list}; {BUNDLED}") }
}

/// Returns how many things were listed.
fn list_missing(summary: &Summary<'_>, emitter: &Emitter) -> usize {
    let lines = summary.missing();
    let count = lines.len();
    for detail in lines {
        emitter.tell(ReceiveEvent::incomplete(detail));
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_names_only_a_choice_or_a_timeout_that_there_was() {
        let mut rules = EndingRules::new(Mode::Once, Some(SILENCE), None);
        for (outcome, choice, reason) in [
            (Outcome::Complete, Choice::Everything, Reason::FinishedElsewhere),
            (Outcome::Failed, Choice::Everything, Reason::FailedElsewhere),
            (Outcome::Incomplete, Choice::Everything, Reason::FailedElsewhere),
            (Outcome::Stopped, Choice::OnlyFile, Reason::Stopped),
            (Outcome::Failed, Choice::OnlyFile, Reason::OtherFile),
        ] {
            assert_eq!(rules.reason_for(outcome, &choice), reason);
        }
        rules.has_timed_out = true;
        assert_eq!(rules.reason_for(Outcome::Incomplete, &Choice::OnlyFile), Reason::TimedOut);
    }
}
