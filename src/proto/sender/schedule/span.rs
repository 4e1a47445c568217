//! The units that the sender schedules.

use crate::wire::{Esi, Sbn, Toi};

/// Names one block of a session. Blocks sort in the order of their files and their bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct BlockInSession {
    pub(crate) toi: Toi,
    pub(crate) sbn: Sbn,
}

/// Symbols of one block with consecutive ESIs. They are all source symbols or all repair.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) block: BlockInSession,
    pub(crate) first: Esi,
    pub(crate) count: u32,
}

impl Span {
    /// The ESI after its last.
    pub(crate) fn end(&self) -> Esi {
        self.first.plus(self.count)
    }
}
