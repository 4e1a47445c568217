//! A receiver's figures. They serialize as `rqcast status --json` shows them.

use std::net::IpAddr;

use serde::Serialize;

/// How a [`Receiver`](crate::Receiver) stands. All text is meant for people, and long lists are cut short.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct ReceiveStatus {
    /// Each group with the interface that it is joined on.
    pub listening: Vec<String>,
    /// The sessions that are heard.
    pub senders: Vec<HeardSession>,
    /// The last few rqcast senders that have been heard, however long ago.
    pub last_heard: Vec<LastHeard>,
    /// The largest downloads under way.
    pub transfers: Vec<TransferStatus>,
    /// How many downloads are under way.
    pub transfer_count: u64,
    /// The largest files and trees that are not yet in place, each with all of its bundles summed.
    pub totals: Vec<TransferStatus>,
    /// The first few files that could not be stored, and still cannot.
    pub failed: Vec<FailedFile>,
    /// How many files the senders that are heard say that they have left out.
    pub omitted: u64,
    /// How many of the hot folders' files are missed, and have been neither sent again nor written off. Earlier runs count too.
    pub missed: u64,
    /// The bytes of unfinished downloads that a later run would resume from.
    pub resumable_bytes: u64,
    /// The rate at which UDP payload arrives.
    pub bits_per_second: u64,
    /// The share of symbols that has not come lately, local drops included.
    pub loss: f64,
    /// The time that the downloads under way still need at that rate.
    pub eta_seconds: Option<u64>,
    /// The totals since the start.
    #[serde(flatten)]
    pub counters: ReceiveCounters,
}

/// A session that is heard.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct HeardSession {
    /// Its sender's address.
    pub address: IpAddr,
    /// Its identifier.
    pub tsi: u64,
    /// How many objects it has described.
    pub objects: u64,
    /// Whether its sender has paused it.
    #[serde(rename = "paused")]
    pub is_paused: bool,
}

/// When a sender was last heard.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct LastHeard {
    /// Its address.
    pub address: IpAddr,
    /// That was this long ago.
    pub seconds: u64,
}

/// How far a file, a bundle or an entire tree has come.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TransferStatus {
    /// Its name, which for a single download is not made printable.
    pub name: String,
    /// For a bundle, the tree that it is from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tree: Option<String>,
    /// Its size, if that is known yet.
    pub size: Option<u64>,
    /// The bytes that have come.
    pub received: u64,
}

/// A file that could not be stored.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct FailedFile {
    /// Its name.
    pub name: String,
    /// What went wrong.
    pub reason: String,
    /// Whether it will be tried again.
    pub retrying: bool,
}

/// A receiver's totals since its start.
#[derive(Debug, Clone, Copy, Default, Serialize)]
#[non_exhaustive]
pub struct ReceiveCounters {
    /// The packets that were heard.
    pub packets: u64,
    /// Their bytes of UDP payload.
    pub bytes: u64,
    /// The symbols that were kept.
    pub symbols: u64,
    /// The symbols that never came, wherever they were lost.
    pub lost: u64,
    /// What this host's socket buffer dropped. One drop can be a burst of packets.
    pub local_drops: u64,
    /// The symbols that came again.
    pub duplicates: u64,
    /// The datagrams that are not ALC packets.
    pub malformed: u64,
    /// The packets that do not fit their object.
    pub invalid: u64,
    /// The datagrams that the secret does not open.
    pub unauthentic: u64,
    /// The descriptions and the files that were turned away.
    pub refused: u64,
    /// The files that were delivered.
    pub delivered: u64,
    /// Their bytes.
    pub delivered_bytes: u64,
    /// The downloads that failed their digest.
    pub mismatches: u64,
    /// The files that could not be stored.
    pub failures: u64,
    /// The events that were left out, because packets caused too many.
    pub unlogged: u64,
}

impl ReceiveStatus {
    /// Keeps the totals and the failures of a run that has ended, and clears what was going on.
    pub(crate) fn finish(&mut self) {
        let mut failed = std::mem::take(&mut self.failed);
        for file in &mut failed {
            file.retrying = false;
        }
        let Self { counters, omitted, missed, resumable_bytes, .. } = *self;
        *self = Self { counters, failed, omitted, missed, resumable_bytes, ..Self::default() };
    }
}
