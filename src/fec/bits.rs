//! Dense binary matrices.

use super::kernel::{Kernel, LINE};

/// Rows of bits, lowest first, each padded with zeros to whole lines.
pub(super) struct BitMatrix {
    pub(super) width: usize,
    stride: usize,
    bytes: Vec<u8>,
}

impl BitMatrix {
    /// A matrix of no rows yet, with room for `capacity`.
    pub(super) fn new(width: usize, capacity: usize) -> Self {
        let stride = width.div_ceil(8).max(1).next_multiple_of(LINE);
        Self { width, stride, bytes: Vec::with_capacity(capacity * stride) }
    }

    /// Adds a row of zeros.
    pub(super) fn push(&mut self) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.resize(start + self.stride, 0);
        &mut self.bytes[start..]
    }

    /// Adds the rows of `left · right`. `right` is as wide as this.
    pub(super) fn push_product(&mut self, left: &Self, right: &Self, kernel: Kernel) {
        let start = self.bytes.len();
        self.bytes.resize(start + left.height().next_multiple_of(8) * self.stride, 0);
        kernel.multiply(left, &right.bytes, self.stride, &mut self.bytes[start..]);
        self.bytes.truncate(start + left.height() * self.stride);
    }

    pub(super) fn height(&self) -> usize {
        self.bytes.len() / self.stride
    }

    pub(super) fn row(&self, index: usize) -> &[u8] {
        &self.bytes[index * self.stride..][..self.stride]
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn rows(&self) -> std::slice::ChunksExact<'_, u8> {
        self.bytes.chunks_exact(self.stride)
    }
}

#[inline]
pub(super) fn bit(row: &[u8], column: usize) -> u8 {
    row[column / 8] >> (column % 8) & 1
}

#[inline]
pub(super) fn set(row: &mut [u8], column: usize) {
    row[column / 8] |= 1 << (column % 8);
}
