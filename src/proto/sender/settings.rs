//! What kind of run this is. Only the rates, the hosts and the key can change during a session.

use std::sync::Arc;
use std::time::Duration;

use super::destination::ChannelKind;
use super::hosts::HostList;
use super::profile::{CodingChoice, Profile};
use super::stream_limits::StreamLimits;
use crate::auth::SigningKey;
use crate::base::Role;
use crate::base::units::{Percent, Rate};
use crate::wire::report::report_spread;
use crate::wire::{Esi, Tsi};

/// Any wired LAN carries the first of these, and any link that is worth using the second.
pub(super) const DEFAULT_RATE: Rate = Rate::Bits(50_000_000);
const DEFAULT_MIN_RATE: u64 = 1_000_000;

/// What the user has asked of the protocol.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Policy {
    pub(crate) kind: RunKind,
    pub(crate) repair: Repair,
    /// When a file has had its repair, an idle link sends more of it for this long.
    pub(crate) resend_time: Duration,
    pub(crate) rate: RateChoice,
    /// The rate while no receiver needs anything, if the user has given one.
    pub(crate) idle_rate: Option<Rate>,
    pub(crate) until: Until,
    pub(crate) coding: CodingChoice,
    pub(crate) role: Role,
    /// Whether it stays, and sends only what receivers ask for.
    pub(crate) is_on_demand: bool,
    /// Whether receivers and relays can ask for channels of their own.
    pub(crate) listens: bool,
    /// Whether it has asked for reports earlier in the session. It then goes on doing so.
    pub(crate) had_feedback: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RunKind {
    /// The files are known at the start. With `is_update`, receivers are taken to hold a basis.
    Files {
        is_update: bool,
    },
    /// Files come and go, and the sender stays when all are sent.
    HotFolder {
        removes_sources: bool,
    },
    Stream(StreamLimits),
}

/// How much repair each block gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repair {
    Endless,
    Limited(Percent),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RateChoice {
    Default,
    Fixed(Rate),
    Auto { min: Option<Rate>, max: Option<Rate> },
}

/// A [`RateChoice`] with its defaults filled in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RatePolicy {
    Fixed(Rate),
    /// The rate follows the receivers, between these numbers of bits a second.
    Auto {
        min: u64,
        max: u64,
    },
}

/// What ends a run, besides the end of its repair.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Until {
    /// This many receivers are to confirm.
    pub(crate) expected: Option<u32>,
    pub(crate) duration: Option<Duration>,
    /// Without this, no host is ever given up.
    pub(crate) patience: Option<Patience>,
}

/// When a host that is expected is given up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Patience {
    /// It may stay unheard for this long.
    pub(crate) wait: Duration,
    /// It may make no progress for this long.
    pub(crate) drop_after: Duration,
}

/// The policy, with what is known only once the sockets are open.
#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) policy: Policy,
    /// With a list, only its hosts count towards those that are expected.
    pub(crate) hosts: Option<Arc<HostList>>,
    /// The channels that are there from the start. A sender that listens may have none.
    pub(crate) channels: Vec<ChannelKind>,
    /// The cookies of the listening port are made from these random bytes.
    pub(crate) cookie_key: [u8; 32],
    pub(crate) tsi: Tsi,
    /// No packet is longer than this before it is sealed.
    pub(crate) packet_size: usize,
    /// Each packet has this many bytes around it on the link, those of its seal included.
    pub(crate) packet_overhead: usize,
    /// The bits a second of the slowest interface, if that is known.
    pub(crate) link_speed: Option<u64>,
    pub(crate) key: Option<Arc<SigningKey>>,
    /// All of the sender's choices by chance follow from this.
    pub(crate) seed: u64,
}

impl Policy {
    /// Whether receivers are asked for reports.
    pub(crate) fn has_feedback(&self) -> bool {
        self.until.expected.is_some()
            || matches!(self.rate, RateChoice::Auto { .. })
            || self.is_on_demand
            || self.listens
            || self.had_feedback
    }

    pub(crate) fn report_spread(&self) -> Option<Duration> {
        self.has_feedback().then(|| report_spread(self.until.expected))
    }

    /// Whether the sender stays when every host has everything.
    pub(crate) fn stays_when_done(&self) -> bool {
        self.is_hot_folder() || self.is_on_demand
    }

    pub(crate) fn is_hot_folder(&self) -> bool {
        matches!(self.kind, RunKind::HotFolder { .. })
    }

    /// Whether files are numbered. Other FLUTE software may not take the FDT instances that a record needs.
    pub(crate) fn has_record(&self) -> bool {
        self.is_hot_folder() && !self.coding.is_compat()
    }

    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.kind, RunKind::Stream(_))
    }

    pub(crate) fn is_one_way_stream(&self) -> bool {
        self.is_stream() && !self.has_feedback()
    }

    /// Whether each of several unicast addresses can be sent only what its own reports ask for.
    pub(crate) fn serves_addresses_apart(&self) -> bool {
        self.has_feedback() && self.repair == Repair::Endless && !self.coding.is_compat()
    }

    pub(crate) fn removes_sources(&self) -> bool {
        self.kind == RunKind::HotFolder { removes_sources: true }
    }

    /// Whether the run is over once its repair has been sent.
    pub(crate) fn ends_with_repair(&self) -> bool {
        self.repair != Repair::Endless && !self.is_hot_folder()
    }

    /// Whether the run is over once the expected receivers have confirmed.
    pub(crate) fn ends_with_confirmations(&self) -> bool {
        self.until.expected.is_some() && !self.stays_when_done()
    }

    /// Whether each file that comes is sent once, while the sender stays.
    pub(crate) fn sends_each_file_once(&self) -> bool {
        self.repair != Repair::Endless && self.is_hot_folder()
    }

    /// Whether only a stop ends the run.
    pub(crate) fn is_endless(&self) -> bool {
        self.until.duration.is_none() && !self.ends_with_repair() && !self.ends_with_confirmations()
    }
}

impl Repair {
    pub(crate) fn limit(self) -> Option<Percent> {
        match self {
            Self::Endless => None,
            Self::Limited(percent) => Some(percent),
        }
    }

    /// Whether any repair symbol is ever sent.
    pub(crate) fn is_any(self) -> bool {
        self.limit().is_none_or(|percent| percent.of(1) > 0)
    }
}

impl RateChoice {
    /// `link_speed` is that of the slowest interface, if it is known.
    pub(crate) fn resolve(self, link_speed: Option<u64>) -> RatePolicy {
        match self {
            Self::Default => RatePolicy::Fixed(DEFAULT_RATE),
            Self::Fixed(rate) => RatePolicy::Fixed(rate),
            Self::Auto { min, max } => {
                let max = max.map_or(link_speed, Rate::bits).unwrap_or(u64::MAX - 1);
                let min = min.map_or(DEFAULT_MIN_RATE.min(max), Rate::nominal);
                RatePolicy::Auto { min, max: max.max(min) }
            }
        }
    }
}

impl RatePolicy {
    /// The rate while nothing is known of any receiver.
    pub(crate) fn initial_rate(self) -> Rate {
        match self {
            Self::Fixed(rate) => rate,
            Self::Auto { min, max } => Rate::Bits(DEFAULT_RATE.nominal().clamp(min, max)),
        }
    }
}

impl Settings {
    pub(crate) fn profile(&self) -> Profile {
        Profile::new(&self.policy.coding, self.packet_size)
    }

    pub(crate) fn rate_policy(&self) -> RatePolicy {
        self.policy.rate.resolve(self.link_speed)
    }

    /// A sender that listens keeps the sum of its channels within this many bits a second.
    pub(crate) fn total_rate(&self) -> Option<u64> {
        let most = match self.rate_policy() {
            RatePolicy::Fixed(rate) => rate.bits(),
            RatePolicy::Auto { max, .. } => Some(max),
        };
        most.filter(|_| self.policy.listens)
    }

    pub(crate) fn has_several_channels(&self) -> bool {
        self.policy.listens || self.channels.len() > 1
    }

    /// Every block starts at this ESI. A sender of only repair starts in the upper half of the ESIs,
    /// and far from their end.
    pub(crate) fn first_esi(&self) -> Esi {
        if !self.policy.coding.is_repair_only {
            return Esi(0);
        }
        let Esi(half) = Esi::first_of_repair_only(self.policy.coding.scheme);
        Esi(half + fastrand::Rng::with_seed(self.seed).u32(..half - half / 4))
    }
}
