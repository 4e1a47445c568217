//! The flags of `rqcast send`, which are also the keys of a `[[send]]` table.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use super::core::Order;
use crate::base::flags::{flag_defaults, one_or_many};
use crate::base::units::{Percent, Rate, Size, Span};
use crate::net::Group;
use crate::net::send_socket::Marking;

pub(super) const MIN_MTU: u16 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fec {
    /// RFC 6330
    Raptorq,
    /// RFC 5053
    Raptor,
    /// RFC 5445: a plain carousel
    None,
}

#[derive(Debug, Clone, PartialEq, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[group(id = "send-options")]
pub(crate) struct Options {
    /// Files, directories or block devices to send; `-` is standard input
    #[arg(value_name = "PATH", required_unless_present = "watch")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) paths: Vec<PathBuf>,

    /// Send what is in this directory, and what is put there later
    #[arg(long, value_name = "DIR")]
    pub(crate) watch: Option<PathBuf>,

    /// Send to this multicast group or host; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<Group>,

    /// Send through this interface; repeatable [default: the route to the group]
    #[arg(long, value_name = "NAME|ADDR")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// Bits a second on the link for each group, headers counted, or `max`
    #[arg(long, default_value = "50M")]
    pub(crate) rate: Rate,

    /// Stop after this much repair, such as 25% [default: repair without end]
    #[arg(long, value_name = "PERCENT")]
    pub(crate) repair: Option<Percent>,

    /// Stop after this long, such as 10m
    #[arg(long, value_name = "TIME")]
    pub(crate) duration: Option<Span>,

    /// Ask for reports, and stop when this many receivers have everything
    #[arg(long, value_name = "N", value_parser = |text: &str| text.parse::<NonZeroU32>().map_err(|_| "give a number from 1 up"))]
    pub(crate) expect: Option<NonZeroU32>,

    /// The code
    #[arg(long, value_enum, default_value = "raptorq")]
    pub(crate) fec: Fec,

    /// The order of the blocks [default: interleaved; with --compat, sequential]
    #[arg(long, value_enum)]
    pub(crate) order: Option<Order>,

    /// Send what other FLUTE receivers need: small blocks in order, Content-MD5, no bundles
    #[arg(long)]
    pub(crate) compat: bool,

    /// The routers that a packet may cross, plus one [default: 1 for multicast]
    #[arg(long)]
    pub(crate) ttl: Option<u8>,

    /// The DiffServ code point, from 0 to 63
    #[arg(long, default_value = "0")]
    pub(crate) dscp: u8,

    /// The largest IP packet [default: the interface's MTU, up to 9000]
    #[arg(long, value_name = "BYTES")]
    pub(crate) mtu: Option<u16>,

    /// The memory for encoded blocks and repair symbols
    #[arg(long, value_name = "SIZE", default_value = "512M")]
    pub(crate) memory: Size,

    /// Cut files that are larger than this into parts [default: about 6 GB]
    #[arg(long, value_name = "SIZE")]
    pub(crate) part_size: Option<Size>,

    /// The name that the one PATH arrives under; needed for `-`
    #[arg(long)]
    pub(crate) name: Option<PathBuf>,

    /// Sign with the Ed25519 private key in this file
    #[arg(long, value_name = "FILE")]
    pub(crate) sign_key: Option<PathBuf>,

    /// Seal every packet with the secret in this file
    #[arg(long, value_name = "FILE")]
    pub(crate) secret: Option<PathBuf>,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    pub(crate) json: bool,

    /// Write the packets to this capture file, and open no socket
    #[arg(long, value_name = "FILE")]
    pub(crate) pcap: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        let mut options: Self = flag_defaults(&["."]);
        options.paths.clear();
        options
    }
}

impl Options {
    pub(crate) fn reads_stdin(&self) -> bool {
        self.paths.iter().any(|path| path == Path::new("-"))
    }

    /// Whether only a signal ends the run.
    pub(super) fn is_endless(&self) -> bool {
        self.duration.is_none()
            && (self.watch.is_some() || self.repair.is_none() && self.expect.is_none())
    }

    pub(super) fn marking(&self) -> Marking {
        Marking { ttl: self.ttl, dscp: self.dscp }
    }

    pub(super) fn order(&self) -> Order {
        self.order.unwrap_or(if self.compat { Order::Sequential } else { Order::Interleaved })
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let is_capture = self.pcap.is_some();
        let mistakes = [
            (
                self.paths.is_empty() && self.watch.is_none(),
                "there is nothing to send; give `paths` or `watch`",
            ),
            (!self.paths.is_empty() && self.watch.is_some(), "give paths or `watch`, not both"),
            (self.name.is_some() && self.paths.len() != 1, "--name needs exactly one path"),
            (
                self.reads_stdin() && self.name.is_none(),
                "standard input needs a name; give --name, and no other path",
            ),
            (
                is_capture && self.repair.is_none() && self.duration.is_none(),
                "--pcap would never end; give --repair or --duration",
            ),
            (is_capture && self.expect.is_some(), "--pcap hears no reports; leave out --expect"),
            (
                is_capture && self.watch.is_some(),
                "--pcap cannot wait for files; give the directory as a path",
            ),
            (self.dscp > 63, "--dscp must be from 0 to 63"),
            (self.mtu.is_some_and(|mtu| mtu < MIN_MTU), "--mtu must be at least 256"),
            (self.memory.0 < 1 << 20, "--memory must be at least 1M"),
            (
                self.part_size.is_some_and(|size| size.0 < 64 << 10),
                "--part-size must be at least 64K",
            ),
            (
                self.group.iter().any(|group| group.0.ip().is_unspecified()),
                "--group needs a multicast group or a host's address",
            ),
        ];
        mistakes
            .into_iter()
            .find(|mistake| mistake.0)
            .map_or(Ok(()), |mistake| Err(mistake.1.into()))
    }
}
