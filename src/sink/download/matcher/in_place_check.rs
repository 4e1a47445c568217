//! Finding out whether a device holds, each in its own place, the bytes that a sender will not send.

use crate::sink::download::storage::Storage;
use crate::wire::index::Index;

/// One step reads about this much, so that no file keeps the others waiting.
const STEP_BYTES: u64 = 16 << 20;

pub(crate) struct InPlaceCheck {
    /// The number and the offset of the next chunk to look for.
    next_chunk: usize,
    offset: u64,
    /// The sender sends so many bytes beyond those that have been found missing so far.
    may_lack: u64,
}

impl InPlaceCheck {
    /// The sender takes the device to hold `assumed_bytes`, apart from zeros.
    pub(crate) fn new(index: &Index, assumed_bytes: u64) -> Self {
        let content = index.chunks().iter().filter(|chunk| !chunk.is_zeros());
        let content_bytes: u64 = content.map(|chunk| chunk.length()).sum();
        Self { next_chunk: 0, offset: 0, may_lack: content_bytes.saturating_sub(assumed_bytes) }
    }

    /// Does a step's work, and returns the answer once it is known.
    pub(crate) fn advance(&mut self, index: &Index, data: &dyn Storage) -> Option<bool> {
        let end = self.offset + STEP_BYTES;
        let mut buffer = Vec::new();
        while self.offset < end {
            let Some(chunk) = index.chunks().get(self.next_chunk) else { return Some(true) };
            if !chunk.is_zeros() {
                buffer.resize(chunk.length() as usize, 0);
                if data.read_exact(&mut buffer, self.offset).is_err() || !chunk.matches(&buffer) {
                    let Some(rest) = self.may_lack.checked_sub(chunk.length()) else {
                        return Some(false);
                    };
                    self.may_lack = rest;
                }
            }
            self.next_chunk += 1;
            self.offset += chunk.length();
        }
        None
    }
}
