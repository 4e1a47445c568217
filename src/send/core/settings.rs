//! What stays the same for a whole session.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use crate::auth::SigningKey;
use crate::base::units::Percent;
use crate::net::link_overhead;
use crate::wire::fdt::Dialect;
use crate::wire::{Esi, Tsi};

/// The Ethernet, IPv4 and UDP headers, which is near enough for sharing out any link.
pub(crate) const LINK_HEADERS: u64 = link_overhead(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) as u64;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(crate) tsi: Tsi,
    /// No packet is longer than this.
    pub(crate) packet_size: usize,
    pub(crate) order: Order,
    /// Each block gets this much repair. Without a limit, repair never ends.
    pub(crate) repair: Option<Percent>,
    /// Every block starts at this ESI, which is 0 unless only repair is sent.
    pub(crate) first_esi: Esi,
    pub(crate) dialect: Dialect,
    pub(crate) key: Option<Arc<SigningKey>>,
    /// Receivers spread their reports over this time, if reports are wanted.
    pub(crate) reports: Option<Duration>,
    /// Whether it asks for reports with detail, and numbers its packets for them.
    pub(crate) is_steered: bool,
    /// Whether a run that has sent all its repair waits for confirmations.
    pub(crate) awaits_confirmations: bool,
    /// Whether the objects are a stream's segments, of which a receiver can do without none.
    pub(crate) is_stream: bool,
    /// Whether the sender stays, for files to come, when all is sent.
    pub(crate) is_standing: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Order {
    /// All blocks at once, a little of each: best under loss and for late receivers
    Interleaved,
    /// Block after block, each with its repair: reads and writes the disk in order
    Sequential,
}
