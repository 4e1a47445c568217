//! The two ways in which an open download gets its bytes: from packets, and from what is held.

use std::time::Duration;

use super::block_progress::Order;
use super::collector::{Collector, Symbol};
use super::file_progress::FileProgress;
use super::ids::AttemptId;
use super::messages::{FileVersion, Request};
use super::object_progress::Room;
use super::outbox::Outbox;
use super::reuse::{Reuse, Tally};
use crate::fec::PayloadId;
use crate::store::download::Finding;
use crate::wire::fdt::{FileInfo, IndexInfo};

pub(super) struct Intake {
    attempt: AttemptId,
    collector: Collector,
    /// There is none if reuse has failed too often.
    reuse: Option<Reuse>,
}

impl Intake {
    pub(super) fn start(
        attempt: AttemptId,
        progress: FileProgress,
        reuse: Option<Reuse>,
        out: &mut Outbox,
    ) -> Self {
        Self { attempt, collector: Collector::start(attempt, progress, out), reuse }
    }

    pub(super) fn collector(&self) -> &Collector {
        &self.collector
    }

    pub(super) fn collector_mut(&mut self) -> &mut Collector {
        &mut self.collector
    }

    pub(super) fn reuse(&self) -> Option<&Reuse> {
        self.reuse.as_ref()
    }

    /// Whether a scan or a decode is under way.
    pub(super) fn is_busy(&self) -> bool {
        self.collector.is_decoding() || self.reuse().is_some_and(Reuse::is_busy)
    }

    /// Gives the symbol back, unless it must wait for the scan. Only a sender with `--since` sends
    /// repair that far ahead, and it may not send more.
    pub(super) fn put_off(
        &mut self,
        symbol: Symbol,
        file: &FileInfo,
        free_memory: usize,
    ) -> Option<Symbol> {
        match &mut self.reuse {
            Some(reuse) if file.assumed_bytes.is_some() => reuse.put_off(symbol, free_memory),
            _ => Some(symbol),
        }
    }

    pub(super) fn add_index_packet(
        &mut self,
        info: IndexInfo,
        id: PayloadId,
        payload: &[u8],
        free_memory: usize,
    ) {
        self.collector.expect_skips();
        if let Some(reuse) = &mut self.reuse {
            reuse.add_index_packet(info, id, payload, free_memory);
        }
    }

    /// Has the block that the scan has come to looked for, if there is room for what may be found.
    pub(super) fn request_scan(&mut self, file: &FileVersion, room: Room, out: &mut Outbox) {
        // The scan may open blocks when packets no longer can. Those then have their needs reported,
        // and free their memory again.
        let has_room = matches!(room, Room::All | Room::OpenBlocks);
        if let Some(reuse) = &mut self.reuse
            && has_room
            && let Some(request) = reuse.request_next(self.collector.progress(), file)
        {
            out.request(self.attempt, Request::Reuse(request));
        }
    }

    /// Takes what the driver has found. Returns the tally if that ends the scan.
    pub(super) fn handle_finding(
        &mut self,
        now: Duration,
        finding: Finding,
        file: &FileInfo,
        out: &mut Outbox,
    ) -> Option<Tally> {
        let reuse = self.reuse.as_mut()?;
        match finding {
            Finding::Searching { is_fruitful } => {
                reuse.note_search(is_fruitful);
                None
            }
            Finding::Block { block, is_fruitful } => {
                let reused_bytes = self.collector.add_reused(now, &block, out);
                reuse.note_block(block.found_bytes, reused_bytes, is_fruitful);
                self.move_scan_on(now, file, out)
            }
            Finding::Members { .. } | Finding::UnusableIndex | Finding::OtherVersion => {
                reuse.stop();
                out.request(self.attempt, Request::EndReuse);
                self.add_due_symbols(now, out);
                Some(Tally::default())
            }
        }
    }

    /// Takes the scan to the next block that needs it. Returns the tally if there is none.
    pub(super) fn move_scan_on(
        &mut self,
        now: Duration,
        file: &FileInfo,
        out: &mut Outbox,
    ) -> Option<Tally> {
        let reuse = self.reuse.as_mut()?;
        let tally = reuse.skip_settled_blocks(self.collector.progress(), file.size.unwrap_or(0));
        if tally.is_some() {
            out.request(self.attempt, Request::EndReuse);
        }
        self.add_due_symbols(now, out);
        tally
    }

    /// Adds the symbols that were put off for the blocks that the scan has left behind.
    fn add_due_symbols(&mut self, now: Duration, out: &mut Outbox) {
        let Some(reuse) = &mut self.reuse else { return };
        for symbol in reuse.take_due_symbols() {
            // They are from a sender with `--since`, which skips no repair symbols.
            let added = self.collector.add_symbol(now, symbol, Room::All, out);
            if let Order::AfterGap(skipped) = added.order {
                out.counters.lost += u64::from(skipped);
            }
        }
    }
}
