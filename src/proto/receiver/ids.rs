//! The names by which the state machine and its driver refer to sessions, objects and attempts.

use std::net::IpAddr;

use crate::base::digest::Tag;
use crate::wire::{Toi, Tsi};

/// A session is named by its sender's address and its TSI (RFC 5651 §4.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct SessionId {
    pub(crate) source: IpAddr,
    pub(crate) tsi: Tsi,
}

/// An object is named by its session and its TOI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ObjectId {
    pub(crate) session: SessionId,
    pub(crate) toi: Toi,
}

/// Names one attempt at a transfer, so that the responses of an abandoned attempt are ignored.
///
/// The attempts of older transfers sort first, which is the order that work is done in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct AttemptId {
    /// This counts all the transfers that the state machine has made.
    serial: u64,
    /// This counts the attempts of this transfer.
    number: u64,
    /// The transfer's key, which is the same after a restart and names its download on disk.
    pub(crate) key: Tag,
}

impl AttemptId {
    pub(crate) fn first(serial: u64, key: Tag) -> Self {
        Self { serial, number: 0, key }
    }

    pub(crate) fn serial(self) -> u64 {
        self.serial
    }

    pub(crate) fn next(self) -> Self {
        Self { number: self.number + 1, ..self }
    }
}
