//! How a run has ended, which decides the exit code.

use super::{Error, Event, Observer, Options};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Complete,
    /// Some file could not be sent.
    Failed,
    /// The run ended before all was sent, or before enough receivers had confirmed.
    Incomplete,
}

/// What brought a run to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// There was no more to send, or no link left to wait for.
    RanOut,
    /// As many receivers as were expected have confirmed.
    Confirmed,
    TimeUp,
    /// The user or the daemon has stopped it.
    Stopped,
}

/// How things stood when a run ended.
pub(super) struct FinalState {
    pub(super) cause: Cause,
    /// How many files had to be left out.
    pub(super) omitted: u64,
    /// Whether every link is known to have carried all that is on offer once.
    pub(super) has_sent_once: bool,
    /// Whether every source symbol has been made into a packet, and every link has carried every
    /// packet that was made.
    pub(super) has_nothing_owed: bool,
    /// Whether the session has come to its end by itself, with all its repair.
    pub(super) is_session_over: bool,
    pub(super) is_confirmed: bool,
    /// This names a link that is down or has missed packets.
    pub(super) link_failure: Option<Error>,
}

impl FinalState {
    pub(super) fn ending(self, options: &Options, observer: &Observer) -> Result<Ending, Error> {
        let is_complete = self.is_complete(options);
        let was_stopped = self.cause == Cause::Stopped;
        if let Some(error) = self.link_failure.filter(|_| !is_complete && !was_stopped) {
            return Err(error);
        }
        if !is_complete && self.omitted == 0 && options.expect.is_none() {
            observer(&Event::Warning { message: "it ended before everything was sent".into() });
        }
        // A signal is the only way to end an endless run, so that is no failure.
        Ok(if was_stopped && options.is_endless() {
            Ending::Complete
        } else if self.omitted > 0 {
            Ending::Failed
        } else if is_complete {
            Ending::Complete
        } else {
            Ending::Incomplete
        })
    }

    /// Whether the run has done all that the options ask for.
    fn is_complete(&self, options: &Options) -> bool {
        if options.watch.is_some() {
            return self.has_sent_once || self.has_nothing_owed || self.is_confirmed;
        }
        if options.expect.is_some() {
            return self.is_confirmed;
        }
        let has_sent_repair = self.is_session_over && self.has_nothing_owed;
        match self.cause {
            Cause::Stopped if options.repair_limit().is_some() => has_sent_repair,
            Cause::RanOut => self.has_sent_once && has_sent_repair,
            Cause::Stopped | Cause::TimeUp | Cause::Confirmed => self.has_sent_once,
        }
    }
}
