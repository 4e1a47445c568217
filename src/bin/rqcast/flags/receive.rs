//! The flags of `rqcast recv`, which are also the keys of a `[[recv]]` table.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use rqcast::{Receiver, ReceiverBuilder};

use super::keys::one_or_many;
use super::values::{PreserveList, Size, TimeLimit};
use super::{ADVANCED, CHOOSING, Configure, KEYS, NETWORK, STANDARD_STREAM};
use crate::sys::streams;

const TREES: &str = "Mirroring trees";
const DISK_OR_PIPE: &str = "Onto a disk or into a pipe";

#[derive(Debug, Clone, Default, PartialEq, serde::Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[group(id = "recv-options")]
pub(crate) struct ReceiveOptions {
    /// Deliver files into this directory, which is created if need be
    #[arg(
        short,
        long,
        value_name = "DIR",
        required_unless_present = "to",
        default_value = ".",
        hide_default_value = true
    )]
    pub(crate) out: PathBuf,

    /// Exit when all that is being sent is in place
    #[arg(long)]
    pub(crate) once: bool,

    /// Exit with 3 after this long with no progress, such as 30s
    #[arg(long, value_name = "TIME")]
    pub(crate) timeout: Option<TimeLimit>,

    /// Listen to this multicast group or local address; repeatable [default: 239.1.1.1:4001; with --connect, none]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<String>,

    /// Ask this sender for its files, by unicast; with --group, only where multicast does not arrive [default port: 4002]
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(crate) connect: Option<String>,

    /// Run this, without a shell, for each delivered file, whose path is the last argument
    #[arg(long, value_name = "COMMAND")]
    pub(crate) exec: Option<String>,

    /// Run this, without a shell, each time that a whole delivery is in place; the sender hears whether it succeeds
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_complete: Option<String>,

    /// Fetch again what has gone from the directory, at the start and at a reload
    #[arg(long)]
    pub(crate) restore: bool,

    /// The name that senders know this host by [default: the system's]
    #[arg(long, value_name = "NAME")]
    pub(crate) host_name: Option<String>,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    pub(crate) json: bool,

    /// Make each tree equal to its sender's, and so delete what is gone; needs --trust
    #[arg(long, help_heading = TREES)]
    pub(crate) mirror: bool,

    /// Build each tree as a mirror beside the live one, and switch in one step; needs --trust
    #[arg(long, help_heading = TREES)]
    pub(crate) atomic: bool,

    /// With --atomic, keep this many releases, the live one included [default: 3]
    #[arg(long, value_name = "N", help_heading = TREES)]
    pub(crate) keep: Option<u32>,

    /// Keep `all`, or a list of owner, special (setuid, setgid, sticky), hardlinks and xattrs; needs --trust
    #[arg(long, value_name = "WHAT", help_heading = TREES)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) preserve: Vec<PreserveList>,

    /// Do without what this pattern matches, as in .gitignore; repeatable
    #[arg(long, value_name = "PATTERN", help_heading = CHOOSING)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) exclude: Vec<String>,

    /// Do without what the patterns in this file match; repeatable
    #[arg(long, value_name = "FILE", help_heading = CHOOSING)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) exclude_from: Vec<PathBuf>,

    /// Write one file over this block device or existing file, or one stream to this FIFO or to `-`, and exit
    #[arg(long, value_name = "PATH", conflicts_with_all = ["out", "exec", "max_partial", "world_readable"], help_heading = DISK_OR_PIPE)]
    pub(crate) to: Option<PathBuf>,

    /// With --to, take only the file or stream of this name
    #[arg(long, help_heading = DISK_OR_PIPE)]
    pub(crate) name: Option<PathBuf>,

    /// With --to and a pipe, join a stream that has begun, and go on after a gap
    #[arg(long, help_heading = DISK_OR_PIPE)]
    pub(crate) from_now: bool,

    /// Accept only what one of the public keys in this file has signed; repeatable
    #[arg(long, value_name = "FILE", help_heading = KEYS)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) trust: Vec<PathBuf>,

    /// Accept only packets that are encrypted with the secret in this file; repeatable
    #[arg(long, value_name = "FILE", help_heading = KEYS)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) secret: Vec<PathBuf>,

    /// Join on this interface; repeatable [default: all that can multicast]
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// Take packets from this sender only (source-specific multicast)
    #[arg(long, value_name = "ADDR", help_heading = NETWORK)]
    pub(crate) source: Option<IpAddr>,

    /// Never send a packet, even to a sender that asks for reports
    #[arg(long, help_heading = NETWORK)]
    pub(crate) silent: bool,

    /// Look for older versions of large files in this file, device or directory too; repeatable
    #[arg(long, value_name = "PATH", help_heading = ADVANCED)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) basis: Vec<PathBuf>,

    /// Refuse files that are larger than this [default: 16T]
    #[arg(long, value_name = "SIZE", help_heading = ADVANCED)]
    pub(crate) max_size: Option<Size>,

    /// Let unfinished downloads take this much disk [default: 95% of the file system]
    #[arg(long, value_name = "SIZE", help_heading = ADVANCED)]
    pub(crate) max_partial: Option<Size>,

    /// Make delivered files readable by all local users, whatever their mode at the sender
    #[arg(long, help_heading = ADVANCED)]
    pub(crate) world_readable: bool,

    /// Read each file back from the disk before it gets its name, as --to does with a device
    #[arg(long, help_heading = ADVANCED)]
    pub(crate) read_back: bool,

    /// Extract the files from this pcap or pcapng capture, and open no socket
    #[arg(long, value_name = "FILE", help_heading = ADVANCED)]
    pub(crate) pcap: Option<PathBuf>,
}

impl ReceiveOptions {
    /// Whether the run ends when it has what is on offer.
    pub(crate) fn ends_by_itself(&self) -> bool {
        self.once || self.to.is_some()
    }

    /// The directory, the device or the pipe.
    pub(crate) fn place(&self) -> &PathBuf {
        self.to.as_ref().unwrap_or(&self.out)
    }

    pub(crate) fn writes_stdout(&self) -> bool {
        self.to
            .as_ref()
            .is_some_and(|path| path == Path::new(STANDARD_STREAM) || streams::is_stdout(path))
    }

    /// A stream gets standard output to itself. Whatever else the process would have written there
    /// goes to standard error from then on.
    pub(crate) fn builder(&self) -> io::Result<ReceiverBuilder> {
        let options = self.clone();
        let builder = match options.to {
            Some(_) if self.writes_stdout() => {
                Receiver::builder_for_writer(streams::take_stdout()?)
            }
            Some(path) => Receiver::builder_for_path(path),
            None => Receiver::builder(options.out),
        };
        Ok(builder
            .each(options.name, ReceiverBuilder::name)
            .when(options.from_now, ReceiverBuilder::from_now)
            .each(options.group, |builder, group| builder.group_by_name(&group))
            .each(options.connect, |builder, sender| builder.connect(&sender))
            .each(options.interface, ReceiverBuilder::interface)
            .each(options.source, ReceiverBuilder::source)
            .each(options.pcap, ReceiverBuilder::pcap)
            .when(options.restore, ReceiverBuilder::restore)
            .when(options.mirror, ReceiverBuilder::mirror)
            .when(options.atomic, ReceiverBuilder::atomic)
            .each(options.keep, ReceiverBuilder::keep)
            .each(options.preserve.into_iter().flat_map(|list| list.0), ReceiverBuilder::preserve)
            .each(options.exclude_from, ReceiverBuilder::exclude_from)
            .each(options.exclude, ReceiverBuilder::exclude)
            .each(options.basis, ReceiverBuilder::basis)
            .when(options.once, ReceiverBuilder::once)
            .each(options.timeout, |builder, time| builder.timeout(time.0))
            .each(options.trust, ReceiverBuilder::trust)
            .each(options.secret, ReceiverBuilder::secret)
            .each(options.max_size, |builder, size| builder.max_size(size.0))
            .each(options.max_partial, |builder, size| builder.max_partial(size.0))
            .when(options.world_readable, ReceiverBuilder::world_readable)
            .when(options.read_back, ReceiverBuilder::read_back)
            .each(options.exec, ReceiverBuilder::exec)
            .each(options.on_complete, ReceiverBuilder::on_complete)
            .each(options.host_name, ReceiverBuilder::host_name)
            // Standard output is for our own results.
            .each(streams::stderr_as_file(), ReceiverBuilder::command_output)
            .when(options.silent, ReceiverBuilder::silent))
    }
}
