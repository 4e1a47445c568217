//! Telling the user what is not being sent: once for each file, and in few lines for each cause.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::base::text;
use crate::send::status::{LISTED, Trouble};
use crate::send::{Event, Observer};

/// So many files are named in the log for one cause. The others are counted.
const NAMED: u64 = 5;
/// After this long without another file, a cause has its files named again.
const QUIET: Duration = Duration::from_secs(60);

/// What one scan found wrong.
#[derive(Default)]
pub(super) struct Findings {
    /// How many files are left out.
    pub(super) omitted: u64,
    failed: BTreeMap<String, String>,
    waiting_for: BTreeMap<String, String>,
}

impl Findings {
    pub(super) fn add_failure(&mut self, name: &impl ToString, reason: &str) {
        self.omitted += 1;
        keep_first(&mut self.failed, name.to_string(), reason);
    }

    pub(super) fn add_wait(&mut self, name: &impl ToString, reason: &str) {
        keep_first(&mut self.waiting_for, name.to_string(), reason);
    }

    pub(super) fn failed(&self) -> Vec<Trouble> {
        list(&self.failed)
    }

    pub(super) fn waiting_for(&self) -> Vec<Trouble> {
        list(&self.waiting_for)
    }
}

/// Keeps the names that sort first, so that a list is the same from scan to scan.
fn keep_first(reasons: &mut BTreeMap<String, String>, name: String, reason: &str) {
    reasons.insert(name, reason.into());
    if reasons.len() > LISTED {
        reasons.pop_last();
    }
}

fn list(reasons: &BTreeMap<String, String>) -> Vec<Trouble> {
    let trouble =
        |(name, reason): (&String, &String)| Trouble { name: name.clone(), reason: reason.clone() };
    reasons.iter().map(trouble).collect()
}

/// What became of a file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Fate {
    Failed,
    Skipped,
    HeldBack,
}

struct Cause {
    files: u64,
    /// The files that the log has neither named nor counted yet.
    untold: u64,
    last: Instant,
}

pub(super) struct Reporter {
    observer: Observer,
    causes: HashMap<(Fate, String), Cause>,
    /// The lasting troubles that the last scan reported, and those that this one has.
    known: HashSet<(Fate, String)>,
    current: HashSet<(Fate, String)>,
}

impl Reporter {
    pub(super) fn new(observer: Observer) -> Self {
        Self { observer, causes: HashMap::new(), known: HashSet::new(), current: HashSet::new() }
    }

    /// Reports a trouble that every scan will find for as long as it lasts, unless the last did.
    pub(super) fn report_once(&mut self, fate: Fate, name: String, reason: &str) {
        let key = (fate, name.clone());
        if !self.known.contains(&key) {
            self.report(fate, name, reason);
        }
        self.current.insert(key);
    }

    /// Keeps a trouble from being reported anew, though this scan has not found it.
    pub(super) fn keep(&mut self, fate: Fate, name: String) {
        self.current.extend(self.known.take(&(fate, name)));
    }

    pub(super) fn report(&mut self, fate: Fate, name: String, reason: &str) {
        let now = Instant::now();
        let new = Cause { files: 0, untold: 0, last: now };
        let cause = self.causes.entry((fate, reason.into())).or_insert(new);
        cause.files += 1;
        cause.last = now;
        let is_named = cause.files <= NAMED;
        cause.untold += u64::from(!is_named);
        let reason = reason.to_owned();
        let event = match fate {
            Fate::Failed if is_named => Event::Failed { name, reason },
            Fate::Failed => Event::AlsoFailed { name, reason },
            _ if !is_named => return,
            Fate::Skipped => Event::Warning { message: format!("{name} is skipped: {reason}") },
            Fate::HeldBack => Event::Warning { message: format!("waiting for {name}: {reason}") },
        };
        (self.observer)(&event);
    }

    /// Says how many files went unnamed.
    pub(super) fn finish_scan(&mut self) {
        self.known = std::mem::take(&mut self.current);
        for ((fate, reason), cause) in &mut self.causes {
            if cause.untold == 0 {
                continue;
            }
            let files = text::count(std::mem::take(&mut cause.untold), "more file");
            let message = match fate {
                Fate::Failed => format!("{files} left out for the same reason: {reason}"),
                Fate::Skipped => format!("{files} skipped for the same reason: {reason}"),
                Fate::HeldBack => format!("waiting for {files} for the same reason: {reason}"),
            };
            (self.observer)(&Event::Warning { message });
        }
        self.causes.retain(|_, cause| cause.last.elapsed() < QUIET);
    }
}
