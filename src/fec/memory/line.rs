//! The cache line, which is the unit of all vector work and the alignment of all buffers.

/// The bytes in a line.
pub(in crate::fec) const LINE: usize = 64;

pub(in crate::fec) type Line = [u8; LINE];
