//! The flags of `rqcast recv`, which but for `--to` and its own are also the keys of a `[[recv]]` table.

use std::net::IpAddr;
use std::path::PathBuf;

use super::core::Choice;
use crate::base::flags::one_or_many;
use crate::base::units::{Size, TimeLimit};
use crate::net::Group;
use crate::wire::Name;

/// The default, spelled as the help shows it.
const DEFAULT_MAX_SIZE: &str = "16T";

#[derive(Debug, Clone, PartialEq, serde::Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[cfg_attr(feature = "cli", group(id = "recv-options"))]
pub(crate) struct Options {
    /// Deliver files into this directory, which is created if need be
    #[cfg_attr(
        feature = "cli",
        arg(
            short,
            long,
            value_name = "DIR",
            required_unless_present = "to",
            default_value = ".",
            hide_default_value = true
        )
    )]
    pub(crate) out: PathBuf,

    /// Write one file over this block device or existing file, or one stream to this FIFO or to `-`, and exit
    #[cfg_attr(feature = "cli", arg(long, value_name = "PATH", conflicts_with_all = ["out", "exec", "max_partial", "world_readable"]))]
    #[serde(skip)]
    pub(crate) to: Option<PathBuf>,

    /// With --to, the file to take where several are on offer
    #[cfg_attr(feature = "cli", arg(long))]
    #[serde(skip)]
    pub(crate) name: Option<PathBuf>,

    /// With --to and a pipe, join a stream that has begun, and go on after a gap
    #[cfg_attr(feature = "cli", arg(long))]
    #[serde(skip)]
    pub(crate) from_now: bool,

    /// Listen to this multicast group or local address; repeatable [default: 239.1.1.1:4001]
    #[cfg_attr(feature = "cli", arg(long, value_name = "ADDR[:PORT]"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<Group>,

    /// Join on this interface; repeatable [default: all that can multicast]
    #[cfg_attr(feature = "cli", arg(long, value_name = "NAME|ADDR"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// Take packets from this sender only (source-specific multicast)
    #[cfg_attr(feature = "cli", arg(long, value_name = "ADDR"))]
    pub(crate) source: Option<IpAddr>,

    /// Exit when all that is on offer is in place
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) once: bool,

    /// Exit with 3 after this long with no progress, such as 30s
    #[cfg_attr(feature = "cli", arg(long, value_name = "TIME"))]
    pub(crate) timeout: Option<TimeLimit>,

    /// Accept only what one of the public keys in this file has signed; repeatable
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) trust: Vec<PathBuf>,

    /// Accept only packets that are sealed with the secret in this file
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    pub(crate) secret: Option<PathBuf>,

    /// Refuse files that are larger than this
    #[cfg_attr(feature = "cli", arg(long, value_name = "SIZE", default_value = DEFAULT_MAX_SIZE))]
    pub(crate) max_size: Size,

    /// Let unfinished downloads take this much disk [default: 95% of the file system]
    #[cfg_attr(feature = "cli", arg(long, value_name = "SIZE"))]
    pub(crate) max_partial: Option<Size>,

    /// Make delivered files readable by all local users, whatever their mode at the sender
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) world_readable: bool,

    /// Read each file back from the disk before it gets its name, as --to does with a device
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) read_back: bool,

    /// Run this, without a shell, for each delivered file, whose path is the last argument
    #[cfg_attr(feature = "cli", arg(long, value_name = "COMMAND"))]
    pub(crate) exec: Option<String>,

    /// Never send a packet, even to a sender that asks for reports
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) silent: bool,

    /// Print one JSON event a line on standard output
    #[cfg_attr(feature = "cli", arg(long))]
    pub(crate) json: bool,

    /// Extract the files from this pcap or pcapng capture, and open no socket
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE"))]
    pub(crate) pcap: Option<PathBuf>,
}

/// A value, or a combination of values, that cannot be used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum InvalidOptions {
    #[error("`out` is missing; name the directory to deliver into")]
    NoOut,
    #[error("--name picks the file for --to; --out takes all that is on offer")]
    NameWithoutTo,
    #[error(
        "--name must be a file's name as the sender offers it, such as lab.img or images/lab.img"
    )]
    BadName,
    #[error("--from-now needs --to with `-` or a FIFO, since a file is never delivered with a gap")]
    FromNowWithoutPipe,
    #[error("--pcap cannot wait for a pipe's reader; give --out, which takes a stream as a file")]
    CaptureIntoPipe,
    #[error("--source {0} is a group; give the sender's own address")]
    MulticastSource(IpAddr),
    #[error("--source {sender} and --group {group} must both be IPv4 or both IPv6")]
    MixedFamilies { sender: IpAddr, group: Group },
}

impl InvalidOptions {
    /// The config key whose line an error message should name.
    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::NoOut
            | Self::NameWithoutTo
            | Self::BadName
            | Self::FromNowWithoutPipe
            | Self::CaptureIntoPipe => "out",
            Self::MulticastSource(_) | Self::MixedFamilies { .. } => "source",
        }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            out: PathBuf::new(),
            to: None,
            from_now: false,
            name: None,
            group: Vec::new(),
            interface: Vec::new(),
            source: None,
            once: false,
            timeout: None,
            trust: Vec::new(),
            secret: None,
            max_size: DEFAULT_MAX_SIZE.parse().expect("the default is a size"),
            max_partial: None,
            world_readable: false,
            read_back: false,
            exec: None,
            silent: false,
            json: false,
            pcap: None,
        }
    }
}

impl Options {
    /// Whether the run ends when it has what is on offer.
    pub(crate) fn ends_by_itself(&self) -> bool {
        self.once || self.to.is_some()
    }

    pub(super) fn choice(&self) -> Result<Choice, InvalidOptions> {
        match (&self.to, &self.name) {
            (None, None) => Ok(Choice::Everything),
            (None, Some(_)) => Err(InvalidOptions::NameWithoutTo),
            (Some(_), None) => Ok(Choice::OnlyFile),
            (Some(_), Some(name)) => {
                let name = Name::new(name.as_os_str().as_encoded_bytes());
                name.map(Choice::Named).map_err(|_| InvalidOptions::BadName)
            }
        }
    }

    /// Finds the first mistake that can be seen without looking at the host.
    pub(crate) fn validate(&self) -> Result<(), InvalidOptions> {
        if self.out.as_os_str().is_empty() {
            return Err(InvalidOptions::NoOut);
        }
        let Some(sender) = self.source else { return Ok(()) };
        if sender.is_multicast() {
            return Err(InvalidOptions::MulticastSource(sender));
        }
        // A capture has no default group: without one, all of it is read.
        let groups =
            if self.pcap.is_some() { self.group.clone() } else { Group::or_default(&self.group) };
        for group in groups {
            if group.0.is_ipv4() != sender.is_ipv4() {
                return Err(InvalidOptions::MixedFamilies { sender, group });
            }
        }
        Ok(())
    }
}
