//! Bytes that can be read and written at any offset.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;

use bytes::Bytes;

use crate::sys;
use crate::sys::FileExt;

/// A download's data, or one of its spools. What was never written reads as zeros.
///
/// Several threads use one storage at once, each for bytes of its own.
pub(crate) trait Storage: Send + Sync {
    fn length(&self) -> io::Result<u64>;

    /// Returns how many bytes were read, which is none at the end.
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    fn read_exact(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read(buffer, offset) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => {
                    buffer = &mut buffer[length..];
                    offset += length as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Writes the pieces one after another.
    fn write_pieces(&self, pieces: &[Bytes], mut offset: u64) -> io::Result<()> {
        for piece in pieces {
            self.write_all(piece, offset)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Writes bytes that are all zeros, or makes a hole in their place.
    fn write_zeros(&self, zeros: &[u8], offset: u64) -> io::Result<()> {
        self.write_all(zeros, offset)
    }

    /// Hints that these bytes are zeros or no longer needed, so that they need take no room.
    fn free(&self, _range: Range<u64>) {}

    /// Hints that nothing here is worth keeping, but for what has been written through this storage.
    fn expect_overwrite(&self, _range: Range<u64>) {}

    /// Learns that these bytes are right as they are, in place of a write.
    fn keep(&self, _range: Range<u64>) {}

    /// Hints that these bytes must last, but will not be read or written again.
    fn write_back(&self, _range: Range<u64>) {}
}

impl Storage for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write_all(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn write_pieces(&self, pieces: &[Bytes], mut offset: u64) -> io::Result<()> {
        let filled = pieces.iter().filter(|piece| !piece.is_empty());
        let mut slices: Vec<IoSlice<'_>> = filled.map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = sys::files::write_vectored_at(self, rest, offset)?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, written);
            offset += written as u64;
        }
        Ok(())
    }

    fn free(&self, range: Range<u64>) {
        // Where holes cannot be made, the room comes back with the delivery.
        let _ = sys::files::punch_hole(self, range);
    }

    fn write_back(&self, range: Range<u64>) {
        // If this fails, the last sync has more to do.
        let _ = sys::files::release_cache(self, range);
    }
}
