//! The messages from the catalog to the producer, and those that wake the catalog.

use std::ops::Range;
use std::sync::Arc;

use crate::base::digest::{Digest, Md5};
use crate::send::source::Source;
use crate::wire::Attributes;
use crate::wire::fdt::{FileInfo, Part};

/// Names an item. No two items of a session have the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(in crate::send) struct ItemId(pub(super) u64);

impl ItemId {
    /// Stands in for the item of a path that needs no sending, as a directory with `--compat`.
    pub(super) const NONE: Self = Self(u64::MAX);
}

/// A file or a bundle on offer.
pub(in crate::send) struct Item {
    pub(in crate::send) id: ItemId,
    /// The number of the scan that found it, which items that came together share.
    pub(in crate::send) cohort: u64,
    pub(in crate::send) source: Arc<Source>,
    pub(in crate::send) file: FileInfo,
    /// These are added to any that the item has already.
    pub(in crate::send) parts: Vec<ItemObject>,
    /// How many files, links and directories it carries.
    pub(in crate::send) entries: u64,
    pub(in crate::send) difference: Option<Difference>,
}

/// With `--since`, what a holder of the old version needs of an item.
pub(in crate::send) struct Difference {
    pub(in crate::send) index: StoredIndex,
    /// These ranges of the item's bytes are in order.
    pub(in crate::send) lacking: Vec<Range<u64>>,
    /// So many other bytes, apart from zeros, are taken from the old version.
    pub(in crate::send) assumed_bytes: u64,
}

impl Difference {
    /// What is lacking of the object that has these of the item's bytes, in the object's own offsets.
    pub(in crate::send) fn lacking_within(&self, object: Range<u64>) -> Vec<Range<u64>> {
        let first = self.lacking.partition_point(|range| range.end <= object.start);
        let overlapping = self.lacking[first..].iter().take_while(|range| range.start < object.end);
        let within = |offset: u64| offset.clamp(object.start, object.end) - object.start;
        overlapping.map(|range| within(range.start)..within(range.end)).collect()
    }
}

pub(in crate::send) struct StoredIndex {
    pub(in crate::send) source: Arc<Source>,
    pub(in crate::send) length: u64,
    pub(in crate::send) sha256: Digest,
}

pub(in crate::send) enum IndexOutcome {
    Made(StoredIndex),
    /// The file could not be read, and another request may fare better.
    NotNow,
    Impossible,
}

/// One object of an item.
pub(in crate::send) struct ItemObject {
    /// An object that carries all of its item is no part.
    pub(in crate::send) part: Option<Part>,
    pub(in crate::send) length: u64,
    /// Only `--compat` has this computed.
    pub(in crate::send) md5: Option<Md5>,
}

/// What a pass over all of a file's bytes has found.
#[derive(Clone, Copy)]
pub(in crate::send) struct Hashed {
    pub(in crate::send) sha256: Digest,
    /// About so many of them are in long runs of zeros.
    pub(in crate::send) zero_bytes: u64,
}

/// What the catalog tells the producer.
pub(in crate::send) enum Change {
    /// Adds an item to the offer, or more parts to an item.
    Offer(Box<Item>),
    /// An item that was offered without its digest has been hashed.
    Digest {
        item: ItemId,
        size: u64,
        hashed: Hashed,
    },
    /// The item's file has so many zeros that its index will pay for itself.
    HasZeros(ItemId),
    /// This answers a request to the indexer.
    Index {
        item: ItemId,
        outcome: IndexOutcome,
    },
    /// The item's file has the same bytes, and perhaps another mode or time.
    Attributes {
        item: ItemId,
        attributes: Attributes,
    },
    /// A stream has ended, with this length and digest.
    StreamEnd {
        size: u64,
        sha256: Digest,
    },
    Withdraw(ItemId),
    /// Says how many files are left out. It comes before the `Whole` that it belongs to.
    Omitted(u64),
    /// Says whether there is nothing more to add for now.
    Whole(bool),
    /// There is nothing to send, and never will be.
    Abandon,
    /// This only wakes the session, which has other input waiting.
    None,
}

/// What wakes the catalog between scans.
pub(in crate::send) enum Wakeup {
    /// Something has changed on disk, or a source has been spoiled.
    Rescan,
    /// So many more bytes of a stream may be offered.
    Room(u64),
    Stop,
}
