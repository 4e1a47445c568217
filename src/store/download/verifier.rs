//! Hashing a download from its start, as far as it is complete.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::block::FreshBlock;
use crate::base::digest::Hasher;
use crate::base::linux;
use crate::wire::Encoding;
use crate::wire::fdt::FileInfo;

const CHUNK: u64 = 256 << 10;
/// What is hashed is handed to the disk in pieces of at least this.
const RELEASE: u64 = 16 << 20;

pub(crate) struct Verifier {
    pub(in crate::store) hasher: Hasher,
    pub(crate) position: u64,
    /// How far the disk has been told to write; nothing if the content will be read again.
    released: Option<u64>,
}

impl Verifier {
    pub(crate) fn new(file: &FileInfo) -> Self {
        Self { released: is_final(file).then_some(0), ..Self::with_md5(needs_md5(file)) }
    }

    pub(in crate::store) fn with_md5(md5: bool) -> Self {
        Self { hasher: Hasher::new(md5), position: 0, released: None }
    }

    pub(crate) fn advance(&mut self, data: &File, end: u64) -> io::Result<()> {
        let mut buffer = vec![0; end.saturating_sub(self.position).min(CHUNK) as usize];
        while self.position < end {
            let wanted = buffer.len().min((end - self.position) as usize);
            let length = data.read_at(&mut buffer[..wanted], self.position)?;
            self.hasher.update(&buffer[..length]);
            // A file that was cut short fails on its digest.
            self.position = if length == 0 { end } else { self.position + length as u64 };
        }
        Ok(())
    }

    /// Advances to the block, and through it from memory.
    pub(crate) fn advance_through(&mut self, data: &File, mut block: FreshBlock) -> io::Result<()> {
        self.advance(data, block.offset)?;
        if self.position == block.offset {
            self.hasher.update(block.bytes());
            self.position += block.len();
        }
        Ok(())
    }

    /// Has the disk start on what is hashed, so that the last sync finds little left to write.
    pub(crate) fn release(&mut self, data: &File) {
        if let Some(released) = self.released.as_mut().filter(|at| self.position >= **at + RELEASE)
        {
            let _ = linux::files::release_cache(data, *released..self.position);
            *released = self.position;
        }
    }
}

/// Whether the download is the file itself, with nothing to unpack or expand.
pub(in crate::store) fn is_final(file: &FileInfo) -> bool {
    file.encoding == Encoding::Identity && !file.is_bundle()
}

pub(in crate::store) fn needs_md5(file: &FileInfo) -> bool {
    file.sha256.is_none() && file.md5.is_some() && file.marks.is_none()
}
