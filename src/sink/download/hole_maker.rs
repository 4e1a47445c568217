//! Turning a download's long runs of zeros into holes, as it is hashed.

use super::storage::Storage;
use crate::base::zeros;

/// Bytes are looked at in pieces of a page. One that is not all zeros mostly shows that in its
/// first byte.
const PIECE_BYTES: usize = 4096;
/// A shorter hole would fragment the file for little gain.
const MIN_HOLE_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(crate) struct HoleMaker {
    /// The bytes so far end with at least this many zeros.
    zeros: u64,
}

impl HoleMaker {
    /// Takes the data's next bytes, which start at `offset`.
    pub(crate) fn add(&mut self, bytes: &[u8], mut offset: u64, data: &(impl Storage + ?Sized)) {
        for piece in bytes.chunks(PIECE_BYTES) {
            if zeros::are_all(piece) {
                self.zeros += piece.len() as u64;
            } else {
                self.end_run(offset, data);
            }
            offset += piece.len() as u64;
        }
    }

    /// Makes a hole of the zeros that reach up to `end`, if they are enough.
    pub(crate) fn end_run(&mut self, end: u64, data: &(impl Storage + ?Sized)) {
        let length = std::mem::take(&mut self.zeros);
        if length >= MIN_HOLE_BYTES {
            data.free(end - length..end);
        }
    }
}
