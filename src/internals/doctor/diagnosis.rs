//! What `doctor` finds.

/// One thing that has been checked.
pub struct Finding {
    /// This is `ok`, `note` for what may or may not matter on this host, or `problem`.
    pub level: &'static str,
    pub message: String,
    pub cure: Option<String>,
}

/// Passes each finding on as it is made.
pub(super) struct Diagnosis {
    print: fn(Finding),
    problems: u32,
}

impl Diagnosis {
    pub(super) fn new(print: fn(Finding)) -> Self {
        Self { print, problems: 0 }
    }

    pub(super) fn has_problems(&self) -> bool {
        self.problems > 0
    }

    pub(super) fn fine(&self, message: String) {
        (self.print)(Finding { level: "ok", message, cure: None });
    }

    pub(super) fn note(&self, message: String, cure: &str) {
        (self.print)(Finding { level: "note", message, cure: Some(cure.into()) });
    }

    pub(super) fn problem(&mut self, message: String, cure: &str) {
        self.problems += 1;
        (self.print)(Finding { level: "problem", message, cure: Some(cure.into()) });
    }
}
