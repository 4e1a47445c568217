//! What the user sees: the views of events as log lines and as JSON, results, and progress.

mod bars;
pub(crate) mod console;
pub(crate) mod progress;
pub(crate) mod receive_events;
pub(crate) mod relay_events;
pub(crate) mod send_events;
pub(crate) mod summary;

pub(crate) fn hex(digest: &[u8]) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}
