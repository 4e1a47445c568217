//! The stream buffer: the segments that are on offer, and when each makes way for another.

use std::collections::VecDeque;
use std::time::Duration;

use crate::proto::sender::change::{Item, ItemId, ItemObject};
use crate::proto::sender::stream_limits::StreamLimits;

/// With no reports, a segment stays on offer for this long after the next has been sent. Its
/// description is repeated meanwhile, and receivers finish decoding it.
const TIME_ON_OFFER: Duration = Duration::from_secs(2);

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
