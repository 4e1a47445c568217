//! Working out from one receiver's report how many more symbols each block must have.

use std::collections::HashMap;
use std::time::Duration;

use super::repair_queue::{PendingRepair, Priority, RepairQueue};
use super::sent_counts::{SPARE_SYMBOLS, SentCounts, margin_for};
use super::span::BlockInSession;
use crate::fec::{Oti, Scheme};
use crate::proto::sender::offer::Offer;
use crate::wire::report::{Need, SMALL_OBJECT_BYTES};
use crate::wire::{Esi, Sbn, Toi};

/// A repair covers the loss that is to be expected, and this many standard deviations more. Where more
/// can follow at once, little is needed. Where reports are slow, a second one is dear.
const PROMPT_DEVIATIONS: f64 = 0.5;
const SLOW_DEVIATIONS: f64 = 2.5;
const PROMPT: Duration = Duration::from_millis(150);
/// No more loss than this is made up for in advance. What is lost beyond it is reported again.
const MAX_LOSS: f64 = 0.5;
/// One report opens at most this many entries, which bounds the work that it causes.
const MAX_BLOCKS: usize = 4096;
/// An index saves far more than it costs, so it may be sent this often beyond what `--repair` allows.
const EXTRA_INDEX_COPIES: u64 = 8;

/// What one receiver has asked for.
pub(crate) struct RepairRequest {
    /// This tells the receiver from the others.
    pub(crate) receiver: u64,
    /// The needs are as of the packet with this number.
    pub(crate) packet_number: u64,
    pub(crate) needs: Vec<Need>,
    /// The share of packets that the receiver loses.
    pub(crate) loss: f64,
    /// Its next report is due in about this time.
    pub(crate) interval: Duration,
    /// The request holds for this long.
    pub(crate) lifetime: Duration,
}

/// Turns the needs of one request into pending repair.
pub(super) struct RequestReader<'a> {
    pub(super) now: Duration,
    pub(super) request: &'a RepairRequest,
    pub(super) offer: &'a Offer,
    /// These symbols were sent after the packet that the request is as of.
    pub(super) in_flight: HashMap<BlockInSession, u64>,
    /// No more than this can be sent while the request holds, so each need is read only that far.
    pub(super) horizon_bytes: u64,
    pub(super) counts: &'a mut SentCounts,
    pub(super) repair_queue: &'a mut RepairQueue,
    pub(super) blocks_read: usize,
}

impl RequestReader<'_> {
    pub(super) fn read(&mut self) {
        for &need in &self.request.needs {
            match need {
                Need::Objects { first, count } => self.read_objects(first, count),
                Need::Blocks { toi, first, count } => {
                    self.read_blocks(toi, first, count, self.horizon_bytes);
                }
                Need::Symbols { toi, sbn, count, fresh } => {
                    self.read_block(BlockInSession { toi, sbn }, Some(count), fresh);
                }
                // The sender passes these on, since it is not the schedule that makes indexes.
                Need::Index { .. } => {}
            }
        }
    }

    /// An object that is in no carousel is counted from when it is first asked for.
    fn oti(&mut self, toi: Toi) -> Option<Oti> {
        self.counts.oti(toi).or_else(|| {
            let oti = self.offer.oti(toi).filter(|oti| oti.blocks() > 0)?;
            self.counts.add_optional(toi, oti);
            Some(oti)
        })
    }

    fn read_objects(&mut self, first: Toi, count: u32) {
        let mut bytes_left = self.horizon_bytes;
        for toi in (first.0..).take(count as usize) {
            if bytes_left == 0 || self.blocks_read >= MAX_BLOCKS {
                return;
            }
            bytes_left = self.read_blocks(Toi(toi), Sbn(0), u32::MAX, bytes_left);
        }
    }

    /// Returns what is left of `bytes_left`.
    fn read_blocks(&mut self, toi: Toi, first: Sbn, count: u32, mut bytes_left: u64) -> u64 {
        self.blocks_read += 1;
        let blocks = self.oti(toi).map_or(0, |oti| oti.blocks());
        for sbn in first.0..first.0.saturating_add(count).min(blocks) {
            if bytes_left == 0 || self.blocks_read >= MAX_BLOCKS {
                break;
            }
            let due = self.read_block(BlockInSession { toi, sbn: Sbn(sbn) }, None, Esi(0));
            bytes_left = bytes_left.saturating_sub(due);
        }
        bytes_left
    }

    /// Enters a need for `count` symbols, or with none for the whole block. Returns the bytes pending.
    fn read_block(&mut self, block: BlockInSession, count: Option<u32>, fresh: Esi) -> u64 {
        self.blocks_read += 1;
        let Some(oti) = self.oti(block.toi) else { return 0 };
        let Ok(k) = oti.block(block.sbn.0).map(|block| block.symbols) else { return 0 };
        let Some(sent) = self.counts.sent(block) else { return 0 };
        // The receiver may have symbols from an earlier session, which must not be sent again.
        self.counts.skip_what_receiver_has(block, fresh);

        let in_flight = self.in_flight.get(&block).copied().unwrap_or(0).min(sent);
        let next_esi = self.counts.next_position(block).saturating_sub(in_flight);
        let to_send = self.symbols_to_send(&oti, k, count.unwrap_or(k).min(k), next_esi);
        let is_index = block.toi.indexed_object().is_some();
        let extra = if is_index { EXTRA_INDEX_COPIES * (u64::from(k) + margin_for(0)) } else { 0 };
        let limit = self.counts.limit(k).saturating_add(extra);
        let target = (sent - in_flight + to_send).min(limit);
        let due = target.saturating_sub(sent);
        if due == 0 {
            return 0;
        }
        let pending = PendingRepair {
            target,
            expires: self.now + self.request.lifetime,
            requester: self.request.receiver,
            k,
        };
        let is_top_up = due <= u64::from(k) / 2 && self.repair_queue.has_passed(block);
        let priority = if oti.transfer_length() <= SMALL_OBJECT_BYTES {
            Priority::Small
        } else if is_top_up || oti.blocks() == 1 || is_index {
            Priority::Urgent
        } else {
            Priority::InOrder
        };
        self.repair_queue.add(self.now, block, pending, priority);
        due * oti.symbol_size() as u64
    }

    /// How many symbols to send from `next_esi` on, so that `needed` useful ones arrive.
    fn symbols_to_send(&self, oti: &Oti, k: u32, needed: u32, next_esi: u64) -> u64 {
        if oti.scheme() == Scheme::NoCode {
            // Without a code only the very symbols that are missing help, and they could be any.
            let has_lost = next_esi + u64::from(needed) > k.into();
            return if has_lost { k.into() } else { needed.into() };
        }
        // Source symbols will do, as far as is known, and the next reports will tell what is lost.
        if next_esi + u64::from(needed) <= k.into() && !self.counts.is_repair_only() {
            return needed.into();
        }
        let needed = f64::from(needed) + SPARE_SYMBOLS as f64;
        let loss = self.request.loss.min(MAX_LOSS);
        let deviations =
            if self.request.interval <= PROMPT { PROMPT_DEVIATIONS } else { SLOW_DEVIATIONS };
        // The packets that it takes for so many to arrive have a negative binomial distribution.
        ((needed + deviations * (needed * loss).sqrt()) / (1.0 - loss)).ceil() as u64
    }
}
