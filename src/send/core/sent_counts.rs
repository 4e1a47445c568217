//! How many symbols of each block have been sent, and so which come next.

use std::collections::HashMap;

use super::settings::LINK_HEADERS;
use super::span::{BlockInSession, Span};
use crate::base::units::Percent;
use crate::fec::{Block, Oti, Scheme};
use crate::wire::packet::DATA_HEADER;
use crate::wire::{Esi, Toi};

/// RFC 5053's repair symbols repeat from this ESI on.
const RAPTOR_PERIOD: u32 = 65_521;

pub(super) struct SentCounts {
    objects: HashMap<Toi, ObjectCounts>,
    repair: Option<Percent>,
    /// The bytes of the source symbols that have yet to be sent.
    unsent_bytes: u64,
}

struct ObjectCounts {
    oti: Oti,
    /// This has a count for each block.
    sent: Vec<u64>,
}

impl SentCounts {
    pub(super) fn new(repair: Option<Percent>) -> Self {
        Self { objects: HashMap::new(), repair, unsent_bytes: 0 }
    }

    pub(super) fn add(&mut self, toi: Toi, oti: Oti) {
        self.unsent_bytes += oti.transfer_length();
        self.objects.insert(toi, ObjectCounts { oti, sent: vec![0; oti.blocks() as usize] });
    }

    pub(super) fn remove(&mut self, toi: Toi) {
        let Some(ObjectCounts { oti, sent }) = self.objects.remove(&toi) else { return };
        for (sbn, count) in (0..).zip(sent) {
            self.unsent_bytes -= oti.block(sbn).map_or(0, |block| unsent_bytes(&oti, block, count));
        }
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.unsent_bytes
    }

    pub(super) fn oti(&self, toi: Toi) -> Option<Oti> {
        self.objects.get(&toi).map(|object| object.oti)
    }

    /// Returns nothing for a block that is not on offer.
    pub(super) fn sent(&self, block: BlockInSession) -> Option<u64> {
        self.objects.get(&block.toi)?.sent.get(block.sbn.0 as usize).copied()
    }

    /// The most symbols that are ever sent of a block with `k` source symbols.
    pub(super) fn limit(&self, k: u32) -> u64 {
        self.repair.map_or(u64::MAX, |repair| u64::from(k) + repair.of(k))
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
        let ObjectCounts { oti, sent } = self.objects.get_mut(&id.toi)?;
        let block = oti.block(id.sbn.0).ok()?;
        let sent = &mut sent[id.sbn.0 as usize];
        let wanted = target.checked_sub(*sent).filter(|&wanted| wanted > 0)?;

        let period = esi_period(oti.scheme(), block.symbols);
        let first = (*sent % u64::from(period)) as u32;
        let boundary = if first < block.symbols { block.symbols } else { period };
        let fitting = (max_bytes / oti.symbol_size()).max(1) as u64;
        let count = wanted.min(fitting).min((boundary - first).into());

        self.unsent_bytes -=
            unsent_bytes(oti, block, *sent) - unsent_bytes(oti, block, *sent + count);
        *sent += count;
        Some(Span { block: id, first: Esi(first), count: count as u32 })
    }

    /// Undoes the last [`take`](Self::take) of the span's block.
    pub(super) fn take_back(&mut self, span: Span) {
        let Some(ObjectCounts { oti, sent }) = self.objects.get_mut(&span.block.toi) else {
            return;
        };
        let Ok(block) = oti.block(span.block.sbn.0) else { return };
        let sent = &mut sent[span.block.sbn.0 as usize];
        let before = *sent - u64::from(span.count);
        self.unsent_bytes += unsent_bytes(oti, block, before) - unsent_bytes(oti, block, *sent);
        *sent = before;
    }
}

/// After this many symbols, a block's ESIs start again from 0.
fn esi_period(scheme: Scheme, k: u32) -> u32 {
    match scheme {
        Scheme::Raptor => scheme.encoding_symbols(k).min(RAPTOR_PERIOD),
        _ => scheme.encoding_symbols(k),
    }
}

/// The bytes of a block that are left after its first `sent` symbols.
fn unsent_bytes(oti: &Oti, block: Block, sent: u64) -> u64 {
    block.length.saturating_sub(sent.saturating_mul(oti.symbol_size() as u64))
}
