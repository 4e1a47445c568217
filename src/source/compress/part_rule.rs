//! Where a compressed file is cut into parts.
//!
//! The rule depends on the content alone, so all senders of a file make the same parts. They start
//! small, so that the first packet leaves soon. They then grow, so that a large image has few FDT
//! entries.

use crate::wire::fdt::{MAX_COMPRESSED_PART_BYTES, MAX_PLAIN_PART_BYTES};

/// A frame has this many plain bytes. That is twice the window of the default level, so cutting
/// costs little.
const FRAME_BYTES: u64 = 4 << 20;

/// The first part is full with this many compressed bytes.
const FIRST_TARGET_BYTES: u64 = 1 << 20;
/// A later part may have one byte more for every so many bytes in the parts before it.
const EARLIER_BYTES_PER_BYTE: u64 = 8;

/// The frame that fills a part may go beyond the target by its own length, and by a little more if
/// it has not shrunk.
const MAX_TARGET_BYTES: u64 = MAX_COMPRESSED_PART_BYTES - 2 * FRAME_BYTES;

/// The plain length of a frame, with this `--part-size`.
pub(super) fn frame_length(part_size: u64) -> u64 {
    FRAME_BYTES.min(part_size)
}

pub(super) struct PartRule {
    part_size: u64,
    /// These are the sums over the parts so far.
    plain_bytes: u64,
    compressed_bytes: u64,
}

impl PartRule {
    pub(super) fn new(part_size: u64) -> Self {
        Self { part_size, plain_bytes: 0, compressed_bytes: 0 }
    }

    /// Whether a part with these lengths takes no further frame.
    pub(super) fn is_full(&self, plain_length: u64, compressed_length: u64) -> bool {
        let target = FIRST_TARGET_BYTES + self.compressed_bytes / EARLIER_BYTES_PER_BYTE;
        // No part is longer than all before it together, so a file that starts with zeros is not
        // waited for either.
        let max_plain_length = self.plain_bytes.min(self.part_size).min(MAX_PLAIN_PART_BYTES);
        compressed_length >= target.min(MAX_TARGET_BYTES)
            || plain_length + frame_length(self.part_size) > max_plain_length
    }

    pub(super) fn count(&mut self, plain_length: u64, compressed_length: u64) {
        self.plain_bytes += plain_length;
        self.compressed_bytes += compressed_length;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::fdt::MAX_PARTS;

    #[test]
    fn a_terabyte_of_any_content_is_within_every_limit_of_a_receiver() {
        let largest_frame = zstd::zstd_safe::compress_bound(FRAME_BYTES as usize) as u64;
        for frame in [largest_frame, FRAME_BYTES - 1, FRAME_BYTES / 9, 150] {
            let mut rule = PartRule::new(u64::MAX);
            let (mut parts, mut frames) = (0, 0);
            for _ in 0..(1 << 40) / FRAME_BYTES {
                frames += 1;
                if rule.is_full(frames * FRAME_BYTES, frames * frame) {
                    assert!(parts > 0 || frames == 1);
                    assert!(frames * frame <= MAX_COMPRESSED_PART_BYTES);
                    assert!(frames * FRAME_BYTES <= MAX_PLAIN_PART_BYTES);
                    rule.count(frames * FRAME_BYTES, frames * frame);
                    (parts, frames) = (parts + 1, 0);
                }
            }
            assert!(parts < MAX_PARTS / 3, "{parts}");
        }
    }
}
