//! Who a receiver is and how it stands. This follows the needs, under a kind of its own.
//!
//! ```text
//! kind (1), length of the rest (1), run (8), report number (4), state (1), reason (1),
//! its two numbers (8 each, unless the reason is 0), address (0, 4 or 16)
//! ```

use std::net::IpAddr;

use super::reason::Reason;
use crate::base::Fields;

pub(super) const STANDING: u8 = 5;
/// A standing takes at most this many bytes of the room for needs.
pub(crate) const MAX_STANDING_LENGTH: usize = 2 + ReportId::LENGTH + 2 + 2 * 8 + 16;
/// This bit of the state's byte says that the receiver is about to exit.
const LEAVING: u8 = 0x80;
const NO_REASON: u8 = 0;

/// A receiver draws this at random each time that it starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub(crate) u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) id: ReportId,
    pub(crate) condition: Condition,
    /// The address that the report left from. A sealed report has it, so that a copy which is sent
    /// from elsewhere cannot pass for another host's.
    pub(crate) address: Option<IpAddr>,
}

/// Names one report, as an acknowledgement does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ReportId {
    pub(crate) run: RunId,
    /// A run numbers its reports in order. The number wraps around.
    pub(crate) number: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Condition {
    pub(crate) state: HostActivity,
    /// Why some file is not in place. A receiver that is still at work may have a reason too.
    pub(crate) reason: Option<Reason>,
    pub(crate) is_leaving: bool,
}

/// What a receiver is doing about one offer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum HostActivity {
    Collecting = 0,
    /// It is finding out how much it holds already.
    Comparing = 1,
    /// It needs no more packets, and is decoding, hashing or syncing.
    Verifying = 2,
    RunningCommand = 3,
    /// It has done what it can until the sender offers more.
    Waiting = 4,
    Done = 5,
    Failed = 6,
}

impl HostActivity {
    /// A state that a later version has added counts as collecting.
    fn from_code(code: u8) -> Self {
        let known = [
            Self::Comparing,
            Self::Verifying,
            Self::RunningCommand,
            Self::Waiting,
            Self::Done,
            Self::Failed,
        ];
        known.into_iter().find(|&state| state as u8 == code).unwrap_or(Self::Collecting)
    }
}

impl Condition {
    /// Whether the report is to be repeated until the sender acknowledges it.
    pub(crate) fn is_final(self) -> bool {
        self.is_leaving || matches!(self.state, HostActivity::Done | HostActivity::Failed)
    }
}

impl ReportId {
    pub(crate) const LENGTH: usize = 12;

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        out.extend(self.run.0.to_be_bytes());
        out.extend(self.number.to_be_bytes());
    }

    pub(crate) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        Some(Self { run: RunId(fields.u64()?), number: fields.u32()? })
    }

    /// Whether this is the other report, or a later one of the same run.
    pub(crate) fn is_at_least(self, other: Self) -> bool {
        self.run == other.run && self.number.wrapping_sub(other.number).cast_signed() >= 0
    }
}

impl Standing {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let Condition { state, reason, is_leaving } = self.condition;
        let mut rest = Vec::new();
        self.id.write(&mut rest);
        rest.push(state as u8 | if is_leaving { LEAVING } else { 0 });
        match reason.map(Reason::to_code) {
            None => rest.push(NO_REASON),
            Some((code, numbers)) => {
                rest.push(code);
                rest.extend(numbers.map(u64::to_be_bytes).as_flattened());
            }
        }
        match self.address {
            None => {}
            Some(IpAddr::V4(address)) => rest.extend(address.octets()),
            Some(IpAddr::V6(address)) => rest.extend(address.octets()),
        }
        out.extend([STANDING, rest.len() as u8]);
        out.extend(rest);
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let [STANDING, length] = fields.array()? else { return None };
        let mut fields = Fields(fields.bytes(length.into())?);
        let id = ReportId::read(&mut fields)?;
        let state = fields.u8()?;
        let reason = match fields.u8()? {
            NO_REASON => None,
            code => Some(Reason::from_code(code, [fields.u64()?, fields.u64()?])),
        };
        let ipv6 = <[u8; 16]>::try_from(fields.0).map(IpAddr::from);
        let address = ipv6.or(<[u8; 4]>::try_from(fields.0).map(IpAddr::from)).ok();
        let is_leaving = state & LEAVING != 0;
        let condition =
            Condition { state: HostActivity::from_code(state & !LEAVING), reason, is_leaving };
        Some(Self { id, condition, address })
    }
}
