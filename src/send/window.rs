//! The segments of a stream that are on offer, and when each makes way for another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::catalog::{Item, ItemId, StreamLimits};
use super::options::Options;
use super::source::Source;
use crate::wire::fdt::MAX_SEGMENT_BYTES;

/// The window has at most this many bytes, which lasts a gigabit link for a third of a second, and
/// at most half of `--memory`.
const MAX_BYTES: u64 = 44 << 20;
/// With reports, a segment has at most a usual source block's bytes, and one part in so many of the
/// window's. With none it is as long as can be, so as to outlast an outage.
const MAX_STEERED_SEGMENT_BYTES: u64 = 4_000_000;
const MIN_STEERED_SEGMENTS: u64 = 4;
const MIN_ONE_WAY_SEGMENTS: u64 = 2;
/// With no reports, a segment stays on offer for this long after the next has been sent. Its
/// description is repeated meanwhile, and receivers finish decoding it.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Window {
    segments: VecDeque<SegmentOnOffer>,
    limits: StreamLimits,
    /// The room that the reader has yet to be told of.
    new_room: u64,
}

struct SegmentOnOffer {
    item: ItemId,
    source: Arc<Source>,
    offset: u64,
    length: u64,
    /// When its last symbol was made, where each segment is sent only once.
    sent: Option<Duration>,
}

pub(super) fn limits(options: &Options) -> StreamLimits {
    let window_bytes = MAX_BYTES.min(options.memory.0 / 2);
    let is_one_way = options.expect.is_none();
    let max_segment_bytes = if is_one_way {
        MAX_SEGMENT_BYTES.min(window_bytes / MIN_ONE_WAY_SEGMENTS)
    } else {
        MAX_STEERED_SEGMENT_BYTES.min(window_bytes / MIN_STEERED_SEGMENTS)
    };
    StreamLimits { window_bytes, max_segment_bytes, is_one_way }
}

impl Window {
    pub(super) fn new(options: &Options) -> Self {
        let limits = limits(options);
        Self { segments: VecDeque::new(), limits, new_room: limits.window_bytes }
    }

    pub(super) fn add(&mut self, item: &Item) {
        for object in &item.parts {
            let offset = object.part.unwrap_or_default().offset;
            let source = item.source.clone();
            self.segments.push_back(SegmentOnOffer {
                item: item.id,
                source,
                offset,
                length: object.length,
                sent: None,
            });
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

    pub(super) fn take_new_room(&mut self) -> u64 {
        std::mem::take(&mut self.new_room)
    }

    /// Frees the segments that `is_sent`, and returns those that have then lingered long enough.
    pub(super) fn expire_sent(
        &mut self,
        now: Duration,
        is_sent: impl Fn(ItemId) -> bool,
    ) -> Vec<ItemId> {
        let unsent = self.segments.iter_mut().filter(|segment| segment.sent.is_none());
        for segment in unsent.take_while(|segment| is_sent(segment.item)) {
            segment.sent = Some(now);
            segment.source.free_memory();
            self.new_room += self.limits.room_for(segment.length);
        }
        self.expire_before(|next| next.sent.is_some_and(|sent| now >= sent + LINGER))
    }

    /// Returns the segments that no receiver needs any more, since all have come to `position`.
    pub(super) fn expire_passed(&mut self, position: u64) -> Vec<ItemId> {
        self.expire_before(|next| next.offset + next.length <= position)
    }

    /// A segment goes only when receivers are done with the next too, and so know of that. One that
    /// knew of nothing on offer would take the stream to be withdrawn.
    fn expire_before(&mut self, is_done: impl Fn(&SegmentOnOffer) -> bool) -> Vec<ItemId> {
        let mut expired = Vec::new();
        while self.segments.get(1).is_some_and(|next| next.length > 0 && is_done(next))
            && let Some(segment) = self.segments.pop_front()
        {
            if segment.sent.is_none() {
                self.new_room += self.limits.room_for(segment.length);
            }
            expired.push(segment.item);
        }
        expired
    }
}
