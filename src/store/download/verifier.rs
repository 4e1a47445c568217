//! Hashing a download from its start, as far as it is complete.

use std::io;
use std::sync::Arc;

use super::block::FreshBlock;
use super::storage::Storage;
use crate::base::digest::{Algorithms, Hasher};
use crate::wire::Encoding;
use crate::wire::fdt::FileInfo;

/// A read of this size is still in the processor's cache when it is hashed.
const READ_BYTES: u64 = 256 << 10;
/// What is hashed is handed to the disk in pieces of at least this size, which it writes well.
const WRITE_BACK_BYTES: u64 = 16 << 20;

/// The digest of the start of a file, which grows as more of the file becomes final.
pub(crate) struct Verifier {
    pub(crate) hasher: Hasher,
    position: u64,
    /// How far the disk has been told to write. It is not told if the content will be read again.
    written_back: Option<u64>,
}

impl Verifier {
    pub(crate) fn new(file: &FileInfo) -> Self {
        Self {
            written_back: is_final(file).then_some(0),
            ..Self::with_algorithms(algorithms_for(file))
        }
    }

    pub(in crate::store) fn with_algorithms(algorithms: Algorithms) -> Self {
        Self { hasher: Hasher::new(algorithms), position: 0, written_back: None }
    }

    /// The number of bytes that have been hashed.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// Reads and hashes the data up to `end`.
    pub(crate) fn advance(&mut self, data: &(impl Storage + ?Sized), end: u64) -> io::Result<()> {
        let mut buffer = vec![0; end.saturating_sub(self.position).min(READ_BYTES) as usize];
        while self.position < end {
            let wanted = buffer.len().min((end - self.position) as usize);
            let length = data.read(&mut buffer[..wanted], self.position)?;
            self.hasher.update(&buffer[..length]);
            // A file that was cut short fails on its digest.
            self.position = if length == 0 { end } else { self.position + length as u64 };
        }
        Ok(())
    }

    /// Advances to the block, and through it from memory.
    pub(crate) fn advance_through(
        &mut self,
        data: &Arc<impl Storage + ?Sized>,
        mut block: FreshBlock,
    ) -> io::Result<()> {
        self.advance(data.as_ref(), block.offset())?;
        if self.position == block.offset() {
            self.hasher.update(block.bytes());
            self.position = block.end();
        }
        Ok(())
    }

    /// Has the disk start on what is hashed, so that the last sync finds little left to write.
    pub(crate) fn write_back(&mut self, data: &dyn Storage) {
        if let Some(start) = self.written_back
            && self.position >= start + WRITE_BACK_BYTES
        {
            data.write_back(start..self.position);
            self.written_back = Some(self.position);
        }
    }
}

/// Whether the download is the file itself, with nothing to unpack or expand.
pub(in crate::store) fn is_final(file: &FileInfo) -> bool {
    file.encoding == Encoding::Identity && !file.is_bundle()
}

/// MD5 is computed only for a foreign sender that gives no better digest.
pub(in crate::store) fn algorithms_for(file: &FileInfo) -> Algorithms {
    let has_only_md5 = file.sha256.is_none() && file.md5.is_some() && file.marks.is_none();
    if has_only_md5 { Algorithms::Sha256AndMd5 } else { Algorithms::Sha256 }
}
