//! The numbers that name sessions, objects, blocks and symbols.

/// The transport session identifier names a session, together with the sender's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Tsi(pub(crate) u64);

/// The transport object identifier names an object within a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Toi(pub(crate) u128);

impl Toi {
    /// This object carries the file delivery table.
    pub(crate) const FDT: Self = Self(0);
}

/// The parts of a file are numbered from 0. A file that is not cut is its own part 0.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct PartIndex(pub(crate) u32);

/// The source block number names a block within an object.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Sbn(pub(crate) u32);

/// The encoding symbol ID names a symbol within a block. Those below K are the source symbols.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Esi(pub(crate) u32);

impl Esi {
    /// The ESI that comes `count` after this one.
    pub(crate) fn plus(self, count: u32) -> Self {
        Self(self.0 + count)
    }
}
