//! Sending only what has changed: a file's chunk index, and what its basis lacks of it.

mod basis;
pub(super) mod indexer;
pub(crate) use basis::Basis;
