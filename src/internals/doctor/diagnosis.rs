//! The lines that `doctor` prints.

/// Prints each finding as it is made.
pub(super) struct Diagnosis {
    print: fn(String),
    problems: u32,
}

impl Diagnosis {
    pub(super) fn new(print: fn(String)) -> Self {
        Self { print, problems: 0 }
    }

    pub(super) fn has_problems(&self) -> bool {
        self.problems > 0
    }

    pub(super) fn fine(&self, what: String) {
        (self.print)(format!("ok       {what}\n"));
    }

    /// Reports something that may or may not matter on this host.
    pub(super) fn note(&self, what: String, cure: &str) {
        (self.print)(format!("note     {what}\n         cure: {cure}\n"));
    }

    pub(super) fn problem(&mut self, what: String, cure: &str) {
        self.problems += 1;
        (self.print)(format!("problem  {what}\n         cure: {cure}\n"));
    }
}
