//! Versions of a file, and what the ledger says of them.

use crate::auth::PublicKey;
use crate::base::digest::Digest;
use crate::base::time::Wall;
use crate::event::{DigestCheck, ReceiveEvent, SkipReason};
use crate::wire::bundle::Member;
use crate::wire::fdt::{ClockStep, FileInfo};
use crate::wire::{FileName, Tsi};

/// What places one version of a file among the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Version {
    /// The session that offers it, if the sender is rqcast.
    pub(crate) tsi: Option<Tsi>,
    /// When it was first offered, by the sender's clock.
    pub(crate) offered: Wall,
    /// The same moment by our clock, which lets senders whose clocks disagree be compared.
    pub(crate) local: Wall,
    /// The trusted key that vouches for `offered`, if one does.
    pub(crate) signer: Option<PublicKey>,
}

impl Version {
    /// Returns the version of a member of the bundle that has this version. A member that was packed
    /// anew keeps the time of its first offer.
    pub(crate) fn of_member(self, member: &Member, clock_step: ClockStep) -> Self {
        self.of_earlier(member.offered.unwrap_or(self.offered), clock_step)
    }

    /// Returns the version of something that the same sender first offered at this time.
    pub(crate) fn of_earlier(self, offered: Wall, clock_step: ClockStep) -> Self {
        let offered = offered.min(self.offered);
        let earlier_by =
            clock_step.correct(self.offered).0.saturating_sub(clock_step.correct(offered).0);
        let local = Wall(self.local.0.saturating_sub(earlier_by));
        Self { offered, local, ..self }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum VersionCheck {
    Wanted,
    /// The user does not want it.
    Excluded,
    /// This very version was delivered, and its consumer has taken it away.
    Taken,
    /// A newer version was delivered. There are times if signatures have decided that.
    Superseded(Option<SignedTimes>),
}

/// When two versions of a name were first offered, each by the clock of its sender.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SignedTimes {
    /// The version that is on offer now.
    pub(crate) offered: Wall,
    /// The version that has been delivered.
    pub(crate) delivered: Wall,
}

/// One version of a file: what it is, and where it stands among the others of its name.
#[derive(Debug, Clone)]
pub(crate) struct FileVersion {
    pub(crate) info: FileInfo,
    pub(crate) version: Version,
}

impl FileVersion {
    /// Returns the version of a member of this bundle.
    pub(crate) fn of_member(&self, member: &Member) -> Version {
        self.version.of_member(member, self.info.clock_step)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitResult {
    Delivered {
        size: u64,
        sha256: Digest,
        check: DigestCheck,
    },
    /// The user has excluded it, and no event is given.
    Excluded,
    /// The same content was there already.
    Present,
    /// All that is wanted of a bundle is there, but some member is excluded or superseded.
    Partial,
    /// This version was delivered before, and its consumer has taken it away.
    Taken,
    /// A newer version was delivered.
    Superseded(Option<SignedTimes>),
}

impl CommitResult {
    /// Says why a file with this version check is not put in place, if it is not.
    pub(crate) fn instead(version_check: VersionCheck) -> Option<Self> {
        match version_check {
            VersionCheck::Wanted => None,
            VersionCheck::Excluded => Some(Self::Excluded),
            VersionCheck::Taken => Some(Self::Taken),
            VersionCheck::Superseded(times) => Some(Self::Superseded(times)),
        }
    }

    /// Says why a file is not delivered, unless it is.
    pub(crate) fn skipped_event(self, file: FileName) -> Option<ReceiveEvent> {
        let reason = match self {
            Self::Delivered { .. } | Self::Excluded => return None,
            Self::Present | Self::Partial => SkipReason::Present,
            Self::Taken => SkipReason::Taken,
            Self::Superseded(times) => SkipReason::Superseded {
                offered: times.map(|times| times.offered.system_time()),
                delivered: times.map(|times| times.delivered.system_time()),
            },
        };
        Some(ReceiveEvent::Skipped { file, reason })
    }
}
