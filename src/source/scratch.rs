//! The scratch files that hold what the sender makes itself: bundles, indexes and compressed parts.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::{Arc, Weak};

use super::content::ItemContent;

/// A scratch file of this size gets nothing more. Where holes cannot be punched, the room of what
/// is withdrawn comes back only when all in its file is gone.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// Many things share a file, so that their number costs no descriptors. Their contents keep it open.
#[derive(Default)]
pub(super) struct Scratch {
    file: Weak<File>,
}

impl Scratch {
    /// Returns the file for the next thing, positioned at its end.
    pub(super) fn file(&mut self) -> io::Result<Arc<File>> {
        if let Some(file) = self.file.upgrade()
            && let Ok(length) = (&*file).seek(SeekFrom::End(0))
            && length < MAX_FILE_BYTES
        {
            return Ok(file);
        }
        let file = Arc::new(nameless_file()?);
        self.file = Arc::downgrade(&file);
        Ok(file)
    }

    pub(super) fn store(&mut self, bytes: &[u8]) -> io::Result<Arc<ItemContent>> {
        let file = self.file()?;
        let start = (&*file).stream_position()?;
        (&*file).write_all(bytes)?;
        Ok(ItemContent::scratch(file, start..start + bytes.len() as u64))
    }
}

/// Makes a nameless file for bundles and standard input, on a disk if there is a choice.
pub(super) fn nameless_file() -> io::Result<File> {
    // The default directory, /tmp, is often held in memory.
    if std::env::var_os("TMPDIR").is_none()
        && let Ok(file) = tempfile::tempfile_in("/var/tmp")
    {
        return Ok(file);
    }
    tempfile::tempfile()
}
