//! UDP datagrams in capture files.

mod read;
mod write;

pub(crate) use read::{End, read};
pub(crate) use write::Writer;
