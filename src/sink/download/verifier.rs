//! Hashing a download from its start, as far as it is complete.

use std::io;
use std::sync::Arc;

use super::block::FreshBlock;
use super::hole_maker::HoleMaker;
use super::storage::Storage;
use crate::base::digest::{Algorithms, Digest, Hasher};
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
    /// Only a download that becomes a file as it is gets holes.
    hole_maker: Option<HoleMaker>,
}

impl Verifier {
    pub(crate) fn new(file: &FileInfo) -> Self {
        Self {
            written_back: is_final(file).then_some(0),
            hole_maker: is_final(file).then(HoleMaker::default),
            ..Self::with_algorithms(algorithms_for(file))
        }
    }

    pub(crate) fn with_algorithms(algorithms: Algorithms) -> Self {
        Self { hasher: Hasher::new(algorithms), position: 0, written_back: None, hole_maker: None }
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
            if length == 0 {
                // A file that was cut short fails on its digest.
                self.hole_maker = None;
                self.position = end;
            }
            self.take(&buffer[..length], data);
        }
        self.end_hole(data);
        Ok(())
    }

    fn take(&mut self, bytes: &[u8], data: &(impl Storage + ?Sized)) {
        self.hasher.update(bytes);
        if let Some(hole_maker) = &mut self.hole_maker {
            hole_maker.add(bytes, self.position, data);
        }
        self.position += bytes.len() as u64;
    }

    fn end_hole(&mut self, data: &(impl Storage + ?Sized)) {
        if let Some(hole_maker) = &mut self.hole_maker {
            hole_maker.end_run(self.position, data);
        }
    }

    /// Advances to the block, and through it from memory.
    pub(crate) fn advance_through(
        &mut self,
        data: &Arc<impl Storage + ?Sized>,
        mut block: FreshBlock,
    ) -> io::Result<()> {
        self.advance(data.as_ref(), block.offset())?;
        if self.position == block.offset() {
            self.take(block.bytes(), data.as_ref());
            self.end_hole(data.as_ref());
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

/// Reads the first `size` bytes, and returns their SHA-256.
pub(crate) fn sha256_of(data: &impl Storage, size: u64) -> io::Result<Digest> {
    let mut verifier = Verifier::with_algorithms(Algorithms::Sha256);
    verifier.advance(data, size)?;
    Ok(verifier.hasher.sha256())
}

/// Whether the download is the file itself, with nothing to unpack or expand.
pub(crate) fn is_final(file: &FileInfo) -> bool {
    file.encoding == Encoding::Identity && file.is_named()
}

/// MD5 is computed only for a foreign sender that gives no better digest.
pub(crate) fn algorithms_for(file: &FileInfo) -> Algorithms {
    let has_only_md5 = file.sha256.is_none() && file.md5.is_some() && file.origin.is_none();
    if has_only_md5 { Algorithms::Sha256AndMd5 } else { Algorithms::Sha256 }
}
