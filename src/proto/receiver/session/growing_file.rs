//! A file that is offered before it has ended. It is the only file of its session.

use crate::base::digest::Tag;
use crate::wire::Name;
use crate::wire::fdt::FileEntry;

pub(crate) struct GrowingFile {
    pub(crate) name: Name,
    pub(crate) tag: Tag,
    /// A stream's parts are withdrawn as it goes on. Those of standard input stay.
    pub(crate) is_stream: bool,
}

impl GrowingFile {
    pub(crate) fn of(entry: &FileEntry) -> Option<Self> {
        let FileEntry { file, part, .. } = entry;
        let tag = file.origin?.tag;
        let is_stream = file.is_stream();
        let is_growing = part.is_some() && (is_stream || file.size.is_none());
        is_growing.then(|| Self { name: file.name.clone(), tag, is_stream })
    }
}
