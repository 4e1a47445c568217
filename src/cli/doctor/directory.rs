//! Whether files can be delivered into a directory.

use std::path::Path;

use super::findings::Findings;
use crate::base::text::{self, Printable};
use crate::store;

/// Where the packaged service delivers.
const SERVICE_DIRECTORY: &str = "/var/lib/rqcast/received";

/// Less free space than this is worth a note, whatever is to be received.
const LOW_SPACE: u64 = 64 << 20;

/// `chosen` is what `--out` named. Only for that is it a problem if it cannot be written.
pub(super) fn check(findings: &mut Findings, chosen: Option<&Path>) {
    let out = chosen.unwrap_or_else(|| default_directory());
    let shown = Printable::path(out);
    // It need not exist yet, so the nearest one that does is what counts.
    let existing = out.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    if let Err(error) = tempfile::tempfile_in(existing) {
        let what = format!("cannot write to {shown}: {}", error.kind());
        if chosen.is_some() {
            findings.problem(what, store::cure(&error));
        } else {
            findings.note(format!("this user {what}"), store::cure(&error));
        }
        return;
    }
    match store::space(existing) {
        Some(store::Space { free, .. }) if free < LOW_SPACE => {
            findings.note(format!("{shown} has only {} free", text::size(free)), "make room there");
        }
        Some(store::Space { free, .. }) => {
            findings.fine(format!("{shown} is writable, with {} free", text::size(free)))
        }
        None => findings.fine(format!("{shown} is writable, with an unknown amount free")),
    }
}

fn default_directory() -> &'static Path {
    let service = Path::new(SERVICE_DIRECTORY);
    if service.exists() { service } else { Path::new(".") }
}
