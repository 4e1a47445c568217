//! A sender's figures, for its progress bar, `rqcast status` and the metrics.

use serde::Serialize;

use super::feedback::HostSummary;
use crate::wire::Name;

/// The most that each list of files has in it, so that the status stays small.
pub(super) const LISTED: usize = 20;

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Status {
    /// Each group with the interface that it is sent through.
    pub(crate) sending: Vec<String>,
    /// Each link that cannot carry packets now, with the reason.
    pub(crate) down: Vec<String>,
    /// The first few files and trees that the offer is made of, as [`crate::wire::Title::top`]
    /// names them.
    pub(crate) offering: Vec<String>,
    /// The newest files and bundles on offer, and how many there are.
    pub(crate) transfers: Vec<Name>,
    pub(crate) transfer_count: u64,
    pub(crate) offered_bytes: u64,
    /// Of those, the bytes that have not yet gone once.
    pub(crate) unsent_bytes: u64,
    /// On the link, for one group.
    pub(crate) bits_per_second: u64,
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// The files that cannot be sent.
    pub(crate) failures: u64,
    /// The first few of those.
    pub(crate) failed: Vec<Trouble>,
    /// The first few paths that are waited for, such as a file that is still being written or a
    /// hot folder that is missing.
    pub(crate) waiting_for: Vec<Trouble>,
    /// The number that `expect` gave.
    pub(crate) expected: Option<u32>,
    /// With `expect`: the receivers that have everything, and those that lack something. Both are
    /// empty while nothing is on offer.
    pub(crate) confirmed: Vec<String>,
    pub(crate) unconfirmed: Vec<String>,
    /// This is there if the sender asks for reports.
    pub(crate) receivers: Option<Receivers>,
}

/// How the receivers that have reported stand.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Receivers {
    pub(crate) count: u64,
    /// Half of them have at least this share of the offer.
    pub(crate) median_progress: f64,
    pub(crate) worst_loss: f64,
    /// The bits a second that the sender allows itself now. There is no number for `max`.
    pub(crate) rate: Option<u64>,
    /// With `--rate auto`, the receiver that keeps the rate from being higher.
    pub(crate) limited_by: Option<String>,
    /// Those that have the least, the one with the very least first.
    pub(crate) slowest: Vec<HostSummary>,
}

/// A path, and why it is not being sent. Both are printable.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Trouble {
    pub(crate) name: String,
    pub(crate) reason: String,
}

impl Status {
    /// Keeps the totals and the failures of a run that has ended, and clears what was going on.
    pub(crate) fn come_to_rest(&mut self) {
        self.sending.clear();
        self.transfers.clear();
        self.transfer_count = 0;
        self.bits_per_second = 0;
        self.down.clear();
        self.offering.clear();
        self.waiting_for.clear();
        self.receivers = None;
    }
}
