//! The sizes of a stream's buffer and of its segments.

use crate::wire::fdt::MAX_SEGMENT_BYTES;

/// The buffer has at most this many bytes, which lasts a gigabit link for a third of a second, and
/// at most half of the sender's memory.
const MAX_BYTES: u64 = 44 << 20;
/// With reports, a segment has at most a usual source block's bytes, and one part in so many of the
/// buffer's. With none it is as long as can be, so as to outlast an outage.
const MAX_ACKED_SEGMENT_BYTES: u64 = 4_000_000;
const MIN_ACKED_SEGMENTS: u64 = 4;
const MIN_ONE_WAY_SEGMENTS: u64 = 2;

/// How much of a stream may be in memory.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct StreamLimits {
    pub(crate) buffer_bytes: u64,
    pub(crate) max_segment_bytes: u64,
    /// Whether a segment gives its credit back once it is sent, and not once receivers have it.
    pub(crate) is_one_way: bool,
}

impl StreamLimits {
    pub(crate) fn new(memory: u64, is_one_way: bool) -> Self {
        let buffer_bytes = MAX_BYTES.min(memory / 2);
        let max_segment_bytes = if is_one_way {
            MAX_SEGMENT_BYTES.min(buffer_bytes / MIN_ONE_WAY_SEGMENTS)
        } else {
            MAX_ACKED_SEGMENT_BYTES.min(buffer_bytes / MIN_ACKED_SEGMENTS)
        };
        Self { buffer_bytes, max_segment_bytes, is_one_way }
    }

    /// The credit that a segment takes. A short one counts as longer, so that not too many are on
    /// offer, and input that comes faster than they can go gathers into larger ones.
    pub(crate) fn credit_for(self, length: u64) -> u64 {
        if length == 0 { 0 } else { length.max(self.max_segment_bytes / 2) }
    }
}
