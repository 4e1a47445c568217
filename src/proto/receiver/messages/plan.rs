//! What the first pass of a delivery leaves to be done.
//!
//! Links have to come after their targets, and deletion after everything. So a manifest, and a bundle with
//! new links, are delivered in two passes.

use std::collections::HashMap;

use super::FileVersion;
use crate::base::digest::Tag;
use crate::fec::Oti;

/// A bundle's plan is empty.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// What is needed of each of the manifest's carriers, by its key.
    pub(crate) verdicts: HashMap<Tag, Verdict>,
}

#[derive(Debug)]
pub(crate) enum Verdict {
    Whole,
    /// Only these of its files are lacking, which may be none.
    Members(Vec<WantedMember>),
}

#[derive(Debug)]
pub(crate) struct WantedMember {
    /// Its place among the manifest's entries.
    pub(crate) number: u32,
    pub(crate) file: FileVersion,
    pub(crate) oti: Oti,
}
