//! Whether files can be delivered into a directory.

use std::path::Path;

use super::diagnosis::Diagnosis;
use crate::base::text::{self, Printable};
use crate::{sink, sys};

/// Where the packaged service delivers.
const SERVICE_DIRECTORY: &str = "/var/lib/rqcast/received";

/// Less free space than this is worth a note, whatever is to be received.
const LOW_SPACE: u64 = 64 << 20;

/// `chosen` is what `--out` named. Only for that is it a problem if it cannot be written.
pub(super) fn check(diagnosis: &mut Diagnosis, chosen: Option<&Path>) {
    let out = chosen.unwrap_or_else(|| default_directory());
    let shown = Printable::path(out);
    // It need not exist yet, so the nearest one that does is what counts.
    let existing = out.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    if let Err(error) = tempfile::tempfile_in(existing) {
        let what = format!("cannot write to {shown}: {}", error.kind());
        if chosen.is_some() {
            diagnosis.problem(what, sink::cure(&error));
        } else {
            diagnosis.note(format!("this user {what}"), sink::cure(&error));
        }
        return;
    }
    match sys::files::space(existing) {
        Some(sys::files::Space { free, .. }) if free < LOW_SPACE => {
            diagnosis
                .note(format!("{shown} has only {} free", text::size(free)), "make room there");
        }
        Some(sys::files::Space { free, .. }) => {
            diagnosis.fine(format!("{shown} is writable, with {} free", text::size(free)))
        }
        None => diagnosis.fine(format!("{shown} is writable, with an unknown amount free")),
    }
}

fn default_directory() -> &'static Path {
    let service = Path::new(SERVICE_DIRECTORY);
    if service.exists() { service } else { Path::new(".") }
}
