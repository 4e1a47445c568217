//! The name of a block among those of all downloads.

use crate::proto::receiver::{AttemptId, BlockInFile};

/// Blocks sort by the age of their transfer, and then in the order of their bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BlockId {
    pub(super) attempt: AttemptId,
    pub(super) block: BlockInFile,
}
