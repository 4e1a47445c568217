//! Unfinished downloads: where their symbols are kept, and how they are decoded and hashed there.
//!
//! The receiver reaches all of this through a [`Sink`]. Decoding and hashing need only the
//! [`Storage`] that a sink lends them, so they are the same for every sink.

mod block;
mod directory_sink;
mod files;
mod inventory;
mod journal;
mod pending_write;
mod sink;
mod storage;
mod unjournaled;
mod verifier;

pub(crate) use block::{BlockStorage, DecodeRequest, Decoded, FreshBlock};
pub(crate) use directory_sink::DirectorySink;
#[cfg(any(test, fuzzing))]
pub(crate) use files::Download;
pub(super) use files::{DATA, PARTIALS};
#[cfg(test)]
pub(crate) use inventory::Inventory;
pub(crate) use journal::{BlockInFile, Layout, Record, SPARE_SYMBOLS, SymbolSpan};
pub(crate) use pending_write::{IncomingSymbol, PendingWrite};
pub(crate) use sink::{CompareFn, DeliverFn, FailedDownload, FileVersion, Sink};
pub(crate) use storage::Storage;
pub(crate) use verifier::Verifier;
pub(super) use verifier::{is_final, needs_md5};
