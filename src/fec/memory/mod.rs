//! How symbols lie in memory.

pub(super) mod buffer;
pub(super) mod huge_pages;
pub(super) mod line;
pub(super) mod rows;
