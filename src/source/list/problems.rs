//! Telling the user what is not being sent: once for each file, and in few lines for each cause.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::time::{Duration, Instant};

use crate::base::text;
use crate::event::SendEvent;
use crate::source::outbox::Outbox;

/// So many files are named in the log for one cause. The others are only counted, or a full disk
/// would cost a line for every file of a tree.
const MAX_NAMED: u64 = 5;
/// After this long without another file, a cause has its files named again.
const QUIET: Duration = Duration::from_secs(60);

/// What became of a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Consequence {
    /// It should have been sent, and the run counts as failed.
    Failed,
    /// It is left out on purpose.
    Skipped,
    /// It will be sent later.
    HeldBack,
    /// It is sent, and cannot be taken out of the hot folder.
    NotRemoved,
}

pub(crate) struct Problems {
    outbox: Outbox,
    tallies: HashMap<Cause, Tally>,
    /// The files that were in lasting trouble in the last scan.
    last_scan: HashSet<TroubledFile>,
    /// Those that this scan has found so far.
    this_scan: HashSet<TroubledFile>,
}

#[derive(PartialEq, Eq, Hash)]
struct TroubledFile {
    consequence: Consequence,
    name: String,
}

#[derive(PartialEq, Eq, Hash)]
struct Cause {
    consequence: Consequence,
    reason: String,
}

/// Counts the files that one cause has hit.
struct Tally {
    files: u64,
    /// The files that the log has neither named nor counted yet.
    untold: u64,
    last_hit: Instant,
}

impl Problems {
    pub(super) fn new(outbox: Outbox) -> Self {
        Self {
            outbox,
            tallies: HashMap::new(),
            last_scan: HashSet::new(),
            this_scan: HashSet::new(),
        }
    }

    /// Reports a trouble that every scan will find for as long as it lasts, unless the last did.
    pub(crate) fn report_once(&mut self, consequence: Consequence, name: String, reason: &str) {
        let file = TroubledFile { consequence, name: name.clone() };
        if !self.last_scan.contains(&file) {
            self.report(consequence, name, reason);
        }
        self.this_scan.insert(file);
    }

    /// Keeps a trouble from being reported anew, though this scan has not found it.
    pub(super) fn keep(&mut self, consequence: Consequence, name: String) {
        if let Some(file) = self.last_scan.take(&TroubledFile { consequence, name }) {
            self.this_scan.insert(file);
        }
    }

    pub(super) fn report(&mut self, consequence: Consequence, name: String, reason: &str) {
        let now = Instant::now();
        let reason = reason.to_owned();
        let cause = Cause { consequence, reason: reason.clone() };
        let tally =
            self.tallies.entry(cause).or_insert(Tally { files: 0, untold: 0, last_hit: now });
        tally.files += 1;
        tally.last_hit = now;
        if tally.files > MAX_NAMED {
            tally.untold += 1;
            // A program that reads the events is still told of every failure.
            if consequence == Consequence::Failed {
                self.outbox.emit(SendEvent::Failed { name, reason, is_repeat: true });
            }
            return;
        }
        match consequence {
            Consequence::Failed => {
                self.outbox.emit(SendEvent::Failed { name, reason, is_repeat: false })
            }
            Consequence::Skipped => self.outbox.warn(format!("{name} is skipped: {reason}")),
            Consequence::HeldBack => self.outbox.warn(format!("waiting for {name}: {reason}")),
            Consequence::NotRemoved => self.outbox.warn(format!("{name} is sent, but {reason}")),
        }
    }

    pub(crate) fn warn(&self, message: String) {
        self.outbox.warn(message);
    }

    pub(crate) fn hint(&self, message: String) {
        self.outbox.emit(SendEvent::Hint { message });
    }

    /// Says how many files went unnamed.
    pub(super) fn finish_scan(&mut self) {
        self.last_scan = mem::take(&mut self.this_scan);
        for (Cause { consequence, reason }, tally) in &mut self.tallies {
            if tally.untold == 0 {
                continue;
            }
            let files = text::count(tally.untold, "more file");
            tally.untold = 0;
            self.outbox.warn(match consequence {
                Consequence::Failed => format!("{files} left out for the same reason: {reason}"),
                Consequence::Skipped => format!("{files} skipped for the same reason: {reason}"),
                Consequence::NotRemoved => {
                    format!("{files} not cleared for the same reason: {reason}")
                }
                Consequence::HeldBack => {
                    format!("waiting for {files} for the same reason: {reason}")
                }
            });
        }
        self.tallies.retain(|_, tally| tally.last_hit.elapsed() < QUIET);
    }
}
