//! Versions of a file, and what the ledger says of them.

use crate::base::time::Wall;
use crate::wire::Tsi;
use crate::wire::bundle::Member;
use crate::wire::fdt::ClockStep;

/// What places one version of a file among the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Version {
    /// The session that offers it, if the sender is rqcast.
    pub(crate) tsi: Option<Tsi>,
    /// When it was first offered, by the sender's clock.
    pub(crate) offered: Wall,
    /// The same moment by our clock, which lets senders whose clocks disagree be compared.
    pub(crate) local: Wall,
    /// Whether a trusted key vouches for `offered`.
    pub(crate) signed: bool,
}

impl Version {
    /// Returns the version of a member of the bundle that has this version. A member that was packed
    /// anew keeps the time of its first offer.
    pub(super) fn of_member(self, member: &Member, clock_step: ClockStep) -> Self {
        let offered = member.offered.unwrap_or(self.offered).min(self.offered);
        let earlier_by =
            clock_step.correct(self.offered).0.saturating_sub(clock_step.correct(offered).0);
        let local = Wall(self.local.0.saturating_sub(earlier_by));
        Self { offered, local, ..self }
    }
}

/// Whether anything has a name now, whatever it holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Present,
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Wanted,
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
