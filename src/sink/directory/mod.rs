//! A directory as the place for files and trees.
//!
//! | Part | Does |
//! |---|---|
//! | [`partial`] | is the sink: it keeps the downloads, and hands the complete ones to the store |
//! | [`store`] | opens the directory, owns all of the following, and delivers with them |
//! | [`trees`] | delivers a manifest, as far as the [`powers`] allow |
//! | [`commit`] | gives verified files their names |
//! | [`ledger`], [`tree_records`] | remember the last version of each name, and of each tree |
//! | [`pending`], [`completion`] | remember which events and commands are still owed |
//! | [`bundle_lists`], [`digests`] | help to recognise what is in place already |

mod bundle_lists;
mod commit;
mod completion;
mod digests;
mod download_file;
mod ledger;
mod partial;
mod pending;
mod powers;
mod store;
#[cfg(test)]
mod tests;
mod tree_records;
mod trees;

pub(crate) use completion::CompletionRecord;
pub(crate) use partial::DirectorySink;
#[cfg(any(test, fuzzing))]
pub(crate) use partial::Download;
pub(crate) use pending::{DeliveredFile, Hook, Pending, Reader};
pub(crate) use powers::Powers;
#[cfg(any(test, fuzzing))]
pub(crate) use store::CompleteDownload;
pub(crate) use store::{Rules, Store};
pub(crate) use trees::roll_back;
