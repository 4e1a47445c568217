//! One file, directory or link in a bundle.

use crate::base::time::Wall;
use crate::wire::{Attributes, Name};

/// A pax comment that starts so goes on with [`Member::offered`] in microseconds.
pub(super) const OFFERED_PREFIX: &str = "rqcast offered ";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Member {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    pub(crate) attributes: Attributes,
    /// When this version was first offered, if that was in an earlier bundle.
    pub(crate) offered: Option<Wall>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Directory,
    /// A symbolic link to this target.
    Link(Vec<u8>),
}
