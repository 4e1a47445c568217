//! The cache line, which is the unit of all vector work and the alignment of all buffers.

/// The bytes in a line.
pub(super) const LINE: usize = 64;

pub(super) type Line = [u8; LINE];
