//! How many symbols of each block have been sent, and so which come next.

use std::collections::HashMap;

use super::span::{BlockInSession, Span};
use crate::base::units::Percent;
use crate::fec::{Block, Oti, Scheme};
use crate::proto::sender::profile::LINK_HEADERS;
use crate::proto::sender::settings::Settings;
use crate::wire::packet::DATA_HEADER;
use crate::wire::{Esi, Toi};

/// RFC 5053's repair symbols repeat from this ESI on.
const RAPTOR_PERIOD: u32 = 65_521;

/// A margin is so many times the standard deviation of the loss, and these few symbols. With it, a
/// single symbol is lost once in a hundred million times at 20% loss.
const MARGIN_DEVIATIONS: u64 = 4;
const MARGIN_SYMBOLS: u64 = 6;

/// From K repair symbols alone, one block in a hundred cannot be decoded. With these, one in a million.
pub(crate) const SPARE_SYMBOLS: u64 = 2;

/// How many symbols `--repair` gives a block.
#[derive(Clone, Copy)]
pub(crate) struct SymbolLimit {
    pub(crate) repair: Option<Percent>,
    pub(crate) is_repair_only: bool,
}

impl SymbolLimit {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            repair: settings.policy.repair.limit(),
            is_repair_only: settings.policy.coding.is_repair_only,
        }
    }

    /// A share of a small block is too few symbols to outlast bad luck, so every block gets a margin as well.
    pub(crate) fn of(self, k: u32) -> u64 {
        let Some(repair) = self.repair.map(|repair| repair.of(k)) else { return u64::MAX };
        let margin = if repair > 0 { margin_for(repair) } else { 0 };
        let spare = if self.is_repair_only { SPARE_SYMBOLS } else { 0 };
        u64::from(k) + repair + margin + spare
    }
}

pub(super) struct SentCounts {
    objects: HashMap<Toi, ObjectCounts>,
    limit: SymbolLimit,
    /// Every block starts at this ESI, which is 0 unless only repair is sent.
    first_esi: Esi,
    /// The bytes of the source symbols that have yet to be sent.
    unsent_bytes: u64,
    offered_bytes: u64,
}

struct ObjectCounts {
    oti: Oti,
    blocks: Vec<BlockCounts>,
    /// Whether the offer counts as sent without it.
    is_optional: bool,
}

#[derive(Clone, Copy, Default)]
struct BlockCounts {
    sent: u64,
    /// This many ESIs were passed over, because some receiver had them from an earlier session.
    skipped: u32,
}

impl BlockCounts {
    /// How far the next symbol's ESI is from the first, were it not that ESIs wrap around.
    fn position(self) -> u64 {
        self.sent + u64::from(self.skipped)
    }
}

impl SentCounts {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            objects: HashMap::new(),
            limit: SymbolLimit::new(settings),
            first_esi: settings.first_esi(),
            unsent_bytes: 0,
            offered_bytes: 0,
        }
    }

    pub(super) fn add(&mut self, toi: Toi, oti: Oti) {
        self.unsent_bytes += oti.transfer_length();
        self.insert(toi, oti, false);
    }

    pub(super) fn add_optional(&mut self, toi: Toi, oti: Oti) {
        self.insert(toi, oti, true);
    }

    fn insert(&mut self, toi: Toi, oti: Oti, is_optional: bool) {
        self.offered_bytes += oti.transfer_length();
        let blocks = vec![BlockCounts::default(); oti.blocks() as usize];
        self.objects.insert(toi, ObjectCounts { oti, blocks, is_optional });
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        let Some(ObjectCounts { oti, blocks, is_optional }) = self.objects.remove(&toi) else {
            return;
        };
        self.offered_bytes -= oti.transfer_length();
        for (sbn, counts) in (0..).zip(blocks).filter(|_| !is_optional) {
            self.unsent_bytes -=
                oti.block(sbn).map_or(0, |block| unsent_bytes(&oti, block, counts));
        }
    }

    pub(super) fn objects(&self) -> Vec<(Toi, Oti)> {
        self.objects.iter().map(|(&toi, object)| (toi, object.oti)).collect()
    }

    pub(super) fn object_count(&self) -> usize {
        self.objects.len()
    }

    pub(super) fn offered_bytes(&self) -> u64 {
        self.offered_bytes
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.unsent_bytes
    }

    pub(super) fn oti(&self, toi: Toi) -> Option<Oti> {
        self.objects.get(&toi).map(|object| object.oti)
    }

    /// Returns nothing for a block that is not on offer.
    pub(super) fn sent(&self, block: BlockInSession) -> Option<u64> {
        Some(self.counts(block)?.sent)
    }

    /// Whether all symbols are repair, whatever their positions.
    pub(super) fn is_repair_only(&self) -> bool {
        self.first_esi != Esi(0)
    }

    /// How far the ESI of the block's next symbol is from the first, were it not that ESIs wrap around.
    pub(super) fn next_position(&self, block: BlockInSession) -> u64 {
        self.counts(block).map_or(0, BlockCounts::position)
    }

    fn counts(&self, block: BlockInSession) -> Option<BlockCounts> {
        self.objects.get(&block.toi)?.blocks.get(block.sbn.0 as usize).copied()
    }

    /// Passes over the block's ESIs before `fresh`. It does nothing if no repair is sent, since
    /// only repair can replace a source symbol that is skipped.
    pub(super) fn skip_what_receiver_has(&mut self, id: BlockInSession, fresh: Esi) {
        let has_repair = self.limit.repair.is_none_or(|repair| repair.of(1) > 0);
        let Some(scheme) = self.oti(id.toi).map(|oti| oti.scheme()) else { return };
        if has_repair && scheme != Scheme::NoCode && !self.is_repair_only() {
            // Half of all ESIs stay, whatever a report says.
            self.jump_to(id, fresh.min(Esi::first_of_repair_only(scheme)).0.into());
        }
    }

    /// Passes over the block's symbols before this position.
    pub(super) fn jump_to(&mut self, id: BlockInSession, position: u64) {
        self.update(id, |_, _, counts| {
            counts.skipped += position.saturating_sub(counts.position()) as u32;
        });
    }

    /// Passes over what is left of the block's source symbols.
    pub(super) fn jump_to_repair(&mut self, id: BlockInSession) {
        let block = self.oti(id.toi).and_then(|oti| oti.block(id.sbn.0).ok());
        self.jump_to(id, block.map_or(0, |block| block.symbols.into()));
    }

    /// Changes the counts of a block that is on offer, and keeps the sum right.
    fn update<R>(
        &mut self,
        id: BlockInSession,
        change: impl FnOnce(&Oti, Block, &mut BlockCounts) -> R,
    ) -> Option<R> {
        let ObjectCounts { oti, blocks, is_optional } = self.objects.get_mut(&id.toi)?;
        let block = oti.block(id.sbn.0).ok()?;
        let counts = &mut blocks[id.sbn.0 as usize];
        let unsent_before = unsent_bytes(oti, block, *counts);
        let result = change(oti, block, counts);
        if !*is_optional {
            self.unsent_bytes =
                self.unsent_bytes - unsent_before + unsent_bytes(oti, block, *counts);
        }
        Some(result)
    }

    /// The most symbols that are ever sent of a block with `k` source symbols.
    pub(super) fn limit(&self, k: u32) -> u64 {
        self.limit.of(k)
    }

    /// Whether every block of the object has had all that it ever will.
    pub(super) fn is_exhausted(&self, toi: Toi) -> bool {
        let Some(ObjectCounts { oti, blocks, .. }) = self.objects.get(&toi) else { return true };
        let is_at_limit = |sbn, counts: &BlockCounts| {
            oti.block(sbn).is_ok_and(|block| counts.sent >= self.limit(block.symbols))
        };
        (0..).zip(blocks).all(|(sbn, counts)| is_at_limit(sbn, counts))
    }

    /// The bytes that the span's packets take on the link.
    pub(super) fn link_bytes(&self, span: Span) -> u64 {
        let symbol_size = self.oti(span.block.toi).map_or(0, |oti| oti.symbol_size());
        u64::from(span.count) * ((DATA_HEADER + symbol_size) as u64 + LINK_HEADERS)
    }

    /// Counts the block's next symbols as sent, and returns them. They bring its count to `target`
    /// at the most, and take `max_bytes` at the most unless there is only one. Returns nothing if
    /// the block is at its target, or no longer on offer.
    pub(super) fn take(
        &mut self,
        id: BlockInSession,
        target: u64,
        max_bytes: usize,
    ) -> Option<Span> {
        let first_esi = u64::from(self.first_esi.0);
        self.update(id, |oti, block, counts| {
            let wanted = target.checked_sub(counts.sent).filter(|&wanted| wanted > 0)?;
            let period = esi_period(oti.scheme(), block.symbols);
            let first = ((first_esi + counts.position()) % u64::from(period)) as u32;
            let boundary = if first < block.symbols { block.symbols } else { period };
            let fitting = (max_bytes / oti.symbol_size()).max(1) as u64;
            let count = wanted.min(fitting).min((boundary - first).into());
            counts.sent += count;
            Some(Span { block: id, first: Esi(first), count: count as u32 })
        })?
    }

    /// Undoes the last [`take`](Self::take) of the span's block.
    pub(super) fn take_back(&mut self, span: Span) {
        self.update(span.block, |_, _, counts| {
            counts.sent = counts.sent.saturating_sub(span.count.into())
        });
    }
}

/// The symbols to add to so much repair, where a block that fails costs more than its share.
pub(super) fn margin_for(repair: u64) -> u64 {
    MARGIN_DEVIATIONS * repair.isqrt() + MARGIN_SYMBOLS
}

/// After this many symbols, a block's ESIs start again from 0.
fn esi_period(scheme: Scheme, k: u32) -> u32 {
    match scheme {
        Scheme::Raptor => scheme.encoding_symbols(k).min(RAPTOR_PERIOD),
        _ => scheme.encoding_symbols(k),
    }
}

/// The bytes of the block's source symbols that are still to come.
fn unsent_bytes(oti: &Oti, block: Block, counts: BlockCounts) -> u64 {
    block.length.saturating_sub(counts.position().saturating_mul(oti.symbol_size() as u64))
}
