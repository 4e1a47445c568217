//! What one FDT instance says.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::file_entry::{FileEntry, Refused};
use crate::wire::{Toi, record};

/// The namespace of our own attributes.
pub(super) const OUR_NAMESPACE: &str = "urn:rqcast:fdt:1";

/// The most bytes in an instance, before and after decompression.
pub(crate) const MAX_LENGTH: usize = 4 << 20;

/// One FDT instance.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Fdt {
    /// When it expires, in NTP seconds, if the sender wrote a number.
    pub(crate) expires: Option<u64>,
    /// No later instance will add a file.
    pub(crate) complete: bool,
    pub(crate) offer: Option<OfferInfo>,
    pub(crate) entries: Vec<Result<FileEntry, Refused>>,
    pub(crate) record_page: Option<record::Page>,
}

impl Fdt {
    /// Returns the seconds that it stays valid from the sender's time `ntp`, which are negative if
    /// it has expired. Returns nothing if that cannot be told.
    pub(crate) fn lifetime(&self, ntp: u64) -> Option<i32> {
        // In the nearest era, Unix seconds that were written for NTP seconds are 66 years off.
        const THIRTY_YEARS: u32 = 30 * 365 * 86_400;
        let expires = self.expires? as u32;
        let now = (ntp >> 32) as u32;
        let seconds = expires.wrapping_sub(now) as i32;
        (seconds.unsigned_abs() < THIRTY_YEARS).then_some(seconds)
    }
}

/// Which objects are in the air. One of a session's instances has this.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct OfferInfo {
    /// This grows with each change.
    pub(crate) revision: u64,
    /// The ranges are in order, and do not overlap.
    pub(crate) tois: Vec<RangeInclusive<u32>>,
    /// The first of these is the manifest's, which is on offer too. The others are those of its
    /// entries, in order.
    pub(crate) manifest: Option<RangeInclusive<u32>>,
    /// The lowest TOI that has never been used.
    pub(crate) next: u32,
    /// The sender has nothing more to add for now.
    pub(crate) whole: bool,
    /// How many files the sender was asked to send and has had to leave out.
    pub(crate) omitted: u64,
    /// The sender wants reports, spread over this time.
    pub(crate) reports: Option<Duration>,
    /// The sender is in feedback mode with detail, and allows each receiver this many bits a second for
    /// them. It may change while the revision stays.
    pub(crate) report_rate: Option<u64>,
    /// The sender acknowledges final reports.
    pub(crate) has_acks: bool,
    /// The sender clears each file that hosts have in place, and wants to hear which those are.
    pub(crate) wants_placed: bool,
    /// The sender has been told to send no data for now. This too may change while the revision stays.
    pub(crate) is_paused: bool,
    /// Whether all that is still to be added are parts of the one file that is on offer.
    pub(crate) is_one_file: bool,
    /// A hot folder has this, and it may change while the revision stays.
    pub(crate) record: Option<record::Mark>,
}

impl OfferInfo {
    /// Whether the sender may delete or move the files that are confirmed. One of version 0.1.0, which
    /// acknowledges no reports, does not say whether it will.
    pub(crate) fn may_clear_files(&self) -> bool {
        self.wants_placed || !self.has_acks
    }

    pub(crate) fn contains(&self, toi: Toi) -> bool {
        let index = self.tois.partition_point(|range| u128::from(*range.end()) < toi.0);
        self.tois.get(index).is_some_and(|range| u128::from(*range.start()) <= toi.0)
            || self.manifest_toi() == Some(toi)
    }

    pub(crate) fn manifest_toi(&self) -> Option<Toi> {
        self.manifest.as_ref().map(|range| Toi((*range.start()).into()))
    }

    /// Whether this is the TOI of one of the manifest's entries, which is sent only on request.
    pub(crate) fn has_member(&self, toi: Toi) -> bool {
        self.manifest
            .as_ref()
            .is_some_and(|range| toi.0 > (*range.start()).into() && toi.0 <= (*range.end()).into())
    }

    /// All the TOIs on offer but the manifest's, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Toi> {
        self.tois.iter().cloned().flatten().map(|toi| Toi(toi.into()))
    }

    /// The first TOI on offer that is higher than this one.
    pub(crate) fn first_after(&self, toi: u32) -> Option<u32> {
        let index = self.tois.partition_point(|range| *range.end() <= toi);
        self.tois.get(index).map(|range| (toi + 1).max(*range.start()))
    }

    pub(crate) fn has_withdrawn(&self, toi: Toi) -> bool {
        toi.0 < self.next.into() && !self.contains(toi) && !self.has_member(toi)
    }

    pub(crate) fn len(&self) -> u64 {
        let lengths = self.tois.iter().map(|range| u64::from(range.end() - range.start()) + 1);
        lengths.sum::<u64>() + u64::from(self.manifest.is_some())
    }
}
