//! The delivered files that still lack their `delivered` event or their `--exec` command.
//!
//! Each delivery, of one file or of a bundle, is a [`receipt`] file under a rising number:
//!
//! 1. The receipt is written beside the download and synced.
//! 2. It moves into the queue, and then the files get their names.
//! 3. It is *settled*: the entries of files that did not get their names are struck out.
//! 4. A [`Reader`] for each [`Hook`] goes through it, and the last to finish removes it.
//!
//! A receipt that a kill leaves unsettled is settled at the next start, by what is in place. So each
//! hook is done at least once for every file that got its name. Until a file's command has ended,
//! its name is [reserved](crate::sink::reservations), so that the command finds the bytes that it
//! is told of.

mod queue;
mod reader;
mod receipt;

pub(crate) use queue::{Pending, Unsettled};
pub(crate) use reader::Reader;
pub(crate) use receipt::{DeliveredFile, Hook};

#[cfg(test)]
mod tests;
