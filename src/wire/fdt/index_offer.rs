//! What the FDT says of a file's [index](crate::wire::index).

use crate::base::digest::Digest;
use crate::fec::Oti;
use crate::wire::Toi;

/// This is the value of `rq:Index` until the index has been made.
pub(super) const ON_REQUEST: &str = "on-request";

/// An index travels under the TOI of its file's first object plus this, which no file of ours
/// reaches. No `File` element has that TOI, so other receivers ignore its packets.
pub(crate) const FIRST_INDEX_TOI: u32 = 1 << 31;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum IndexOffer {
    #[default]
    None,
    /// The sender makes the index when a report asks for it.
    OnRequest,
    Ready(IndexInfo),
}

/// The index of a bundle is its bundle list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct IndexInfo {
    /// An index is always coded with RaptorQ.
    pub(crate) oti: Oti,
    pub(crate) sha256: Digest,
}

impl Toi {
    /// The TOI of the index, if this is the first object of a file that has one.
    pub(crate) fn of_index(self) -> Self {
        Self(self.0.saturating_add(FIRST_INDEX_TOI.into()))
    }

    /// The first object of the file, if this is the TOI of an index.
    pub(crate) fn indexed_object(self) -> Option<Self> {
        self.0.checked_sub(FIRST_INDEX_TOI.into()).map(Self)
    }
}
