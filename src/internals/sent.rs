//! A sender's records, in the form of a receiver's audit.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::{AuditedFile, FileState, Listing};
use crate::base::digest::Tag;
use crate::base::text::Printable;
use crate::source::record::{self, Line};

pub fn list_sent(state: &Path) -> io::Result<Listing> {
    let mut files = BTreeMap::new();
    let mut current: Option<Tag> = None;
    record::read_all(state, |line| {
        let (state, time, entry) = match line {
            Line::Head { id, .. } => return current = Some(id),
            Line::Numbered { entry, .. } => (FileState::Sending, entry.offered, entry),
            Line::Ended(entry) if entry.is_replaced => (FileState::Replaced, entry.ended, entry),
            Line::Ended(entry) => (FileState::Sent, entry.ended, entry),
        };
        if let Some(id) = current {
            files.insert((id, entry.number), AuditedFile::of_entry(id, entry, state, time, None));
        }
    })?;
    if current.is_none() {
        return Err(io::Error::other(format!(
            "{} has no record; give the --state of a sender with --watch",
            Printable::path(state)
        )));
    }
    Ok(Listing { files: files.into_values().collect(), records: Vec::new() })
}
