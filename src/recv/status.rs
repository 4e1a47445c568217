//! How a receiver stands, for progress bars, `rqcast status` and the metrics.

use std::net::IpAddr;

use serde::Serialize;

use crate::wire::Title;

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Status {
    /// Each group with the interface that it is joined on.
    pub(crate) listening: Vec<String>,
    pub(crate) senders: Vec<SenderStatus>,
    /// The last few rqcast senders that have been heard, however long ago.
    pub(crate) last_heard: Vec<LastHeard>,
    /// The largest downloads under way.
    pub(crate) transfers: Vec<TransferStatus>,
    pub(crate) transfer_count: u64,
    /// The largest files and trees that are not yet in place, each summed over all its objects.
    pub(crate) totals: Vec<Total>,
    /// The first few files that could not be stored, and still cannot.
    pub(crate) failed: Vec<FailedFile>,
    /// How many files the senders that are heard say that they have left out.
    pub(crate) omitted: u64,
    /// The bytes of unfinished downloads that a later run would resume from.
    pub(crate) resumable_bytes: u64,
    /// The rate at which UDP payload arrives.
    pub(crate) bits_per_second: u64,
    /// The share of symbols that has not come lately, local drops included.
    pub(crate) loss: f64,
    pub(crate) eta_seconds: Option<u64>,
    #[serde(flatten)]
    pub(crate) counters: Counters,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct SenderStatus {
    pub(crate) address: IpAddr,
    pub(crate) tsi: u64,
    pub(crate) objects: u64,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct TransferStatus {
    #[serde(flatten)]
    pub(crate) name: Title,
    pub(crate) size: Option<u64>,
    pub(crate) received: u64,
}

/// How far one file or one entire tree has come.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Total {
    /// The name is as [`Title::top`] gives it.
    pub(crate) name: String,
    /// The size is unknown while that of any of its objects is.
    pub(crate) size: Option<u64>,
    pub(crate) received: u64,
}

/// The name and the reason are printable.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct FailedFile {
    pub(crate) name: String,
    pub(crate) reason: String,
    pub(crate) retrying: bool,
}

/// Totals since the start. `docs/cli.md` says what each counts.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct Counters {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    pub(crate) symbols: u64,
    pub(crate) lost: u64,
    pub(crate) local_drops: u64,
    pub(crate) duplicates: u64,
    pub(crate) malformed: u64,
    pub(crate) invalid: u64,
    pub(crate) unauthentic: u64,
    pub(crate) refused: u64,
    pub(crate) delivered: u64,
    pub(crate) delivered_bytes: u64,
    pub(crate) mismatches: u64,
    pub(crate) failures: u64,
    pub(crate) unlogged: u64,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct LastHeard {
    pub(crate) address: IpAddr,
    /// It was last heard this long ago.
    pub(crate) seconds: u64,
}
