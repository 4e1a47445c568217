//! The flags of `rqcast recv`, which are also the keys of a `[[recv]]` table.

use std::net::IpAddr;
use std::path::PathBuf;

use crate::base::flags::{flag_defaults, one_or_many};
use crate::base::units::{Size, Span};
use crate::net::Group;

#[derive(Debug, Clone, PartialEq, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[group(id = "recv-options")]
pub(crate) struct Options {
    /// Deliver files into this directory, which is created if need be
    #[arg(short, long, value_name = "DIR")]
    pub(crate) out: PathBuf,

    /// Listen to this multicast group or local address; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<Group>,

    /// Join on this interface; repeatable [default: all that can multicast]
    #[arg(long, value_name = "NAME|ADDR")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// Take packets from this sender only (source-specific multicast)
    #[arg(long, value_name = "ADDR")]
    pub(crate) source: Option<IpAddr>,

    /// Exit when all that is on offer is in place
    #[arg(long)]
    pub(crate) once: bool,

    /// Exit with 3 after this long with no progress, such as 30s
    #[arg(long, value_name = "TIME")]
    pub(crate) timeout: Option<Span>,

    /// Accept only what one of the public keys in this file has signed; repeatable
    #[arg(long, value_name = "FILE")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) trust: Vec<PathBuf>,

    /// Accept only packets that are sealed with the secret in this file
    #[arg(long, value_name = "FILE")]
    pub(crate) secret: Option<PathBuf>,

    /// Refuse files that are larger than this
    #[arg(long, value_name = "SIZE", default_value = "16T")]
    pub(crate) max_size: Size,

    /// Let unfinished downloads take this much disk [default: 95% of the file system]
    #[arg(long, value_name = "SIZE")]
    pub(crate) max_partial: Option<Size>,

    /// Make delivered files readable by all local users, whatever their mode at the sender
    #[arg(long)]
    pub(crate) world_readable: bool,

    /// Run this, without a shell, for each delivered file, whose path is the last argument
    #[arg(long, value_name = "COMMAND")]
    pub(crate) exec: Option<String>,

    /// Never send a packet, even to a sender that asks for reports
    #[arg(long)]
    pub(crate) silent: bool,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    pub(crate) json: bool,

    /// Extract the files from this pcap or pcapng capture, and open no socket
    #[arg(long, value_name = "FILE")]
    pub(crate) pcap: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self { out: PathBuf::new(), ..flag_defaults(&["--out", "."]) }
    }
}

impl Options {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.out.as_os_str().is_empty() {
            return Err("`out` is missing; name the directory to deliver into".into());
        }
        let groups =
            if self.pcap.is_some() { self.group.clone() } else { Group::or_default(&self.group) };
        match self.source {
            Some(source) if source.is_multicast() => {
                Err(format!("--source {source} is a group; give the sender's own address"))
            }
            Some(source) => match groups.iter().find(|group| group.0.is_ipv4() != source.is_ipv4())
            {
                Some(group) => Err(format!(
                    "--source {source} and --group {group} must both be IPv4 or both IPv6"
                )),
                None => Ok(()),
            },
            None => Ok(()),
        }
    }
}
