//! The unicast datagram in which a receiver tells a sender what it has.
//!
//! ```text
//! "RQR", version (1), TSI (8), revision (8), receiver (8), have (4), total (4),
//! length of the host name (1), host name, detail
//! ```
//!
//! Numbers are big-endian. The [`Detail`] is there only for a sender that has asked for it.

mod detail;
mod need;
mod placed;
mod reason;
mod standing;
mod timing;

pub(crate) use detail::{ACK_VERSION, DETAIL_VERSION, Detail};
pub(crate) use need::{MAX_NEED_LENGTH, Need, SMALL_OBJECT_BYTES};
pub(crate) use placed::Placed;
pub(crate) use reason::Reason;
pub(crate) use standing::{Condition, HostActivity, ReportId, RunId, Standing};
pub(crate) use timing::{MIN_REPORT_INTERVAL, report_interval, report_spread};

use super::Tsi;
use crate::base::Fields;

/// A report has at most this many bytes of needs. Sealed, it then still passes any IPv6 path.
pub(crate) const MAX_NEEDS_LENGTH: usize =
    1024 - standing::MAX_STANDING_LENGTH - placed::MAX_PLACED_LENGTH;

const MAGIC_AND_VERSION: [u8; 4] = *b"RQR\x01";

/// Whether a datagram has the form of a report that is not sealed.
pub(crate) fn is_report(datagram: &[u8]) -> bool {
    datagram.starts_with(&MAGIC_AND_VERSION)
}

/// Linux allows no longer host name.
pub(crate) const MAX_HOST_LENGTH: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Report {
    pub(crate) tsi: Tsi,
    /// The revision of the offer that the counts refer to.
    pub(crate) revision: u64,
    /// This number tells apart the receivers behind one address.
    pub(crate) receiver: u64,
    /// How many of the offer's objects are verified and in place.
    pub(crate) have: u32,
    /// How many objects the offer has.
    pub(crate) total: u32,
    pub(crate) host: Vec<u8>,
    pub(crate) detail: Option<Detail>,
}

impl Report {
    pub(crate) fn standing(&self) -> Option<Standing> {
        self.detail.as_ref()?.standing
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let host_length = self.host.len().min(MAX_HOST_LENGTH);
        let mut bytes = MAGIC_AND_VERSION.to_vec();
        bytes.extend(self.tsi.0.to_be_bytes());
        bytes.extend(self.revision.to_be_bytes());
        bytes.extend(self.receiver.to_be_bytes());
        bytes.extend(self.have.to_be_bytes());
        bytes.extend(self.total.to_be_bytes());
        bytes.push(host_length as u8);
        bytes.extend(&self.host[..host_length]);
        if let Some(detail) = &self.detail {
            detail.write(&mut bytes);
        }
        bytes
    }

    /// Returns nothing if the datagram is not a report. What cannot be read after the host name is
    /// ignored, so that later versions can add fields.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields(bytes.strip_prefix(&MAGIC_AND_VERSION)?);
        let tsi = Tsi(fields.u64()?);
        let revision = fields.u64()?;
        let receiver = fields.u64()?;
        let have = fields.u32()?;
        let total = fields.u32()?;
        let host_length = usize::from(fields.u8()?);
        if host_length > MAX_HOST_LENGTH {
            return None;
        }
        let host = fields.bytes(host_length)?.to_vec();
        let detail = Detail::read(&mut fields);
        Some(Self { tsi, revision, receiver, have, total, host, detail })
    }
}
