//! A sender's figures. They serialize as `rqcast status --json` shows them.

use std::fmt;
use std::net::IpAddr;

use serde::Serialize;

/// How a [`Sender`](crate::Sender) stands. All text is meant for people, and long lists are cut short.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct SendStatus {
    /// Each group with the interface that it is sent through.
    pub sending: Vec<String>,
    /// Each link that cannot carry packets now, with the reason.
    pub down: Vec<String>,
    /// Whether it is paused.
    #[serde(rename = "paused")]
    pub is_paused: bool,
    /// The first few files and trees on offer.
    pub offering: Vec<String>,
    /// The names of the newest files and bundles on offer. They are not made printable.
    pub transfers: Vec<String>,
    /// How many files and bundles are on offer.
    pub transfer_count: u64,
    /// Their size. Of a compressed file, this counts the plain bytes that have been compressed so far.
    pub offered_bytes: u64,
    /// Of that, the bytes that have not yet been sent once.
    pub unsent_bytes: u64,
    /// With `--compress`, the plain bytes that have been compressed in this run.
    pub compressed_plain_bytes: u64,
    /// What those have become.
    pub compressed_bytes: u64,
    /// The rate on the link, for one group.
    pub bits_per_second: u64,
    /// The packets that have been sent to each group.
    pub packets: u64,
    /// Their bytes on the link.
    pub bytes: u64,
    /// How many files cannot be sent.
    pub failures: u64,
    /// The first few of those.
    pub failed: Vec<UnsentPath>,
    /// The first few paths that are waited for, such as a file that is still being written.
    pub waiting_for: Vec<UnsentPath>,
    /// How many receivers are expected to confirm.
    pub expected: Option<u32>,
    /// The receivers that have everything. None is listed while nothing is on offer.
    pub confirmed: Vec<String>,
    /// The receivers that report lacking something.
    pub unconfirmed: Vec<String>,
    /// This is there if the sender asks for reports.
    pub receivers: Option<ReportSummary>,
    /// Each host of the list, in its order. Without a list, these are all the hosts that have been heard.
    /// They stay when the run has ended.
    pub hosts: Vec<HostStatus>,
    /// The hosts that have been heard, and are not on the list.
    pub other_hosts: Vec<HostStatus>,
}

/// How one host stands.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HostStatus {
    /// Its entry as it was listed, or else what it calls itself.
    pub host: String,
    /// Its address, once it has been heard.
    pub address: Option<IpAddr>,
    /// Whether it has the delivery.
    pub state: HostState,
    /// Why not, as far as that is known.
    pub reason: Option<String>,
    /// The share of the files that has come, from 0 to 1.
    pub progress: f64,
    /// The rate at which packets reach it, or 0 if it is not heard now.
    pub bits_per_second: u64,
    /// How long after the start it confirmed.
    pub seconds: Option<f64>,
}

/// Whether a host has the delivery. The worst state sorts first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HostState {
    /// It has said why it cannot have everything. It may yet recover.
    Failed,
    /// It has been heard, and is heard no more.
    Silent,
    /// It has never been heard.
    Unheard,
    /// It is heard, and lacks something.
    Incomplete,
    /// It has everything, and its command has succeeded.
    Ok,
}

impl fmt::Display for HostState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Failed => "failed",
            Self::Silent => "silent",
            Self::Unheard => "unheard",
            Self::Incomplete => "incomplete",
            Self::Ok => "ok",
        })
    }
}

/// How the receivers that have reported stand. Shares go from 0 to 1.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReportSummary {
    /// How many there are.
    pub count: u64,
    /// Half of them have at least this share of the offer.
    pub median_progress: f64,
    /// The largest share of the packets that one loses.
    pub worst_loss: f64,
    /// The bits a second that the sender allows itself now, unless it has no limit.
    pub rate: Option<u64>,
    /// The receiver that keeps the automatic rate from being higher.
    pub limited_by: Option<String>,
    /// Those that have the least, the one with the very least first.
    pub slowest: Vec<ReceiverProgress>,
}

// No share is ever NaN.
impl Eq for ReportSummary {}

/// How one receiver stands.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReceiverProgress {
    /// Where its reports come from.
    pub address: IpAddr,
    /// What it calls its host.
    pub host: String,
    /// This tells apart the receivers at one address.
    pub id: String,
    /// Whether it runs on the sender's own host.
    pub this_host: bool,
    /// Whether it has all that is on offer.
    pub has_all: bool,
    /// How many objects it has in place. An object is a file, a part of one, or a bundle.
    pub have: u32,
    /// How many there are.
    pub total: u32,
    /// The share of the offer that has come.
    pub progress: f64,
    /// The rate at which packets reach it.
    pub bits_per_second: u64,
    /// The share of the packets that it loses.
    pub loss: f64,
}

/// A path that is not being sent.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct UnsentPath {
    /// Its name.
    pub name: String,
    /// Why not.
    pub reason: String,
}

impl SendStatus {
    /// Keeps the totals and the failures of a run that has ended, and clears what was going on.
    pub(crate) fn finish(&mut self) {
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
