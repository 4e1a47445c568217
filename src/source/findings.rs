//! The lists of what is not being sent, for the status.

use std::collections::BTreeMap;

use crate::event::{LISTED, UnsentPath};

/// What one scan found wrong.
#[derive(Default)]
pub(super) struct Findings {
    omitted: u64,
    failed: ShortList,
    waiting_for: ShortList,
}

impl Findings {
    /// Notes a path that is left out.
    pub(super) fn add_failure(&mut self, name: &impl ToString, reason: &str) {
        self.omitted += 1;
        self.failed.add(name.to_string(), reason);
    }

    /// Notes a path that is waited for.
    pub(super) fn add_wait(&mut self, name: &impl ToString, reason: &str) {
        self.waiting_for.add(name.to_string(), reason);
    }

    /// Returns how many paths are left out, which may be more than are listed.
    pub(super) fn omitted(&self) -> u64 {
        self.omitted
    }

    pub(super) fn failed(&self) -> Vec<UnsentPath> {
        self.failed.troubles()
    }

    pub(super) fn waiting_for(&self) -> Vec<UnsentPath> {
        self.waiting_for.troubles()
    }
}

/// Keeps the names that sort first, so that a list is the same from scan to scan.
#[derive(Default)]
struct ShortList {
    reasons: BTreeMap<String, String>,
}

impl ShortList {
    fn add(&mut self, name: String, reason: &str) {
        self.reasons.insert(name, reason.into());
        if self.reasons.len() > LISTED {
            self.reasons.pop_last();
        }
    }

    fn troubles(&self) -> Vec<UnsentPath> {
        self.reasons
            .iter()
            .map(|(name, reason)| UnsentPath { name: name.clone(), reason: reason.clone() })
            .collect()
    }
}
