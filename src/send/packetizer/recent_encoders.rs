//! The encoders of the blocks that receivers have lately needed repair for.
//!
//! Needs are served in file order, with top-ups close behind. So a block is encoded only when someone
//! needs its repair, and its encoder is of use only for a short while.

use std::collections::VecDeque;

use super::source_object::encoder_bytes;
use crate::fec::BlockEncoder;
use crate::proto::sender::{BlockInSession, SourceObject, Span, Unreadable};
use crate::wire::Toi;

/// However small the blocks, no more encoders than this are kept, so that finding one is quick.
const MAX_ENCODERS: usize = 16;

pub(super) struct RecentEncoders {
    /// The one that was used last is first.
    encoders: VecDeque<Recent>,
    /// The encoders take at most this much memory, unless there is only one.
    budget: u64,
    read_buffer: Vec<u8>,
}

struct Recent {
    block: BlockInSession,
    encoder: BlockEncoder,
    bytes: u64,
}

impl RecentEncoders {
    pub(super) fn new(budget: u64) -> Self {
        Self { encoders: VecDeque::new(), budget, read_buffer: Vec::new() }
    }

    /// Fills `out` with a span of repair symbols.
    pub(super) fn write_symbols(
        &mut self,
        span: Span,
        object: &SourceObject,
        out: &mut [u8],
    ) -> Result<(), Unreadable> {
        let position = self.encoders.iter().position(|recent| recent.block == span.block);
        let recent = match position.and_then(|position| self.encoders.remove(position)) {
            Some(recent) => recent,
            None => self.encode(span.block, object)?,
        };
        for (esi, symbol) in (span.first.0..).zip(out.chunks_mut(object.oti.symbol_size())) {
            recent.encoder.symbol(esi, symbol).expect("the schedule keeps to the scheme's ESIs");
        }
        self.encoders.push_front(recent);
        Ok(())
    }

    fn encode(
        &mut self,
        block: BlockInSession,
        object: &SourceObject,
    ) -> Result<Recent, Unreadable> {
        let bytes = encoder_bytes(&object.oti, object.block(block.sbn).symbols);
        // Room is made first, so that the new encoder gets the memory of an old one.
        self.encoders.truncate(MAX_ENCODERS - 1);
        while bytes + self.encoders.iter().map(|recent| recent.bytes).sum::<u64>() > self.budget
            && self.encoders.pop_back().is_some()
        {}
        let encoder = object.encode(block.sbn, &mut self.read_buffer)?;
        Ok(Recent { block, encoder, bytes })
    }

    pub(super) fn forget_object(&mut self, toi: Toi) {
        self.encoders.retain(|recent| recent.block.toi != toi);
        if self.encoders.is_empty() {
            self.read_buffer = Vec::new();
        }
    }
}
