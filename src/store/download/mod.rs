//! Unfinished downloads: their files, their journals, and the disk that they share.

mod block;
mod files;
mod inventory;
mod journal;
mod verifier;

pub(crate) use block::{DecodeRequest, Decoded, FreshBlock};
pub(super) use files::{DATA, PARTIALS};
pub(crate) use files::{Download, IncomingSymbol, PendingWrite};
pub(crate) use inventory::Inventory;
pub(crate) use journal::{BlockInFile, Layout, Record, SPARE_SYMBOLS, SymbolSpan};
pub(crate) use verifier::Verifier;
pub(super) use verifier::{is_final, needs_md5};
