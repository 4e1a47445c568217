//! The stream buffer: the segments that are on offer, and when each makes way for another.

use std::collections::VecDeque;
use std::time::Duration;

use crate::proto::sender::change::{Item, ItemId, ItemObject};
use crate::wire::fdt::MAX_SEGMENT_BYTES;

/// The buffer has at most this many bytes, which lasts a gigabit link for a third of a second, and
/// at most half of the sender's memory.
const MAX_BYTES: u64 = 44 << 20;
/// With reports, a segment has at most a usual source block's bytes, and one part in so many of the
/// buffer's. With none it is as long as can be, so as to outlast an outage.
const MAX_ACKED_SEGMENT_BYTES: u64 = 4_000_000;
const MIN_ACKED_SEGMENTS: u64 = 4;
const MIN_ONE_WAY_SEGMENTS: u64 = 2;
/// With no reports, a segment stays on offer for this long after the next has been sent. Its
/// description is repeated meanwhile, and receivers finish decoding it.
const TIME_ON_OFFER: Duration = Duration::from_secs(2);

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

pub(super) struct StreamBuffer {
    segments: VecDeque<OfferedSegment>,
    limits: StreamLimits,
    /// The credit that the source has yet to be told of.
    new_credit: u64,
}

struct OfferedSegment {
    item: ItemId,
    offset: u64,
    length: u64,
    /// When its last symbol was made, where each segment is sent only once.
    sent: Option<Duration>,
}

impl StreamBuffer {
    pub(super) fn new(limits: StreamLimits) -> Self {
        Self { segments: VecDeque::new(), limits, new_credit: limits.buffer_bytes }
    }

    pub(super) fn add(&mut self, item: &Item) {
        for &ItemObject { part, oti, .. } in &item.parts {
            let length = part.unwrap_or_default().length(oti.transfer_length());
            let offset = part.unwrap_or_default().offset;
            self.segments.push_back(OfferedSegment { item: item.id, offset, length, sent: None });
        }
    }

    pub(super) fn items(&self) -> impl Iterator<Item = ItemId> {
        self.segments.iter().map(|segment| segment.item)
    }

    /// The offset of the first byte that is still on offer.
    pub(super) fn start(&self) -> u64 {
        self.segments.front().map_or(0, |segment| segment.offset)
    }

    /// How many bytes of the stream have been offered so far.
    pub(super) fn end(&self) -> u64 {
        self.segments.back().map_or(0, |segment| segment.offset + segment.length)
    }

    pub(super) fn take_credit(&mut self) -> u64 {
        std::mem::take(&mut self.new_credit)
    }

    /// Returns the segments that have come to be sent since the last call.
    pub(super) fn mark_sent(
        &mut self,
        now: Duration,
        is_sent: impl Fn(ItemId) -> bool,
    ) -> Vec<ItemId> {
        let mut items = Vec::new();
        let unsent = self.segments.iter_mut().filter(|segment| segment.sent.is_none());
        for segment in unsent.take_while(|segment| is_sent(segment.item)) {
            segment.sent = Some(now);
            self.new_credit += self.limits.credit_for(segment.length);
            items.push(segment.item);
        }
        items
    }

    /// Returns the segments that are sent, and have stayed on offer for long enough.
    pub(super) fn expire_sent(&mut self, now: Duration) -> Vec<ItemId> {
        self.expire_before(|next| next.sent.is_some_and(|sent| now >= sent + TIME_ON_OFFER))
    }

    /// Returns the segments that no receiver needs any more, since all have come to `position`.
    pub(super) fn expire_passed(&mut self, position: u64) -> Vec<ItemId> {
        self.expire_before(|next| next.offset + next.length <= position)
    }

    /// A segment goes only when receivers are done with the next too, and so know of that. One that
    /// knew of nothing on offer would take the stream to be withdrawn.
    fn expire_before(&mut self, is_done: impl Fn(&OfferedSegment) -> bool) -> Vec<ItemId> {
        let mut expired = Vec::new();
        while self.segments.get(1).is_some_and(|next| next.length > 0 && is_done(next))
            && let Some(segment) = self.segments.pop_front()
        {
            if segment.sent.is_none() {
                self.new_credit += self.limits.credit_for(segment.length);
            }
            expired.push(segment.item);
        }
        expired
    }
}
