//! Dense binary matrices.

use crate::fec::memory::line::LINE;

/// Rows of bits, lowest first, each padded with zeros to whole lines.
#[derive(Clone)]
pub(in crate::fec) struct BitMatrix {
    width: usize,
    /// The bytes from one row to the next.
    stride: usize,
    bytes: Vec<u8>,
}

impl BitMatrix {
    /// A matrix of no rows yet, with room for `capacity`.
    pub(in crate::fec) fn new(width: usize, capacity: usize) -> Self {
        let stride = width.div_ceil(8).max(1).next_multiple_of(LINE);
        Self { width, stride, bytes: Vec::with_capacity(capacity * stride) }
    }

    /// Adds a row of zeros.
    pub(in crate::fec) fn push(&mut self) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.resize(start + self.stride, 0);
        &mut self.bytes[start..]
    }

    /// Adds or drops rows to make `height` of them, and returns the bytes of them all.
    pub(in crate::fec) fn resize(&mut self, height: usize) -> &mut [u8] {
        self.bytes.resize(height * self.stride, 0);
        &mut self.bytes
    }

    pub(in crate::fec) fn width(&self) -> usize {
        self.width
    }

    pub(in crate::fec) fn stride(&self) -> usize {
        self.stride
    }

    pub(in crate::fec) fn height(&self) -> usize {
        self.bytes.len() / self.stride
    }

    pub(in crate::fec) fn row(&self, index: usize) -> &[u8] {
        &self.bytes[index * self.stride..][..self.stride]
    }

    pub(in crate::fec) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(in crate::fec) fn rows(&self) -> std::slice::ChunksExact<'_, u8> {
        self.bytes.chunks_exact(self.stride)
    }
}

#[inline]
pub(in crate::fec) fn bit(row: &[u8], column: usize) -> u8 {
    row[column / 8] >> (column % 8) & 1
}

#[inline]
pub(in crate::fec) fn set(row: &mut [u8], column: usize) {
    row[column / 8] |= 1 << (column % 8);
}

#[inline]
pub(in crate::fec) fn clear(row: &mut [u8], column: usize) {
    row[column / 8] &= !(1 << (column % 8));
}
