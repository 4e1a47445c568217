//! Where a receiver puts what it gets: a [`device`], a [`pipe`], or a directory that is laid out
//! like this.
//!
//! ```text
//! OUT/…                         delivered files
//! OUT/.rqcast/lock              held by the one receiver that uses OUT
//! OUT/.rqcast/ledger            which version of each name was delivered
//! OUT/.rqcast/partial/KEY/      a download: data, journal, spool-N
//! OUT/.rqcast/manifests-v1/KEY  what a delivered bundle held
//! OUT/.rqcast/pending-v1/N      delivered files that still lack their event or their command
//! OUT/.rqcast/audit-v1/         which of the hot folders' files have arrived, and which were missed
//! OUT/.rqcast/on-complete-v1/   whether `--on-complete` has succeeded since the last change
//! OUT/.rqcast/digests-v1        the digests of the trees' files, with their sizes and times
//! OUT/.rqcast/trees-v1/KEY      what is remembered of a tree that is mirrored or switched
//! OUT/.rqcast/next/             the releases that are being built
//! OUT/.rqcast/releases-v1/KEY/  a tree's earlier releases
//! OUT/.rqcast/exec-lock         held by whoever runs the commands of `--exec`
//! OUT/.rqcast/report-lock       held by whoever gives the `delivered` events
//! ```
//!
//! Nothing under `.rqcast` is trusted to be right: whatever it says, a file gets its name only
//! after its bytes, read back or just decoded from what was, match the sender's digest. So damage
//! to them before they are hashed costs a download. They are hashed only once in a run, as soon as
//! they are final: damage between then and the rename goes unnoticed, as it does after the rename.

mod audit;
mod basis_search;
mod commit_result;
mod device;
mod directory;
pub(crate) mod download;
mod interface;
mod log;
mod out;
pub(crate) mod pipe;
mod read_back;
mod reservations;

pub(crate) use audit::Audit;
#[cfg(feature = "cli")]
pub use audit::{AuditedFile, AuditedRecord, FileState, Listing};
pub(crate) use basis_search::BasisSearch;
pub(crate) use commit_result::{Committed, Delivery, FailedMember, FileResult};
pub(crate) use device::{DeviceSink, Disk, Written};
#[cfg(any(test, fuzzing))]
pub(crate) use directory::CompleteDownload;
#[cfg(any(test, fuzzing))]
pub(crate) use directory::Download;
pub(crate) use directory::{
    CompletionRecord, DeliveredFile, DirectorySink, Hook, Pending, Powers, Reader, Rules, Store,
    roll_back,
};
pub(crate) use download::{FreshBlock, PendingWrite, Verifier};
pub(crate) use interface::{CompareFn, DeliverFn, FailedDownload, LastPassFn, NoSink, Sink};
pub(crate) use out::open_error::cure;
pub(crate) use reservations::AwaitedCommand;
