//! The flags of `rqcast send`, which are also the keys of a `[[send]]` table.

mod validation;

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::catalog::MemoryFile;
use super::core::Order;
use super::feedback::RatePolicy;
use crate::base::flags::one_or_many;
use crate::base::units::{Percent, Rate, RateChoice, Size, TimeLimit};
use crate::net::Group;
use crate::net::send_socket::Marking;
pub(crate) use validation::InvalidOptions;
pub(super) use validation::{MIN_MTU, validate};

/// Any wired LAN carries the first of these, and any link that is worth using the second.
const DEFAULT_RATE: Rate = Rate::Bits(50_000_000);
const DEFAULT_MIN_RATE: Rate = Rate::Bits(1_000_000);
/// This is spelled as the help shows it.
const DEFAULT_MEMORY: &str = "512M";

/// A stream with no way back gets enough repair for nearly 20% of loss, unless `--repair` says.
const DEFAULT_STREAM_REPAIR: &str = "25%";
/// A reader may well stall for some seconds, as when a disk spins up, but hardly for this long.
const DEFAULT_DROP_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fec {
    /// RFC 6330
    #[default]
    Raptorq,
    /// RFC 5053
    Raptor,
    /// RFC 5445: a plain carousel
    None,
}

#[derive(Debug, Clone, PartialEq, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[cfg_attr(feature = "cli", group(id = "send-options"))]
pub(crate) struct Options {
    /// Files, directories or block devices to send; `-` is standard input
    #[cfg_attr(feature = "cli", arg(value_name = "PATH", required_unless_present = "watch"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) paths: Vec<PathBuf>,

    /// Only a program that embeds the sender can give these.
    #[cfg_attr(feature = "cli", arg(skip))]
    #[serde(skip)]
    pub(crate) memory_files: Vec<MemoryFile>,

    /// Send what is in this directory, and what is put there later
    #[cfg_attr(feature = "cli", arg(long, value_name = "DIR"))]
    pub(crate) watch: Option<PathBuf>,

    /// With --watch, send a file once it has not changed for this long [default: 0.3s]
    #[cfg_attr(feature = "cli", arg(long, value_name = "TIME"))]
    pub(crate) settle: Option<TimeLimit>,

    /// With --watch, move each file to this directory once its --repair has left or --expect is met
    #[cfg_attr(feature = "cli", arg(long, value_name = "DIR"))]
    pub(crate) move_sent: Option<PathBuf>,

    /// With --watch, delete each file once its --repair has left or --expect is met
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) delete_sent: bool,

    /// Send to this multicast group or host; repeatable [default: 239.1.1.1:4001]
    #[cfg_attr(feature = "cli", arg(long, value_name = "ADDR[:PORT]"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<Group>,

    /// Send through this interface; repeatable [default: the route to the group]
    #[cfg_attr(feature = "cli", arg(long, value_name = "NAME|ADDR"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// Bits a second on the link for each group, headers counted; `max`; or `auto`, to follow the slowest receiver [default: 50M]
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) rate: Option<RateChoice>,

    /// With --rate auto, never send slower than this [default: 1M]
    #[cfg_attr(feature = "cli", arg(long, value_name = "RATE"))]
    pub(crate) min_rate: Option<Rate>,

    /// With --rate auto, never send faster than this [default: the interface's speed]
    #[cfg_attr(feature = "cli", arg(long, value_name = "RATE"))]
    pub(crate) max_rate: Option<Rate>,

    /// With --expect, the rate while no receiver needs anything [default: 2% of the rate]
    #[cfg_attr(feature = "cli", arg(long, value_name = "RATE"))]
    pub(crate) idle_rate: Option<Rate>,

    /// Stop after this much repair, such as 25% [default: repair without end]
    #[cfg_attr(feature = "cli", arg(long, value_name = "PERCENT"))]
    pub(crate) repair: Option<Percent>,

    /// Send first what a holder of this old version of the file or tree lacks, and with --repair only that
    #[cfg_attr(feature = "cli", arg(long, value_name = "OLD"))]
    pub(crate) since: Option<PathBuf>,

    /// Send only repair, from a random symbol on, so as to add to another sender of the same files
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) repair_only: bool,

    /// Stop after this long, such as 10m
    #[cfg_attr(feature = "cli", arg(long, value_name = "TIME"))]
    pub(crate) duration: Option<TimeLimit>,

    /// Send what receivers report that they need, and stop when this many receivers have everything
    #[cfg_attr(feature = "cli", arg(long, value_name = "N", value_parser = parse_count))]
    pub(crate) expect: Option<NonZeroU32>,

    /// Send the one PATH in order as it comes, with no temporary file, for `recv --to -`
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) stream: bool,

    /// With --stream and --expect, start after this long even if fewer receivers are there
    #[cfg_attr(feature = "cli", arg(long, value_name = "TIME"))]
    pub(crate) wait: Option<TimeLimit>,

    /// With --stream and --expect, drop a receiver that makes no progress for this long [default: 60s]
    #[cfg_attr(feature = "cli", arg(long, value_name = "TIME"))]
    pub(crate) drop_after: Option<TimeLimit>,

    /// The code
    #[cfg_attr(feature = "cli", arg(long, value_enum, default_value_t))]
    pub(crate) fec: Fec,

    /// The order of the blocks [default: interleaved; with --compat, sequential]
    #[cfg_attr(feature = "cli", arg(long, value_enum))]
    pub(crate) order: Option<Order>,

    /// Send what other FLUTE receivers need: small blocks in order, Content-MD5, no bundles
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) compat: bool,

    /// The routers that a packet may cross, plus one [default: 1 for multicast]
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) ttl: Option<u8>,

    /// The DiffServ code point, from 0 to 63
    #[cfg_attr(feature = "cli", arg(long, default_value_t))]
    pub(crate) dscp: u8,

    /// The largest IP packet [default: the interface's MTU, up to 9000]
    #[cfg_attr(feature = "cli", arg(long, value_name = "BYTES"))]
    pub(crate) mtu: Option<u16>,

    /// The memory for encoded blocks and repair symbols
    #[cfg_attr(feature = "cli", arg(long, value_name = "SIZE", default_value = DEFAULT_MEMORY))]
    pub(crate) memory: Size,

    /// Cut files that are larger than this into parts [default: about 6 GB]
    #[cfg_attr(feature = "cli", arg(long, value_name = "SIZE"))]
    pub(crate) part_size: Option<Size>,

    /// The name that the one PATH arrives under; needed for `-`
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) name: Option<PathBuf>,

    /// Sign with the Ed25519 private key in this file
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    pub(crate) sign_key: Option<PathBuf>,

    /// Seal every packet with the secret in this file
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    pub(crate) secret: Option<PathBuf>,

    /// Print one JSON event a line on standard output
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) json: bool,

    /// Write the packets to this capture file, and open no socket
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    pub(crate) pcap: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            paths: Vec::new(),
            memory_files: Vec::new(),
            watch: None,
            settle: None,
            move_sent: None,
            delete_sent: false,
            group: Vec::new(),
            interface: Vec::new(),
            rate: None,
            min_rate: None,
            max_rate: None,
            idle_rate: None,
            repair: None,
            since: None,
            repair_only: false,
            duration: None,
            expect: None,
            stream: false,
            wait: None,
            drop_after: None,
            fec: Fec::default(),
            order: None,
            compat: false,
            ttl: None,
            dscp: 0,
            mtu: None,
            memory: DEFAULT_MEMORY.parse().expect("the default is a size"),
            part_size: None,
            name: None,
            sign_key: None,
            secret: None,
            json: false,
            pcap: None,
        }
    }
}

impl Options {
    pub(crate) fn reads_stdin(&self) -> bool {
        self.paths.iter().any(|path| path == Path::new("-"))
    }

    /// Whether only a signal ends the run.
    pub(crate) fn is_endless(&self) -> bool {
        let ends_with_its_files = self.repair.is_some() || self.expect.is_some() || self.stream;
        self.duration.is_none() && (self.watch.is_some() || !ends_with_its_files)
    }

    /// Whether files leave the hot folder once they are sent.
    pub(super) fn clears_folder(&self) -> bool {
        self.move_sent.is_some() || self.delete_sent
    }

    /// The rate, unless it is to be found from reports.
    pub(crate) fn fixed_rate(&self) -> Option<Rate> {
        match self.rate {
            None => Some(DEFAULT_RATE),
            Some(RateChoice::Fixed(rate)) => Some(rate),
            Some(RateChoice::Auto) => None,
        }
    }

    /// `link_speed` is that of the slowest interface, if it is known.
    pub(super) fn rate_policy(&self, link_speed: Option<u64>) -> RatePolicy {
        if let Some(rate) = self.fixed_rate() {
            return RatePolicy::Fixed(rate);
        }
        let max = self.max_rate.or(link_speed.map(Rate::Bits)).unwrap_or(Rate::Max);
        let max = max.bits().unwrap_or(u64::MAX - 1);
        let min = self.min_rate.map_or(DEFAULT_MIN_RATE.nominal().min(max), Rate::nominal);
        RatePolicy::Auto { min, max: max.max(min) }
    }

    /// The repair that each block gets, unless there is no end to it.
    pub(super) fn repair_limit(&self) -> Option<Percent> {
        let is_one_way_stream = self.stream && self.expect.is_none();
        let default = || DEFAULT_STREAM_REPAIR.parse().expect("the default is a share");
        self.repair.or(is_one_way_stream.then(default))
    }

    pub(super) fn drop_after(&self) -> Duration {
        self.drop_after.map_or(DEFAULT_DROP_AFTER, |time| time.0)
    }

    pub(super) fn asks_for_reports(&self) -> bool {
        self.expect.is_some() || self.fixed_rate().is_none()
    }

    pub(super) fn marking(&self) -> Marking {
        Marking { ttl: self.ttl, dscp: self.dscp }
    }

    pub(super) fn order(&self) -> Order {
        match self.order {
            Some(order) => order,
            None if self.compat || self.stream => Order::Sequential,
            None => Order::Interleaved,
        }
    }
}

fn parse_count(text: &str) -> Result<NonZeroU32, &'static str> {
    text.parse().map_err(|_| "give a number from 1 up")
}
