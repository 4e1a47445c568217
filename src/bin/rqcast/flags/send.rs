//! The flags of `rqcast send`, which are also the keys of a `[[send]]` table.

use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use rqcast::fec::Scheme;
use rqcast::{BlockOrder, Sender, SenderBuilder};

use super::keys::one_or_many;
use super::values::{Compress, ListenAddress, Percent, Rate, RateChoice, Size, TimeLimit};
use super::{ADVANCED, CHOOSING, Configure, FILE_PREFIX, KEYS, NETWORK, STANDARD_STREAM};
use crate::sys::streams;

const GIVING_UP: &str = "Giving up on hosts";
const ONE_WAY: &str = "With no way back";
const HOT_FOLDER: &str = "Hot folder";
const STREAMS: &str = "Streams";

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Order {
    Interleaved,
    Sequential,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fec {
    #[default]
    Raptorq,
    Raptor,
    None,
}

#[derive(Debug, Clone, Default, PartialEq, serde::Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[group(id = "send-options")]
pub(crate) struct SendOptions {
    /// Files, directories or block devices to send; `-` is standard input
    #[arg(value_name = "PATH", required_unless_present = "watch")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) paths: Vec<PathBuf>,

    /// The speed in bits a second, such as 200M; `auto` follows the slowest host, and `max` has no limit [default: 50M]
    #[arg(long)]
    pub(crate) rate: Option<RateChoice>,

    /// Wait for these hosts, by name or address, and say how each has fared; @FILE has one on each line
    #[arg(long, value_name = "A,B,C|@FILE")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) hosts: Vec<String>,

    /// Stop when this many hosts have everything, and send only what hosts say is missing
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(crate) expect: Option<NonZeroU32>,

    /// Stay for ever, and send only what hosts ask for
    #[arg(long)]
    pub(crate) on_demand: bool,

    /// Send to this multicast group or host; repeatable [default: 239.1.1.1:4001]
    #[arg(long, value_name = "ADDR[:PORT]")]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) group: Vec<String>,

    /// Also serve the receivers and relays that connect to this local address, such as 0.0.0.0:4002
    #[arg(long, value_name = "ADDR[:PORT]")]
    pub(crate) listen: Option<ListenAddress>,

    /// The name that the one PATH arrives under; needed for `-`
    #[arg(long)]
    pub(crate) name: Option<PathBuf>,

    /// Compress with zstd, at level 3 or at a level from 1 to 19; receivers deliver the plain files
    #[arg(long, value_name = "LEVEL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) compress: Option<Compress>,

    /// Print one JSON event a line on standard output
    #[arg(long)]
    pub(crate) json: bool,

    /// Leave out what this pattern matches, as in .gitignore; repeatable
    #[arg(long, value_name = "PATTERN", help_heading = CHOOSING)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) exclude: Vec<String>,

    /// Leave out what the patterns in this file match; repeatable
    #[arg(long, value_name = "FILE", help_heading = CHOOSING)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) exclude_from: Vec<PathBuf>,

    /// Send what each symbolic link points to, in place of the link
    #[arg(long, help_heading = CHOOSING)]
    pub(crate) copy_links: bool,

    /// List what would be sent, and send nothing
    #[arg(long, help_heading = CHOOSING)]
    pub(crate) dry_run: bool,

    /// Give up on hosts that have not been heard after this long [default: 60s with --hosts or --drop-after]
    #[arg(long, value_name = "TIME", help_heading = GIVING_UP)]
    pub(crate) wait: Option<TimeLimit>,

    /// Give up on a host that makes no progress, or lacks space, for this long [default: 60s with --hosts, --wait or --stream]
    #[arg(long, value_name = "TIME", help_heading = GIVING_UP)]
    pub(crate) drop_after: Option<TimeLimit>,

    /// Stop after the files and this much repair data, such as 25% [default: send repair without end]
    #[arg(long, value_name = "PERCENT", help_heading = ONE_WAY)]
    pub(crate) repair: Option<Percent>,

    /// Stop after this long, such as 10m
    #[arg(long, value_name = "TIME", help_heading = ONE_WAY)]
    pub(crate) duration: Option<TimeLimit>,

    /// Send first what has changed since this old version of the file or tree; with --repair, send only that
    #[arg(long, value_name = "OLD", help_heading = ONE_WAY)]
    pub(crate) since: Option<PathBuf>,

    /// Send only repair data, so as to add to another sender of the same files
    #[arg(long, help_heading = ONE_WAY)]
    pub(crate) repair_only: bool,

    /// Send what is in this directory, and what is put there later
    #[arg(long, value_name = "DIR", help_heading = HOT_FOLDER)]
    pub(crate) watch: Option<PathBuf>,

    /// With --watch, send a file once it has not changed for this long [default: 0.3s]
    #[arg(long, value_name = "TIME", help_heading = HOT_FOLDER)]
    pub(crate) settle: Option<TimeLimit>,

    /// With --watch, send names that start with a dot too
    #[arg(long, help_heading = HOT_FOLDER)]
    pub(crate) hidden: bool,

    /// With --watch, move each file to this directory when it has been sent
    #[arg(long, value_name = "DIR", help_heading = HOT_FOLDER)]
    pub(crate) move_sent: Option<PathBuf>,

    /// With --watch, delete each file when it has been sent
    #[arg(long, help_heading = HOT_FOLDER)]
    pub(crate) delete_sent: bool,

    /// With --watch and --repair, send more repair of each file for this long while the link is idle, so that a shorter outage costs nothing
    #[arg(long, value_name = "TIME", help_heading = HOT_FOLDER)]
    pub(crate) resend_for: Option<TimeLimit>,

    /// With --watch, keep the record of sent files here [default: $STATE_DIRECTORY, or ~/.local/state/rqcast]
    #[arg(long, value_name = "DIR", help_heading = HOT_FOLDER)]
    pub(crate) state: Option<PathBuf>,

    /// Send the one PATH in order as it comes, with no temporary file, for `recv --to -`
    #[arg(long, help_heading = STREAMS)]
    pub(crate) stream: bool,

    /// Sign with the Ed25519 key in this file; ssh-agent signs for a .pub or a key with a passphrase
    #[arg(long, value_name = "FILE", help_heading = KEYS)]
    pub(crate) sign_key: Option<PathBuf>,

    /// Encrypt and authenticate every packet with the secret in this file
    #[arg(long, value_name = "FILE", help_heading = KEYS)]
    pub(crate) secret: Option<PathBuf>,

    /// Send through this interface; repeatable [default: the route to the group]
    #[arg(long, value_name = "NAME|ADDR", help_heading = NETWORK)]
    #[serde(deserialize_with = "one_or_many")]
    pub(crate) interface: Vec<String>,

    /// With --rate auto, never send to the group slower than this; a slower host that can connect leaves the group [default: 1M]
    #[arg(long, value_name = "RATE", help_heading = NETWORK)]
    pub(crate) min_rate: Option<Rate>,

    /// With --rate auto, never send faster than this [default: the interface's speed]
    #[arg(long, value_name = "RATE", help_heading = NETWORK)]
    pub(crate) max_rate: Option<Rate>,

    /// With --hosts or --expect, the rate while no host is missing anything [default: 2% of the rate]
    #[arg(long, value_name = "RATE", help_heading = NETWORK)]
    pub(crate) idle_rate: Option<Rate>,

    /// The routers that a packet may cross, plus one [default: 1 for multicast]
    #[arg(long, help_heading = NETWORK)]
    pub(crate) ttl: Option<u8>,

    /// The DiffServ code point, from 0 to 63
    #[arg(long, default_value_t, help_heading = NETWORK)]
    pub(crate) dscp: u8,

    /// The largest IP packet [default: the interface's MTU, up to 9000; with --listen, up to 1280]
    #[arg(long, value_name = "BYTES", help_heading = NETWORK)]
    pub(crate) mtu: Option<u16>,

    /// The code that makes the repair data: RFC 6330, RFC 5053, or none, which only repeats the files
    #[arg(long, value_enum, default_value_t, help_heading = ADVANCED)]
    pub(crate) fec: Fec,

    /// Send a little of every block in turn, which is best under loss, or block after block, which reads the disk in order [default: interleaved; with --compat, sequential]
    #[arg(long, value_enum, help_heading = ADVANCED)]
    pub(crate) order: Option<Order>,

    /// Send what other FLUTE software can receive: small blocks in order, Content-MD5, and each file on its own
    #[arg(long, help_heading = ADVANCED)]
    pub(crate) compat: bool,

    /// The memory for making repair data [default: 512M]
    #[arg(long, value_name = "SIZE", help_heading = ADVANCED)]
    pub(crate) memory: Option<Size>,

    /// Cut files that are larger than this into parts [default: about 6 GB]
    #[arg(long, value_name = "SIZE", help_heading = ADVANCED)]
    pub(crate) part_size: Option<Size>,

    /// Write the packets to this capture file, and open no socket
    #[arg(long, value_name = "FILE", help_heading = ADVANCED)]
    pub(crate) pcap: Option<PathBuf>,
}

impl SendOptions {
    pub(crate) fn reads_stdin(&self) -> bool {
        self.paths.iter().any(|path| path == Path::new(STANDARD_STREAM))
    }

    pub(crate) fn builder(&self) -> SenderBuilder {
        let options = self.clone();
        Sender::builder()
            .each(options.paths, add_path)
            .each(options.name, SenderBuilder::name)
            .each(options.exclude_from, SenderBuilder::exclude_from)
            .each(options.exclude, SenderBuilder::exclude)
            .when(options.hidden, SenderBuilder::hidden)
            .when(options.copy_links, SenderBuilder::copy_links)
            .when(options.dry_run, SenderBuilder::dry_run)
            .each(options.watch, SenderBuilder::watch)
            .each(options.settle, |builder, time| builder.settle(time.0))
            .each(options.move_sent, SenderBuilder::move_sent)
            .when(options.delete_sent, SenderBuilder::delete_sent)
            .each(options.resend_for, |builder, time| builder.resend_for(time.0))
            .each(options.state, SenderBuilder::state)
            .each(options.since, SenderBuilder::since)
            .when(options.stream, SenderBuilder::stream)
            .each(options.wait, |builder, time| builder.wait(time.0))
            .each(options.drop_after, |builder, time| builder.drop_after(time.0))
            .each(options.group, |builder, group| builder.group_by_name(&group))
            .each(options.listen, |builder, address| builder.listen(address.0))
            .each(options.interface, SenderBuilder::interface)
            .each(options.pcap, SenderBuilder::pcap)
            .each(options.ttl, SenderBuilder::ttl)
            .dscp(options.dscp)
            .each(options.mtu, SenderBuilder::mtu)
            .each(options.rate, |builder, rate| match rate {
                RateChoice::Auto => builder.auto_rate(),

                RateChoice::Fixed(rate) => builder.rate(rate.0),
            })
            .each(options.min_rate, |builder, rate| builder.min_rate(rate.0))
            .each(options.max_rate, |builder, rate| builder.max_rate(rate.0))
            .each(options.idle_rate, |builder, rate| builder.idle_rate(rate.0))
            .each(options.repair, |builder, percent| builder.repair(percent.0))
            .when(options.repair_only, SenderBuilder::repair_only)
            .when(options.on_demand, SenderBuilder::on_demand)
            .each(options.hosts, add_hosts)
            .each(options.expect, |builder, count| builder.expect(count.get()))
            .each(options.duration, |builder, time| builder.duration(time.0))
            .scheme(match options.fec {
                Fec::Raptorq => Scheme::RaptorQ,
                Fec::Raptor => Scheme::Raptor,
                Fec::None => Scheme::NoCode,
            })
            .each(options.order, |builder, order| match order {
                Order::Interleaved => builder.order(BlockOrder::Interleaved),
                Order::Sequential => builder.order(BlockOrder::Sequential),
            })
            .each(options.compress, |builder, compress| match compress {
                Compress::No => builder,
                Compress::AtDefaultLevel => builder.compress(),
                Compress::Level(level) => builder.compression_level(level),
            })
            .when(options.compat, SenderBuilder::compat)
            .each(options.part_size, |builder, size| builder.part_size(size.0))
            .each(options.memory, |builder, size| builder.memory(size.0))
            .each(options.sign_key, SenderBuilder::sign_key)
            .each(options.secret, SenderBuilder::secret)
    }
}

fn add_path(builder: SenderBuilder, path: PathBuf) -> SenderBuilder {
    if path != Path::new(STANDARD_STREAM) {
        return builder.path(path);
    }
    builder.reader(io::stdin()).each(streams::size_of_stdin(), SenderBuilder::reader_size)
}

fn add_hosts(builder: SenderBuilder, hosts: String) -> SenderBuilder {
    match hosts.strip_prefix(FILE_PREFIX) {
        Some(file) => builder.hosts_from(file),
        None => builder.hosts(hosts.split(',').map(str::trim).filter(|host| !host.is_empty())),
    }
}

fn parse_count(text: &str) -> Result<NonZeroU32, &'static str> {
    text.parse().map_err(|_| "give a number from 1 up")
}
