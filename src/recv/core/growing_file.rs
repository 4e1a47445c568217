//! A file that is offered before it has ended. It is the only file of its session.

use crate::base::digest::Tag;
use crate::wire::Name;
use crate::wire::fdt::FileEntry;

pub(super) struct GrowingFile {
    pub(super) name: Name,
    pub(super) tag: Tag,
    /// A stream's parts are withdrawn as it goes on. Those of standard input stay.
    pub(super) is_stream: bool,
}

impl GrowingFile {
    pub(super) fn of(entry: &FileEntry) -> Option<Self> {
        let FileEntry { file, part, .. } = entry;
        let tag = file.marks?.tag;
        let is_stream = file.segment_sha256.is_some();
        let is_growing = part.is_some() && (is_stream || file.size.is_none());
        is_growing.then(|| Self { name: file.name.clone(), tag, is_stream })
    }
}
