//! The two ways in which an open download gets its bytes: from packets, and from what is held.

use std::time::Duration;

use super::collector::Collector;
use crate::fec::PayloadId;
use crate::proto::receiver::delta::{Match, Tally};
use crate::proto::receiver::ids::AttemptId;
use crate::proto::receiver::layout::Symbol;
use crate::proto::receiver::messages::{FileVersion, MatchResult, Request};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::progress::{FileProgress, Order, Room};
use crate::wire::fdt::{FileInfo, IndexInfo};

pub(crate) struct Intake {
    attempt: AttemptId,
    collector: Collector,
    /// There is none if matching has failed too often.
    matching: Option<Match>,
}

impl Intake {
    pub(crate) fn start(
        attempt: AttemptId,
        progress: FileProgress,
        matching: Option<Match>,
        out: &mut Outbox,
    ) -> Self {
        Self { attempt, collector: Collector::start(attempt, progress, out), matching }
    }

    pub(crate) fn collector(&self) -> &Collector {
        &self.collector
    }

    pub(crate) fn collector_mut(&mut self) -> &mut Collector {
        &mut self.collector
    }

    pub(crate) fn matching(&self) -> Option<&Match> {
        self.matching.as_ref()
    }

    /// Whether the matching or a decode is under way.
    pub(crate) fn is_busy(&self) -> bool {
        self.collector.is_decoding() || self.matching().is_some_and(Match::is_busy)
    }

    /// Gives the symbol back, unless it must wait for the matching. Only a sender with `--since` sends
    /// repair that far ahead, and it may not send more.
    pub(crate) fn put_off(
        &mut self,
        symbol: Symbol,
        file: &FileInfo,
        free_memory: usize,
    ) -> Option<Symbol> {
        match &mut self.matching {
            Some(matching) if file.assumed_bytes.is_some() => matching.put_off(symbol, free_memory),
            _ => Some(symbol),
        }
    }

    pub(crate) fn add_index_packet(
        &mut self,
        info: IndexInfo,
        id: PayloadId,
        payload: &[u8],
        free_memory: usize,
    ) {
        self.collector.expect_skips();
        if let Some(matching) = &mut self.matching {
            matching.add_index_packet(info, id, payload, free_memory);
        }
    }

    /// Has the block that the matching has come to looked for, if there is room for what may be found.
    pub(crate) fn request_match(&mut self, file: &FileVersion, room: Room, out: &mut Outbox) {
        // The matching may open blocks when packets no longer can. Those then have their needs reported,
        // and free their memory again.
        let has_room = matches!(room, Room::All | Room::OpenBlocks);
        if let Some(matching) = &mut self.matching
            && has_room
            && let Some(request) = matching.request_next(self.collector.progress(), file)
        {
            out.request(self.attempt, Request::Match(request));
        }
    }

    /// Takes what the driver has found. Returns the tally if that ends the matching.
    pub(crate) fn handle_match_result(
        &mut self,
        now: Duration,
        match_result: MatchResult,
        file: &FileInfo,
        out: &mut Outbox,
    ) -> Option<Tally> {
        let matching = self.matching.as_mut()?;
        match match_result {
            MatchResult::Searching { has_many_hits } => {
                matching.note_search(has_many_hits);
                None
            }
            MatchResult::Block { block, has_many_hits } => {
                let reused_bytes = self.collector.add_matched(now, &block, out);
                matching.note_block(block.found_bytes, reused_bytes, has_many_hits);
                self.advance_matching(now, file, out)
            }
            MatchResult::Members(_) | MatchResult::UnusableIndex | MatchResult::OtherVersion => {
                matching.stop();
                out.request(self.attempt, Request::EndMatching);
                self.add_due_symbols(now, out);
                Some(Tally::default())
            }
        }
    }

    /// Takes the matching to the next block that needs it. Returns the tally if there is none.
    pub(crate) fn advance_matching(
        &mut self,
        now: Duration,
        file: &FileInfo,
        out: &mut Outbox,
    ) -> Option<Tally> {
        let matching = self.matching.as_mut()?;
        let tally = matching.skip_settled_blocks(self.collector.progress(), file.size.unwrap_or(0));
        if tally.is_some() {
            out.request(self.attempt, Request::EndMatching);
        }
        self.add_due_symbols(now, out);
        tally
    }

    /// Adds the symbols that were put off for the blocks that the matching has left behind.
    fn add_due_symbols(&mut self, now: Duration, out: &mut Outbox) {
        let Some(matching) = &mut self.matching else { return };
        for symbol in matching.take_due_symbols() {
            // They are from a sender with `--since`, which skips no repair symbols.
            let added = self.collector.add_symbol(now, symbol, Room::All, out);
            if let Order::AfterGap(skipped) = added.order {
                out.counters.lost += u64::from(skipped);
            }
        }
    }
}
