//! Outgoing packets, laid out for segmentation offload.

use std::ops::Range;

/// What one `sendmsg` takes with `UDP_SEGMENT`.
const MAX_BURST_BYTES: usize = 65_000;
const MAX_BURST_PACKETS: usize = 64;

/// Packets end to end.
pub(crate) struct Batch {
    bytes: Vec<u8>,
    /// Where each packet ends.
    ends: Vec<usize>,
}

/// Packets that leave together. All have one length but the last, which may be shorter.
#[derive(Clone, Copy)]
pub(crate) struct Burst<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) datagram_length: usize,
}

impl Batch {
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ends: Vec::new() }
    }

    /// Adds the packet that `write` appends.
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.ends.push(self.bytes.len());
    }

    /// A batch may be kept for a while, so one that is far from full gives its spare memory back.
    pub(crate) fn shrink_if_sparse(&mut self) {
        if self.bytes.len() < self.bytes.capacity() / 4 {
            self.bytes.shrink_to_fit();
        }
    }

    pub(crate) fn byte_count(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn packet_count(&self) -> usize {
        self.ends.len()
    }

    /// The memory that it holds.
    pub(super) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Where the packet with this index starts, or for the index after the last where that ends.
    pub(super) fn start_of(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous])
    }

    /// Returns the first of these packets, and as many more as can leave with it within `max_bytes`.
    pub(crate) fn burst(&self, packets: Range<usize>, max_bytes: usize) -> Burst<'_> {
        let start = self.start_of(packets.start);
        let mut end = self.ends[packets.start];
        let datagram_length = end - start;
        for &next_end in self.ends[packets].iter().take(MAX_BURST_PACKETS).skip(1) {
            let length = next_end - end;
            if length > datagram_length || next_end - start > max_bytes.min(MAX_BURST_BYTES) {
                break;
            }
            end = next_end;
            if length < datagram_length {
                break;
            }
        }
        Burst { bytes: &self.bytes[start..end], datagram_length }
    }
}

impl<'a> Burst<'a> {
    pub(crate) fn packets(self) -> std::slice::Chunks<'a, u8> {
        self.bytes.chunks(self.datagram_length)
    }

    /// Its bytes on the link, with `overhead` for each packet.
    pub(crate) fn link_bytes(self, overhead: usize) -> u64 {
        (self.bytes.len() + self.packets().len() * overhead) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_ends_at_a_short_packet_a_longer_one_or_its_limit() {
        let mut batch = Batch::with_capacity(0);
        for length in [10, 10, 4, 4, 10, 10, 10, 10, 40] {
            batch.push(|bytes| bytes.extend(vec![0; length]));
        }
        let lengths =
            |first| batch.burst(first..9, 30).packets().map(<[u8]>::len).collect::<Vec<_>>();
        assert_eq!(
            [0, 3, 4, 7, 8].map(lengths),
            [&[10, 10, 4][..], &[4], &[10, 10, 10], &[10], &[40]]
        );
    }
}
