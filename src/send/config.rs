//! A sender's settings, once they have been checked.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use crate::auth::{Secret, SigningKey};
use crate::net::Endpoint;
use crate::net::send_socket::Marking;
use crate::proto::sender::{HostList, Policy, RateChoice, Until};
use crate::source::{Input, Selection};

/// All that a sender needs to start. It cannot be invalid.
#[derive(Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) input: Input,
    pub(crate) selection: Selection,
    /// Whether the run only says what it would send.
    pub(crate) is_dry_run: bool,
    pub(crate) policy: Policy,
    pub(crate) hosts: Option<Arc<HostList>>,
    pub(crate) destination: Destination,
    /// The memory for encoded blocks and repair symbols.
    pub(crate) memory: u64,
    pub(crate) key: Option<Arc<SigningKey>>,
    pub(crate) secret: Option<Secret>,
}

/// Where the packets go.
#[derive(Clone, PartialEq)]
pub(crate) struct Destination {
    /// With none, it is the default group.
    pub(crate) groups: Vec<Endpoint>,
    /// Receivers and relays can dial this.
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) way: Way,
    pub(crate) marking: Marking,
    pub(crate) mtu: Option<u16>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Way {
    /// Without any, the route decides.
    Interfaces(Vec<String>),
    Capture(PathBuf),
}

/// A smaller packet would be mostly headers.
pub(crate) const MIN_MTU: u16 = 256;

/// What the caller wants of a sender that is running.
#[derive(Clone)]
pub(crate) struct Steering {
    pub(crate) config: Config,
    /// This takes the place of the config's rate.
    pub(crate) rate: Option<RateChoice>,
    pub(crate) is_paused: bool,
}

impl Config {
    /// Whether a sender can go over to the other config within its session.
    pub(crate) fn can_become(&self, other: &Self) -> bool {
        let mut policy =
            Policy { rate: other.policy.rate, idle_rate: other.policy.idle_rate, ..self.policy };
        if !policy.is_stream() {
            policy.until = Until { duration: policy.until.duration, ..other.policy.until };
        }
        // A seal takes room in every packet, so it can be neither added nor taken away.
        let secret = self.secret.and(other.secret).or(self.secret);
        *other
            == Self {
                policy,
                hosts: other.hosts.clone(),
                key: other.key.clone(),
                secret,
                ..self.clone()
            }
    }
}

impl Steering {
    pub(super) fn policy(&self) -> Policy {
        Policy { rate: self.rate.unwrap_or(self.config.policy.rate), ..self.config.policy }
    }
}
