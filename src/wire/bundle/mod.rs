//! Bundles: small files, directories and links in one gzipped tar archive.

mod member;
mod read;
mod summary;
mod write;

pub(crate) use member::{Kind, Member};
pub(crate) use read::{MAX_UNPACKED, is_link_target, read};
pub(crate) use summary::Summary;
pub(crate) use write::{Packing, Writer};

#[cfg(test)]
mod tests;
