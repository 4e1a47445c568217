//! Outgoing packets, laid out for segmentation offload.

use std::ops::Range;

/// What one `sendmsg` takes with `UDP_SEGMENT`.
const MAX_BURST_BYTES: usize = 65_000;
const MAX_BURST_PACKETS: usize = 64;

/// Packets end to end, grouped into bursts.
pub(crate) struct Batch {
    bytes: Vec<u8>,
    bursts: Vec<Extent>,
    burst_limit: usize,
}

/// Where one burst lies in its batch.
struct Extent {
    range: Range<usize>,
    /// The length of each packet but the last.
    datagram_length: usize,
}

impl Extent {
    fn can_take(&self, packet_length: usize, burst_limit: usize) -> bool {
        let limit = burst_limit.min(self.datagram_length * MAX_BURST_PACKETS);
        let has_no_short_packet = self.range.len().is_multiple_of(self.datagram_length);
        packet_length <= self.datagram_length
            && has_no_short_packet
            && self.range.len() + packet_length <= limit
    }
}

/// Packets that leave together. All have one length but the last, which may be shorter.
#[derive(Clone, Copy)]
pub(crate) struct Burst<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) datagram_length: usize,
}

impl Batch {
    /// A burst will hold one packet, and more while they fit in `burst_limit` bytes.
    pub(crate) fn new(capacity: usize, burst_limit: usize) -> Self {
        let burst_limit = burst_limit.min(MAX_BURST_BYTES);
        Self { bytes: Vec::with_capacity(capacity), bursts: Vec::new(), burst_limit }
    }

    /// Adds the packet that `write` appends.
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        let end = self.bytes.len();
        let length = end - start;
        match self.bursts.last_mut() {
            Some(last) if last.can_take(length, self.burst_limit) => last.range.end = end,
            _ => self.bursts.push(Extent { range: start..end, datagram_length: length }),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The memory that it holds.
    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub(crate) fn burst(&self, index: usize) -> Option<Burst<'_>> {
        let Extent { range, datagram_length } = self.bursts.get(index)?;
        Some(Burst { bytes: &self.bytes[range.clone()], datagram_length: *datagram_length })
    }

    pub(crate) fn bursts(&self) -> impl Iterator<Item = Burst<'_>> {
        (0..self.bursts.len()).filter_map(|index| self.burst(index))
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
        let mut batch = Batch::new(0, 30);
        for length in [10, 10, 4, 4, 10, 10, 10, 10, 40] {
            batch.push(|bytes| bytes.extend(vec![0; length]));
        }
        let lengths: Vec<Vec<usize>> =
            batch.bursts().map(|b| b.packets().map(<[u8]>::len).collect()).collect();
        assert_eq!(lengths, [&[10, 10, 4][..], &[4], &[10, 10, 10], &[10], &[40]]);
    }
}
