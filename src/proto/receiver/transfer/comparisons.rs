//! Counting how often one attempt compares the file that has its name already.

use crate::wire::fdt::FileInfo;

/// A comparison reads a whole file, so a sender that keeps changing its description gets only this
/// many in one attempt.
const MAX_COMPARISONS: u32 = 4;

#[derive(Default)]
pub(crate) struct Comparisons {
    started: u32,
    under_way: u32,
}

impl Comparisons {
    /// Whether the description has what a comparison needs.
    pub(crate) fn are_possible(file: &FileInfo) -> bool {
        file.has_digest()
            && !file.awaits_digest()
            && file.segment().is_none()
            && !file.is_manifest()
    }

    /// Counts one more as started, if there may be one, and returns whether it did.
    pub(crate) fn try_start(&mut self, file: &FileInfo) -> bool {
        if !Self::are_possible(file) || self.started == MAX_COMPARISONS {
            return false;
        }
        self.started += 1;
        self.under_way += 1;
        true
    }

    /// One has found that the files differ.
    pub(crate) fn end_one(&mut self) {
        self.under_way -= 1;
    }

    pub(crate) fn are_under_way(&self) -> bool {
        self.under_way > 0
    }
}
