//! The segments of a stream that are on offer, and when each makes way for another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::catalog::{Item, ItemId, room_for_segment};
use super::options::Options;
use super::source::Source;

/// The window has at most this many bytes, which lasts a gigabit link for a third of a second, and
/// at most half of `--memory`.
const MAX_BYTES: u64 = 44 << 20;
/// A segment has at most one source block's bytes, and one part in so many of the window's.
const MAX_SEGMENT_BYTES: u64 = 4_000_000;
const MIN_SEGMENTS: u64 = 4;
/// With no reports, a segment stays on offer for this long after the next has been sent. Its
/// description is repeated meanwhile, and receivers finish decoding it.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Window {
    segments: VecDeque<SegmentOnOffer>,
    max_segment_bytes: u64,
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

fn window_bytes(options: &Options) -> u64 {
    MAX_BYTES.min(options.memory.0 / 2)
}

pub(super) fn max_segment_bytes(options: &Options) -> u64 {
    MAX_SEGMENT_BYTES.min(window_bytes(options) / MIN_SEGMENTS)
}

impl Window {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            segments: VecDeque::new(),
            max_segment_bytes: max_segment_bytes(options),
            new_room: window_bytes(options),
        }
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
            self.new_room += room_for_segment(segment.length, self.max_segment_bytes);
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
                self.new_room += room_for_segment(segment.length, self.max_segment_bytes);
            }
            expired.push(segment.item);
        }
        expired
    }
}
