//! UDP datagrams in capture files.

mod burst;
mod frame;
mod read;
mod write;

pub(crate) use read::read;
pub(crate) use write::Writer;
