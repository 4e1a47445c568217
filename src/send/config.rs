//! A sender's settings, once they have been checked.

use std::path::PathBuf;
use std::sync::Arc;

use crate::auth::{Secret, SigningKey};
use crate::net::Group;
use crate::net::send_socket::Marking;
use crate::proto::sender::{HostList, Policy};
use crate::source::Input;

/// All that a sender needs to start. It cannot be invalid.
#[derive(Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) input: Input,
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
    /// There is at least one.
    pub(crate) groups: Vec<Group>,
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
