//! The lines that `doctor` prints.

use crate::cli::console;

/// Prints each finding as it is made.
#[derive(Default)]
pub(super) struct Findings {
    problems: u32,
}

impl Findings {
    pub(super) fn has_problems(&self) -> bool {
        self.problems > 0
    }

    pub(super) fn fine(&self, what: String) {
        console::print(format!("ok       {what}\n"));
    }

    /// Reports something that may or may not matter on this host.
    pub(super) fn note(&self, what: String, cure: &str) {
        console::print(format!("note     {what}\n         cure: {cure}\n"));
    }

    pub(super) fn problem(&mut self, what: String, cure: &str) {
        self.problems += 1;
        console::print(format!("problem  {what}\n         cure: {cure}\n"));
    }
}
