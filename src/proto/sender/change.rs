//! What the source of the files tells a sender, and what the sender asks of it.

use std::ops::Range;
use std::sync::Arc;

use crate::base::digest::{Digest, Md5, Tag};
use crate::fec::Oti;
use crate::wire::fdt::{FileInfo, Part};
use crate::wire::{Attributes, Name, record};

/// The bytes of an item. The protocol only hands this on, and its driver does the reading.
pub(crate) trait Content: Send + Sync {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Unreadable>;

    /// Has all later reads fail, for a reason that only the reader could see.
    fn give_up(&self, reason: String);
}

/// The bytes cannot be read. Their source knows why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unreadable {
    ForNow,
    ForGood,
}

/// Names an item. No two items of a session have the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ItemId(pub(crate) u64);

impl ItemId {
    /// Stands in for the item of a path that needs no sending, as a directory with `--compat`.
    pub(crate) const NONE: Self = Self(u64::MAX);
}

/// A file or a bundle on offer.
pub(crate) struct Item {
    pub(crate) id: ItemId,
    /// The number of the scan that found it, which items that came together share.
    pub(crate) cohort: u64,
    pub(crate) content: Arc<dyn Content>,
    pub(crate) file: FileInfo,
    /// These are added to any that the item has already.
    pub(crate) parts: Vec<ItemObject>,
    /// How many files, links and directories it carries.
    pub(crate) entries: u64,
    pub(crate) delta: Option<Delta>,
}

/// The files of a manifest that a report can ask for by themselves.
pub(crate) trait Members: Send + Sync {
    /// How many entries the manifest has.
    fn count(&self) -> u32;

    /// Returns the bytes and the size of the entry with this number, if that is such a file.
    fn open(&self, number: u32) -> Option<(Arc<dyn Content>, u64)>;
}

/// With `--since`, what a holder of the basis needs of an item.
pub(crate) struct Delta {
    pub(crate) index: StoredIndex,
    /// These ranges of the item's bytes are in order.
    pub(crate) missing: Vec<Range<u64>>,
    /// So many other bytes, apart from zeros, are taken from the basis.
    pub(crate) assumed_bytes: u64,
}

impl Delta {
    /// What is lacking of the object that has these of the item's bytes, in the object's own offsets.
    pub(crate) fn missing_within(&self, object: Range<u64>) -> Vec<Range<u64>> {
        let first = self.missing.partition_point(|range| range.end <= object.start);
        let overlapping = self.missing[first..].iter().take_while(|range| range.start < object.end);
        let within = |offset: u64| offset.clamp(object.start, object.end) - object.start;
        overlapping.map(|range| within(range.start)..within(range.end)).collect()
    }
}

pub(crate) struct StoredIndex {
    pub(crate) content: Arc<dyn Content>,
    pub(crate) length: u64,
    pub(crate) sha256: Digest,
}

pub(crate) enum IndexOutcome {
    Made(StoredIndex),
    /// The file could not be read, and another request may fare better.
    NotNow,
    Impossible,
}

/// One object of an item.
pub(crate) struct ItemObject {
    /// An object that carries all of its item is no part.
    pub(crate) part: Option<Part>,
    pub(crate) oti: Oti,
    /// Only `--compat` has this computed.
    pub(crate) md5: Option<Md5>,
}

/// What a pass over all of a file's bytes has found.
#[derive(Clone, Copy)]
pub(crate) struct Hashed {
    pub(crate) sha256: Digest,
    /// About so many of them are in long runs of zeros.
    pub(crate) zero_bytes: u64,
}

/// How a hot folder's record stands.
pub(crate) struct RecordUpdate {
    pub(crate) id: Tag,
    pub(crate) last: u64,
    /// All numbers up to this one have ended.
    pub(crate) ended: u64,
    /// These have ended since the last update. The first update of a record has its recent entries.
    pub(crate) entries: Vec<record::Entry>,
}

/// What the source tells the sender.
pub(crate) enum Change {
    /// Adds an item to the offer, or more parts to an item.
    Offer(Box<Item>),
    /// Adds a part to an item that was offered with none, unless that has been withdrawn. Its digest follows its last part.
    Part {
        item: ItemId,
        content: Arc<dyn Content>,
        object: ItemObject,
    },
    /// Adds the manifest to the offer. Any earlier one has been withdrawn.
    Manifest(Box<Item>, Box<dyn Members>),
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
    /// An item that could not be read can be read again.
    Readable(ItemId),
    Withdraw(ItemId),
    Record(RecordUpdate),
    /// Says how many files are left out. It comes before the `Whole` that it belongs to.
    Omitted(u64),
    /// Says whether there is nothing more to add for now.
    Whole(bool),
    /// Says whether all that is still to be added are parts of the one file that is on offer.
    OneFile(bool),
    /// There is nothing to send, and never will be.
    Abandon,
}

/// What the sender asks of the source.
pub(crate) enum SourceRequest {
    /// Something could not be read, and the source is to find out what has happened to it.
    Rescan,
    /// The answer is a [`Change::Index`].
    MakeIndex(IndexTask),
    /// So many more bytes of a stream may be offered.
    Credit(u64),
    /// The item is sent, so its files are recorded as that, and may be removed.
    NoteSent(ItemId),
}

#[derive(Clone)]
pub(crate) struct IndexTask {
    pub(crate) item: ItemId,
    pub(crate) name: Name,
    pub(crate) content: Arc<dyn Content>,
    pub(crate) size: u64,
}
