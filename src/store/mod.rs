//! Where a receiver puts what it gets: a [`device`], a [`pipe`], or a directory that is laid out like this.
//!
//! ```text
//! OUT/…                         delivered files
//! OUT/.rqcast/lock              held by the one receiver that uses OUT
//! OUT/.rqcast/ledger            which version of each name was delivered
//! OUT/.rqcast/partial/KEY/      a download: data, journal, spool-N
//! OUT/.rqcast/manifests-v1/KEY  what a delivered bundle held
//! OUT/.rqcast/pending-v1/N      delivered files that still lack their event or their command
//! OUT/.rqcast/exec-lock         held by whoever runs those commands
//! OUT/.rqcast/report-lock       held by whoever gives those events
//! ```
//!
//! Nothing under `.rqcast` is trusted to be right: whatever it says, a file gets its name only
//! after its bytes, read back or just decoded from what was, match the sender's digest. So damage
//! to them before they are hashed costs a download. They are hashed only once in a run, as soon as
//! they are final: damage between then and the rename goes unnoticed, as it does after the rename.

mod adoption;
mod bundle_delivery;
mod commit;
mod destination;
mod device;
mod directory;
pub(crate) mod download;
mod failure;
mod file_delivery;
mod ledger;
mod log;
mod manifest;
mod occupant;
mod open_error;
mod output;
mod partial;
mod pending;
pub(crate) mod pipe;
mod placement;
mod read_back;
mod staging;
mod state;
mod tree;
mod version;

pub(crate) use device::{DeviceSink, Disk, DiskError, Written};
#[cfg(any(test, fuzzing))]
pub(crate) use directory::CompleteDownload;
pub(crate) use directory::{Rules, Store};
pub(crate) use download::{
    BlockInFile, DecodeRequest, Decoded, FreshBlock, IncomingSymbol, Layout, PendingWrite, Record,
    SPARE_SYMBOLS, SymbolSpan, Verifier,
};
pub(crate) use failure::{Failure, FailureKind};
pub(crate) use open_error::{OpenError, cure};
pub(crate) use output::{Space, space};
pub(crate) use partial::DirectorySink;
#[cfg(any(test, fuzzing))]
pub(crate) use partial::Download;
pub(crate) use pending::{AwaitedCommand, DeliveredFile, Duty, Pending, Reader};
pub(crate) use placement::{Check, Delivery, Placed, Placement};
pub(crate) use version::{SignedTimes, Verdict, Version};

#[cfg(test)]
mod tests;
