//! What a session keeps of an object's FDT entry, once the object has a transfer.

use super::description::ContentKey;
use crate::base::digest::Tag;
use crate::proto::receiver::layout::Layout;
use crate::wire::fdt::{Coding, IndexOffer, Part};

/// How an object feeds a transfer.
#[derive(Clone, Copy)]
pub(crate) struct ObjectEntry {
    pub(crate) key: Tag,
    pub(crate) part: Option<Part>,
    pub(crate) coding: Coding,
    /// Only a file's first object has its index.
    pub(crate) index: IndexOffer,
    pub(crate) content: Option<ContentKey>,
    /// The tag that the object's own sender gives it.
    pub(crate) tag: Option<Tag>,
    /// Whether the transfer was started for another copy of the same content.
    pub(crate) is_joined: bool,
}

impl ObjectEntry {
    /// How the object is coded, if its description says so.
    pub(crate) fn layout(&self) -> Option<Layout> {
        Some(Layout { part: self.part.unwrap_or_default(), oti: self.coding.stated_oti()? })
    }
}
