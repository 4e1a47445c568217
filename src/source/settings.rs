//! What the source has to know about its run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::base::Role;
use crate::base::units::Rate;
use crate::proto::sender::{Policy, Profile, RatePolicy, Repair, RunKind};
use crate::wire::bundle::Packing;

/// Above this many bits a second, a link would have to wait for bundles that are packed with care.
const FAST_LINK: u64 = 250_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) policy: Policy,
    pub(crate) profile: Profile,
    /// The time that a hot folder's files must stay the same, if the user has given one.
    pub(crate) settle: Option<Duration>,
    /// Whether the packets go to a capture file.
    pub(crate) is_capture: bool,
}

/// The sender's rate as it is now. Every clone sees the same value.
#[derive(Clone, Default)]
pub(crate) struct SharedRate(Arc<AtomicU64>);

impl Settings {
    /// A service waits for paths that are missing, where a command would fail.
    pub(super) fn is_service(&self) -> bool {
        self.policy.role == Role::Service
    }

    pub(super) fn packing(&self) -> Packing {
        match self.policy.rate.resolve(None) {
            _ if self.policy.coding.compression_level.is_some() => Packing::Tight,
            RatePolicy::Fixed(rate) if rate.nominal() <= FAST_LINK => Packing::Tight,
            RatePolicy::Fixed(_) | RatePolicy::Auto { .. } => Packing::Fast,
        }
    }

    /// Whether what receivers are taken to hold is never sent, since nobody can ask for it.
    pub(super) fn sends_only_deltas(&self) -> bool {
        self.policy.repair != Repair::Endless && !self.policy.has_feedback()
    }

    /// Whether small files that are on offer may be withdrawn to be bundled.
    pub(super) fn may_regroup(&self) -> bool {
        let is_update = self.policy.kind == RunKind::Files { is_update: true };
        self.policy.repair == Repair::Endless
            && !self.is_capture
            && !self.profile.is_compat
            && !is_update
            && !self.policy.removes_sources()
    }

    /// Whether a file is indexed when a report asks for that.
    pub(super) fn indexes_on_request(&self) -> bool {
        self.policy.has_feedback()
            && !self.profile.is_compat
            && self.policy.coding.compression_level.is_none()
    }
}

impl SharedRate {
    pub(super) fn get(&self) -> Rate {
        Rate::Bits(self.0.load(Ordering::Relaxed))
    }

    pub(crate) fn set(&self, rate: Rate) {
        self.0.store(rate.nominal(), Ordering::Relaxed);
    }
}
