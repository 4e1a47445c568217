//! A file's *index*, which lists its chunks, so that a receiver can tell what it holds already.
//!
//! ```text
//! "RQX", version (1), average length of a chunk (4), and for each chunk: length (4), hash (12)
//! ```
//!
//! Numbers are big-endian. A hash is the start of the chunk's SHA-256, or zero for a run of zeros.

mod chunk;
mod chunker;
mod locator;
#[cfg(test)]
mod tests;

pub(crate) use chunk::{Chunk, ChunkSize};
pub(crate) use chunker::Chunker;
pub(crate) use locator::Locator;

use crate::base::Fields;

const MAGIC_AND_VERSION: [u8; 4] = *b"RQX\x01";
const HEADER_LENGTH: usize = 8;

/// This is twice as many chunks as a file of up to a tebibyte is expected to have.
const MAX_CHUNKS: usize = 1 << 20;
/// No index is longer than this, which is 16 MiB.
pub(crate) const MAX_LENGTH: usize = HEADER_LENGTH + MAX_CHUNKS * Chunk::ENTRY_LENGTH;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum IndexError {
    #[error("it is not an index of version 1")]
    Format,
    #[error("it has over {MAX_CHUNKS} chunks")]
    TooManyChunks,
    #[error("its chunks do not make up the file")]
    Lengths,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Index {
    chunk_size: ChunkSize,
    chunks: Vec<Chunk>,
}

impl Index {
    pub(crate) fn new(chunk_size: ChunkSize) -> Self {
        Self { chunk_size, chunks: Vec::new() }
    }

    pub(crate) fn chunk_size(&self) -> ChunkSize {
        self.chunk_size
    }

    /// The chunks in the order of the file.
    pub(crate) fn chunks(&self) -> &[Chunk] {
        &self.chunks
    }

    /// Adds the file's next chunk. Runs of zeros that follow each other become one.
    pub(crate) fn push(&mut self, chunk: Chunk) -> Result<(), IndexError> {
        if let Some(last) = self.chunks.last_mut()
            && let Some(joined) = last.joined_with(chunk)
        {
            *last = joined;
            return Ok(());
        }
        if self.chunks.len() == MAX_CHUNKS {
            return Err(IndexError::TooManyChunks);
        }
        self.chunks.push(chunk);
        Ok(())
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_LENGTH + self.chunks.len() * Chunk::ENTRY_LENGTH);
        bytes.extend(MAGIC_AND_VERSION);
        bytes.extend(self.chunk_size.average().to_be_bytes());
        for chunk in &self.chunks {
            chunk.write(&mut bytes);
        }
        bytes
    }

    /// Reads the index of a file of `file_size` bytes.
    pub(crate) fn parse(bytes: &[u8], file_size: u64) -> Result<Self, IndexError> {
        if bytes.len() > MAX_LENGTH {
            return Err(IndexError::TooManyChunks);
        }
        let mut fields = Fields(bytes.strip_prefix(&MAGIC_AND_VERSION).ok_or(IndexError::Format)?);
        let chunk_size = fields.u32().and_then(ChunkSize::new).ok_or(IndexError::Format)?;
        let mut chunks = Vec::with_capacity(fields.0.len() / Chunk::ENTRY_LENGTH);
        let mut total = 0;
        while !fields.0.is_empty() {
            let chunk = Chunk::read(&mut fields).ok_or(IndexError::Format)?;
            // A chunk is checked in memory, unless it is only zeros.
            let is_too_long = !chunk.is_zeros() && chunk.length() > chunk_size.longest() as u64;
            if chunk.length() == 0 || is_too_long {
                return Err(IndexError::Lengths);
            }
            total += chunk.length();
            chunks.push(chunk);
        }
        if total != file_size {
            return Err(IndexError::Lengths);
        }
        Ok(Self { chunk_size, chunks })
    }
}
