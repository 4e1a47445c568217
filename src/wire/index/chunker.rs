//! Cutting a file into chunks at places that its content decides, so that an insertion or a cut
//! changes only the chunks around it.

use fastcdc::v2020::FastCDC;

use super::chunk::{Chunk, ChunkSize};
use crate::base::zeros;

/// A file is read in windows of at least this size, which stay in the processor's cache.
const MIN_WINDOW: usize = 1 << 20;
/// What is left at the end of a window is read again, so a window holds this many of the longest
/// chunks.
const CHUNKS_PER_WINDOW: usize = 2;

/// Goes through one file from its start.
pub(crate) struct Chunker {
    chunk_size: ChunkSize,
    file_size: u64,
    position: u64,
    window: Vec<u8>,
}

impl Chunker {
    pub(crate) fn new(chunk_size: ChunkSize, file_size: u64) -> Self {
        Self { chunk_size, file_size, position: 0, window: Vec::new() }
    }

    /// Goes on from this offset. Its cuts are soon the same as if it had come all the way.
    pub(super) fn jump_to(&mut self, offset: u64) {
        self.position = offset;
    }

    /// Where the next chunk starts.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    pub(crate) fn is_done(&self) -> bool {
        self.position == self.file_size
    }

    /// Returns the next few chunks. `read` must fill its buffer from the given offset of the file.
    pub(crate) fn next_chunks<E>(
        &mut self,
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<Vec<Chunk>, E> {
        let longest = self.chunk_size.longest();
        let left = self.file_size - self.position;
        let length = left.min(MIN_WINDOW.max(CHUNKS_PER_WINDOW * longest) as u64);
        self.window.resize(length as usize, 0);
        read(self.position, &mut self.window)?;

        let is_last_window = length == left;
        let mut chunks = Vec::new();
        let mut rest = &self.window[..];
        while rest.len() >= longest || is_last_window && !rest.is_empty() {
            let chunk = first_chunk(rest, self.chunk_size);
            rest = &rest[chunk.length() as usize..];
            self.position += chunk.length();
            chunks.push(chunk);
        }
        Ok(chunks)
    }
}

/// FastCDC finds no place to cut within zeros, so a long run of them is cut where it starts and ends.
fn first_chunk(bytes: &[u8], size: ChunkSize) -> Chunk {
    let leading_zeros = zeros::count_leading(bytes);
    if leading_zeros >= size.shortest() {
        return Chunk::zeros(leading_zeros);
    }
    let cutter = FastCDC::new(bytes, size.shortest(), size.average() as usize, size.longest());
    let (_gear_hash, end) = cutter.cut(0, bytes.len());
    let trailing_zeros = zeros::count_trailing(&bytes[..end]);
    let end = if trailing_zeros >= size.shortest() { end - trailing_zeros } else { end };
    Chunk::of(&bytes[..end])
}
