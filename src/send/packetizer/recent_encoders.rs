//! The encoders of the blocks that receivers have lately needed repair for.
//!
//! Needs are served in file order, with top-ups close behind. So a block is encoded only when someone
//! needs its repair, and on one channel its encoder is of use only for a short while.

use std::collections::BTreeMap;

use super::source_object::encoder_bytes;
use crate::fec::BlockEncoder;
use crate::proto::sender::{BlockInSession, SourceObject, Span, Unreadable};
use crate::wire::{Sbn, Toi};

pub(super) struct RecentEncoders {
    encoders: BTreeMap<BlockInSession, Recent>,
    /// The blocks by their last use, the earliest first.
    by_use: BTreeMap<u64, BlockInSession>,
    uses: u64,
    /// The encoders take at most this much memory, unless there is only one.
    budget: u64,
    bytes: u64,
    read_buffer: Vec<u8>,
}

struct Recent {
    encoder: BlockEncoder,
    bytes: u64,
    last_use: u64,
}

impl RecentEncoders {
    pub(super) fn new(budget: u64) -> Self {
        Self {
            encoders: BTreeMap::new(),
            by_use: BTreeMap::new(),
            uses: 0,
            budget,
            bytes: 0,
            read_buffer: Vec::new(),
        }
    }

    pub(super) fn set_budget(&mut self, budget: u64) {
        self.budget = budget;
        if self.encoders.len() > 1 {
            self.make_room(0);
        }
    }

    /// Fills `out` with a span of repair symbols.
    pub(super) fn write_symbols(
        &mut self,
        span: Span,
        object: &SourceObject,
        out: &mut [u8],
    ) -> Result<(), Unreadable> {
        let mut recent = match self.remove(span.block) {
            Some(recent) => recent,
            None => self.encode(span.block, object)?,
        };
        for (esi, symbol) in (span.first.0..).zip(out.chunks_mut(object.oti.symbol_size())) {
            recent.encoder.symbol(esi, symbol).expect("the schedule keeps to the scheme's ESIs");
        }
        self.uses += 1;
        recent.last_use = self.uses;
        self.bytes += recent.bytes;
        self.by_use.insert(self.uses, span.block);
        self.encoders.insert(span.block, recent);
        Ok(())
    }

    fn encode(
        &mut self,
        block: BlockInSession,
        object: &SourceObject,
    ) -> Result<Recent, Unreadable> {
        let bytes = encoder_bytes(&object.oti, object.block(block.sbn).symbols);
        // Room is made first, so that the new encoder gets the memory of an old one.
        self.make_room(bytes);
        let encoder = object.encode(block.sbn, &mut self.read_buffer)?;
        Ok(Recent { encoder, bytes, last_use: 0 })
    }

    fn make_room(&mut self, bytes: u64) {
        while self.bytes + bytes > self.budget
            && let Some((_, &oldest)) = self.by_use.first_key_value()
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, block: BlockInSession) -> Option<Recent> {
        let recent = self.encoders.remove(&block)?;
        self.by_use.remove(&recent.last_use);
        self.bytes -= recent.bytes;
        Some(recent)
    }

    pub(super) fn forget_object(&mut self, toi: Toi) {
        let blocks =
            BlockInSession { toi, sbn: Sbn(0) }..=BlockInSession { toi, sbn: Sbn(u32::MAX) };
        while let Some((&block, _)) = self.encoders.range(blocks.clone()).next() {
            self.remove(block);
        }
        if self.encoders.is_empty() {
            self.read_buffer = Vec::new();
        }
    }
}
