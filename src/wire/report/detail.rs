//! What version 2 adds to a report, after the host name: how packets arrive, and what is needed.
//!
//! ```text
//! version (1), flags (1), sequence (4), arrival (6), packets (4), local drops (2), backlog (2),
//! bytes held (6), needs, standing, placed
//! ```

use std::time::Duration;

use super::Placed;
use super::need::Need;
use super::standing::Standing;
use crate::base::Fields;

/// A sender names this version in its FDT if it reads the detail.
pub(crate) const DETAIL_VERSION: u8 = 2;
/// A sender names this version if it also acknowledges final reports. The detail keeps its version.
pub(crate) const ACK_VERSION: u8 = 3;
const WANTS_CAROUSEL: u8 = 1;
const FOLLOWS_STREAM: u8 = 2;
const CAN_DIAL: u8 = 4;
/// Times in microseconds and counts of bytes have this many octets, which is ample for both.
const WIDE: usize = 6;

/// All counts are totals since the receiver first heard the session, so a report that is lost takes
/// nothing with it. They wrap around.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Detail {
    /// The receiver lacks something that it cannot list, such as a file that has not been described
    /// to it or that has failed.
    pub(crate) wants_carousel: bool,
    /// The receiver takes a stream from its start, and `held_bytes` is how far it has all of it.
    pub(crate) follows_stream: bool,
    /// The sender's listening port has answered the receiver, so it could do without the group.
    pub(crate) can_dial: bool,
    /// The sequence number, from the CCI, of the last packet that the report takes into account.
    pub(crate) sequence: u32,
    /// When that packet reached the host, on a clock of the receiver's that never steps.
    pub(crate) arrival: Duration,
    /// How many of the session's packets have come.
    pub(crate) packets: u32,
    /// How often the host has dropped packets for want of a buffer.
    pub(crate) local_drops: u16,
    /// How long that packet waited on the host before it was handled, in whole milliseconds.
    pub(crate) backlog: Duration,
    /// The bytes of the offer that the receiver has, in place or not.
    pub(crate) held_bytes: u64,
    /// These are in the order of the offer. The list may stop short of the receiver's last need.
    pub(crate) needs: Vec<Need>,
    /// Receivers of version 0.1.0 give none.
    pub(crate) standing: Option<Standing>,
    pub(crate) placed: Placed,
}

impl Detail {
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let backlog = u16::try_from(self.backlog.as_millis()).unwrap_or(u16::MAX);
        out.push(DETAIL_VERSION);
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        out.push(
            flag(self.wants_carousel, WANTS_CAROUSEL)
                | flag(self.follows_stream, FOLLOWS_STREAM)
                | flag(self.can_dial, CAN_DIAL),
        );
        out.extend(self.sequence.to_be_bytes());
        write_wide(self.arrival.as_micros() as u64, out);
        out.extend(self.packets.to_be_bytes());
        out.extend(self.local_drops.to_be_bytes());
        out.extend(backlog.to_be_bytes());
        write_wide(self.held_bytes, out);
        for need in &self.needs {
            need.write(out);
        }
        if let Some(standing) = &self.standing {
            standing.write(out);
            self.placed.write(out);
        }
    }

    /// Returns nothing if there is no detail, or none that we can read.
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        if fields.u8()? != DETAIL_VERSION {
            return None;
        }
        let flags = fields.u8()?;
        Some(Self {
            wants_carousel: flags & WANTS_CAROUSEL != 0,
            follows_stream: flags & FOLLOWS_STREAM != 0,
            can_dial: flags & CAN_DIAL != 0,
            sequence: fields.u32()?,
            arrival: Duration::from_micros(read_wide(fields)?),
            packets: fields.u32()?,
            local_drops: u16::from_be_bytes(fields.array()?),
            backlog: Duration::from_millis(u16::from_be_bytes(fields.array()?).into()),
            held_bytes: read_wide(fields)?,
            needs: std::iter::from_fn(|| Need::read(fields)).collect(),
            standing: Standing::read(fields),
            placed: Placed::read(fields).unwrap_or_default(),
        })
    }
}

fn write_wide(number: u64, out: &mut Vec<u8>) {
    out.extend(&number.to_be_bytes()[size_of::<u64>() - WIDE..]);
}

fn read_wide(fields: &mut Fields<'_>) -> Option<u64> {
    let mut bytes = [0; size_of::<u64>()];
    bytes[size_of::<u64>() - WIDE..].copy_from_slice(fields.bytes(WIDE)?);
    Some(u64::from_be_bytes(bytes))
}
