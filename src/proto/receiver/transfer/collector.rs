//! Collecting the symbols of an open download, and having its blocks decoded and hashed.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::zeros;
use crate::proto::receiver::ids::AttemptId;
use crate::proto::receiver::layout::{
    BlockInFile, Decoded, IncomingSymbol, Layout, Record, Symbol,
};
use crate::proto::receiver::messages::{MatchedBlock, Request, SymbolMatch};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::progress::{
    FileProgress, Kept, ObjectProgress, Order, Overlap, Room, Unwanted,
};
use crate::wire::fdt::Part;
use crate::wire::{Esi, PartIndex};

/// A download that nothing has been added to for this long may have to make way for another.
const IDLE: Duration = Duration::from_secs(1);

/// Where a sender skips what is held already, it skips a chunk or more. So a gap of up to this many
/// symbols is still loss.
const MAX_LOSS_AMONG_SKIPS: u32 = 2;

/// A kill or a damaged symbol can spoil a compressed part. One that fails this often was sent that way.
const MAX_FAILED_EXPANSIONS: u8 = 3;

/// What one symbol has brought, which is nothing unless it was kept.
#[derive(Default)]
pub(crate) struct Added {
    pub(crate) block_has_enough: bool,
    pub(crate) order: Order,
}

pub(crate) struct Collector {
    attempt: AttemptId,
    progress: FileProgress,
    /// This counts expansions too.
    decodes_under_way: u32,
    failed_expansions: BTreeMap<PartIndex, u8>,
    /// The driver has been told to hash the file up to here.
    hashed_end: u64,
    last_added: Option<Duration>,
    /// Whether the sender may leave out symbols on purpose.
    expects_skips: bool,
}

impl Collector {
    /// Starts from what an earlier attempt left, some of which may be ready to decode.
    pub(crate) fn start(attempt: AttemptId, progress: FileProgress, out: &mut Outbox) -> Self {
        let mut collector = Self {
            attempt,
            progress,
            decodes_under_way: 0,
            failed_expansions: BTreeMap::new(),
            hashed_end: 0,
            last_added: None,
            expects_skips: false,
        };
        for block in collector.progress.open_blocks() {
            collector.try_to_complete(block, out);
        }
        for part in collector.progress.parts() {
            collector.try_to_expand(part, out);
        }
        collector
    }

    pub(crate) fn progress(&self) -> &FileProgress {
        &self.progress
    }

    pub(crate) fn expect_skips(&mut self) {
        self.expects_skips = true;
    }

    pub(crate) fn is_decoding(&self) -> bool {
        self.decodes_under_way > 0
    }

    pub(crate) fn last_added(&self) -> Option<Duration> {
        self.last_added
    }

    pub(crate) fn is_idle(&self, now: Duration) -> bool {
        self.last_added.is_none_or(|added| now >= added + IDLE)
    }

    pub(crate) fn add_object(&mut self, layout: Layout, out: &mut Outbox) -> Result<(), Overlap> {
        self.progress.add_object(layout)?;
        out.request(self.attempt, Request::Record(Record::Object(layout)));
        Ok(())
    }

    pub(crate) fn add_symbol(
        &mut self,
        now: Duration,
        symbol: Symbol,
        room: Room,
        out: &mut Outbox,
    ) -> Added {
        let Symbol { layout, sbn, block, esi, bytes } = symbol;
        let part = layout.part.index;
        let kept = match self.progress.update(part, |object| object.add(sbn, block, esi, room)) {
            Some(Ok(kept)) => kept,
            Some(Err(Unwanted::Duplicate)) => {
                out.counters.duplicates += 1;
                return Added::default();
            }
            Some(Err(Unwanted::Surplus)) | None => return Added::default(),
        };
        out.counters.symbols += 1;
        self.last_added = Some(now);
        let symbol = IncomingSymbol {
            layout,
            sbn,
            block,
            esi,
            spool_index: kept.spool_index,
            bytes,
            is_in_place: false,
        };
        out.request(self.attempt, Request::Write(symbol));
        if kept.has_enough {
            self.try_to_complete(BlockInFile { part, sbn }, out);
        }
        let order = match kept.order {
            Order::AfterGap(gap) if self.expects_skips && gap > MAX_LOSS_AMONG_SKIPS => Order::Next,
            order => order,
        };
        Added { block_has_enough: kept.has_enough, order }
    }

    /// Takes the source symbols of a block that the receiver turns out to hold. Returns the bytes of
    /// those that it still lacked, apart from zeros.
    pub(crate) fn add_matched(
        &mut self,
        now: Duration,
        matched: &MatchedBlock,
        out: &mut Outbox,
    ) -> u64 {
        let MatchedBlock { layout, sbn, block, .. } = *matched;
        let attempt = self.attempt;
        let symbols = (0..).map(Esi).zip(matched.bytes.chunks(layout.oti.symbol_size()));
        let mut has_added = false;
        let mut reused_bytes = 0;
        self.progress.update(layout.part.index, |object| {
            for ((esi, bytes), &symbol_match) in symbols.zip(&matched.symbols) {
                if symbol_match == SymbolMatch::Missing {
                    continue;
                }
                let Ok(Kept { spool_index, .. }) = object.add(sbn, block, esi, Room::All) else {
                    continue;
                };
                if !zeros::are_all(bytes) {
                    reused_bytes += bytes.len() as u64;
                }
                let bytes = matched.bytes.slice_ref(bytes);
                let is_in_place = symbol_match == SymbolMatch::InPlace && spool_index.is_none();
                let symbol =
                    IncomingSymbol { layout, sbn, block, esi, spool_index, bytes, is_in_place };
                out.request(attempt, Request::Write(symbol));
                has_added = true;
            }
            if has_added {
                object.note_match(sbn);
            }
        });
        if has_added {
            self.last_added = Some(now);
            self.try_to_complete(BlockInFile { part: layout.part.index, sbn }, out);
        }
        reused_bytes
    }

    pub(crate) fn end_decode(&mut self, block: BlockInFile, result: Decoded, out: &mut Outbox) {
        self.decodes_under_way -= 1;
        let record =
            self.progress.update(block.part, |object| object.end_decode(block.sbn, result));
        if let Some(record) = record.flatten() {
            out.request(self.attempt, Request::Record(record));
        }
        // If it failed, more symbols may have come meanwhile.
        self.try_to_complete(block, out);
    }

    fn try_to_complete(&mut self, block: BlockInFile, out: &mut Outbox) {
        let decode = self.progress.update(block.part, |object| object.try_to_complete(block.sbn));
        if let Some(decode) = decode.flatten() {
            self.decodes_under_way += 1;
            out.request(self.attempt, Request::Decode(decode));
        }
        self.try_to_expand(block.part, out);
    }

    fn try_to_expand(&mut self, part: PartIndex, out: &mut Outbox) {
        if let Some(layout) = self.progress.update(part, ObjectProgress::start_expansion).flatten()
        {
            self.decodes_under_way += 1;
            out.request(self.attempt, Request::Expand(layout));
        }
    }

    pub(crate) fn end_expansion(&mut self, part: Part, out: &mut Outbox) {
        self.decodes_under_way -= 1;
        if let Some(Ok(())) = self.progress.update(part.index, ObjectProgress::mark_expanded) {
            out.request(self.attempt, Request::Record(Record::Expanded(part)));
        }
    }

    /// Has a part collected again that could not be expanded. Returns whether that is still worth trying.
    pub(crate) fn fail_expansion(&mut self, part: PartIndex, out: &mut Outbox) -> bool {
        self.decodes_under_way -= 1;
        self.progress.update(part, ObjectProgress::reset);
        out.request(self.attempt, Request::Record(Record::PartReset(part)));
        let failures = self.failed_expansions.entry(part).or_default();
        *failures += 1;
        *failures < MAX_FAILED_EXPANSIONS
    }

    /// Whether the first `size` bytes are final, and nothing is being written any more.
    pub(crate) fn has_finished(&mut self, size: u64) -> bool {
        self.progress.final_end() >= size && !self.is_decoding()
    }

    /// Has the driver hash the bytes that have become final.
    pub(crate) fn hash_final_bytes(&mut self, out: &mut Outbox) {
        let end = self.progress.final_end();
        if end > self.hashed_end {
            self.hashed_end = end;
            out.request(self.attempt, Request::Hash { end });
        }
    }
}
