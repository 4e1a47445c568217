//! The settings of a sender.

use std::any::Any;
use std::io;
use std::io::Read;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::excludes::Exclude;
use super::first_mistake::FirstMistake;
use super::hosts::HostSource;
use super::sender::{SendConfig, Sender};
use super::sender_settings::{DEFAULT_COMPRESSION_LEVEL, SenderSettings};
use crate::base::error::Error;
use crate::base::handover::Handover;
use crate::base::units::{Percent, Rate};
use crate::fec::Scheme;
use crate::proto::sender::{BlockOrder, RateChoice};
use crate::source::MemoryFile;
use crate::wire::Name;

/// The settings of a [`Sender`], which have the meanings and the defaults of the flags of `rqcast send`.
///
/// The first of [`repair`](Self::repair), [`expect`](Self::expect) and [`duration`](Self::duration)
/// to be met ends the run. With none of them, it sends repair until it is stopped.
#[derive(Debug, Clone)]
#[must_use = "nothing is sent until `start` is called"]
pub struct SenderBuilder {
    settings: SenderSettings,
    mistake: FirstMistake,
}

impl Sender {
    /// Begins the settings for a sender, which needs at least something to send.
    pub fn builder() -> SenderBuilder {
        SenderBuilder::new()
    }
}

impl SenderBuilder {
    pub(super) fn new() -> Self {
        Self { settings: SenderSettings::default(), mistake: FirstMistake::default() }
    }

    /// Adds a file, a directory tree or a block device, which arrives under the last part of its path.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.settings.paths.push(path.into());
        self
    }

    /// Adds a file with this content, which is sent from memory. Its name is a relative path, such
    /// as `notes/today.txt`.
    pub fn bytes(mut self, name: impl AsRef<Path>, content: impl Into<Vec<u8>>) -> Self {
        let name = Name::new(name.as_ref().as_os_str().as_encoded_bytes());
        if let Some(name) = self.mistake.check("bytes", name) {
            self.settings.memory_files.push(MemoryFile { name, content: content.into().into() });
        }
        self
    }

    /// Sends what is in this directory and what is put there later, in place of paths and bytes.
    /// Only `duration` or a stop ends such a run.
    pub fn watch(mut self, directory: impl Into<PathBuf>) -> Self {
        self.settings.watch = Some(directory.into());
        self
    }

    /// Leaves out what this pattern matches. Patterns are those of gitignore, and a later one wins.
    pub fn exclude(mut self, pattern: impl Into<String>) -> Self {
        self.settings.excludes.push(Exclude::Pattern(pattern.into()));
        self
    }

    /// Adds the patterns in this file, which has one on each line, as [`exclude`](Self::exclude) does.
    pub fn exclude_from(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.excludes.push(Exclude::File(file.into()));
        self
    }

    /// Sends a hot folder's names that start with a dot too.
    pub fn hidden(mut self) -> Self {
        self.settings.hidden = true;
        self
    }

    /// Sends what each symbolic link points to, in place of the link.
    pub fn copy_links(mut self) -> Self {
        self.settings.copy_links = true;
        self
    }

    /// Sends nothing, and gives a [`SendEvent::WouldSend`](crate::SendEvent::WouldSend) for each thing that would be sent.
    pub fn dry_run(mut self) -> Self {
        self.settings.dry_run = true;
        self
    }

    /// Adds a multicast group or a host to send to. With none, it is `239.1.1.1:4001`.
    pub fn group(mut self, address: SocketAddr) -> Self {
        self.settings.groups.extend(self.mistake.check_group(address));
        self
    }

    /// Does the same for a name, which `:PORT` may follow. It is looked up when the run starts.
    pub fn group_by_name(mut self, name: &str) -> Self {
        self.settings.groups.extend(self.mistake.check_group_name(name));
        self
    }

    /// Also serves the receivers and relays that [connect](crate::ReceiverBuilder::connect) to this local
    /// address, each at its own rate. With port 0, [`SendEvent::Listening`](crate::SendEvent::Listening) says which was chosen.
    ///
    /// Without a [`secret`](Self::secret), anyone who can reach the port can fetch the files.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.settings.listen = Some(address);
        self
    }

    /// Adds an interface to send through, by its name or an address of it. With none, the route decides.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.settings.interfaces.push(interface.into());
        self
    }

    /// Lets a packet cross one router fewer than this. For multicast the default is 1.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.settings.ttl = Some(ttl);
        self
    }

    /// Sends this many bits a second to each group, headers counted. The default is 50,000,000. With
    /// [`listen`](Self::listen), it bounds the sum of all that is sent. With `u64::MAX` there is no limit.
    pub fn rate(mut self, bits_per_second: u64) -> Self {
        let rate = self.mistake.check("rate", Rate::or_max(bits_per_second));
        self.settings.rate = rate.map(RateChoice::Fixed);
        self
    }

    /// Follows the slowest receiver that reports, in place of a fixed rate.
    pub fn auto_rate(mut self) -> Self {
        self.settings.rate = Some(RateChoice::Auto { min: None, max: None });
        self
    }

    /// Ends after this much repair, in percent of the files' size: `25.0` makes up for nearly 20% of loss.
    pub fn repair(mut self, percent: f64) -> Self {
        self.settings.repair = self.mistake.check("repair", Percent::new(percent));
        self
    }

    /// Sends what receivers report that they need, and ends when this many have everything.
    pub fn expect(mut self, receivers: u32) -> Self {
        let receivers = NonZeroU32::new(receivers).ok_or("give a number from 1 up");
        self.settings.expect = self.mistake.check("expect", receivers).map(NonZeroU32::get);
        self
    }

    /// Adds hosts to wait for, in place of [`expect`](Self::expect). Each is a host's name, in any letter
    /// case, or its address. The run ends when each has succeeded, has failed or has been given up, and
    /// [`SendStatus::hosts`](crate::SendStatus::hosts) then says which.
    pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings
            .host_sources
            .get_or_insert_default()
            .extend(hosts.into_iter().map(|host| HostSource::Entry(host.into())));
        self
    }

    /// Adds the [`hosts`](Self::hosts) in this file, which has one on each line. A `#` starts a comment.
    pub fn hosts_from(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.host_sources.get_or_insert_default().push(HostSource::File(file.into()));
        self
    }

    /// Ends after this long.
    pub fn duration(mut self, time: Duration) -> Self {
        self.settings.duration = self.mistake.check_time("duration", time);
        self
    }

    /// Stays when every host has everything, and sends only what receivers ask for.
    pub fn on_demand(mut self) -> Self {
        self.settings.on_demand = true;
        self
    }

    /// Has this function ask for the passphrase of the key in the file that it is given, if ssh-agent lacks that key.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn passphrase_prompt(mut self, prompt: fn(&Path) -> std::io::Result<String>) -> Self {
        self.settings.passphrase_prompt = Some(prompt);
        self
    }

    /// Signs with the Ed25519 key in this file. For a public key, or one with a passphrase, the ssh-agent of `SSH_AUTH_SOCK` signs.
    pub fn sign_key(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.sign_key = Some(file.into());
        self
    }

    /// Seals every packet with the secret in this file.
    pub fn secret(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.secret = Some(file.into());
        self
    }

    /// Sends what this reader gives, in place of paths, under the name that [`name`](Self::name) sets.
    ///
    /// It is read once, on a thread of its own. Without [`stream`](Self::stream), all of it is kept in a
    /// temporary file for receivers that come late.
    pub fn reader(mut self, reader: impl Read + Send + 'static) -> Self {
        let is_stdin = (&reader as &dyn Any).is::<io::Stdin>();
        self.settings.reader_label = if is_stdin { "standard input" } else { "the input" };
        self.settings.reader = Some(Handover::new(Box::new(reader)));
        self
    }

    /// Says how many bytes the reader will give, so that a receiver can refuse them before it writes any.
    pub fn reader_size(mut self, bytes: u64) -> Self {
        self.settings.reader_size = Some(bytes);
        self
    }

    /// Sets the name that the one path, or what the reader gives, arrives under.
    pub fn name(mut self, name: impl Into<PathBuf>) -> Self {
        self.settings.name = Some(name.into());
        self
    }

    /// Sends the one path or the reader in order as it comes, for receivers that write it in order.
    pub fn stream(mut self) -> Self {
        self.settings.stream = true;
        self
    }

    /// Gives up on hosts that have not been heard after this long, and starts a stream without them.
    /// With [`hosts`](Self::hosts) or [`drop_after`](Self::drop_after) the default is 60 s.
    pub fn wait(mut self, time: Duration) -> Self {
        self.settings.wait = self.mistake.check_time("wait", time);
        self
    }

    /// Gives up on a host that makes no progress, or lacks space, for this long. With [`hosts`](Self::hosts),
    /// [`wait`](Self::wait) or [`stream`](Self::stream) the default is 60 s.
    pub fn drop_after(mut self, time: Duration) -> Self {
        self.settings.drop_after = self.mistake.check_time("drop-after", time);
        self
    }

    /// Sends a hot folder's file once it has not changed for this long. The default is 0.3 s.
    pub fn settle(mut self, time: Duration) -> Self {
        self.settings.settle = self.mistake.check_time("settle", time);
        self
    }

    /// Moves each file of a hot folder to this directory once its repair has left or it is confirmed.
    pub fn move_sent(mut self, directory: impl Into<PathBuf>) -> Self {
        self.settings.move_sent = Some(directory.into());
        self
    }

    /// Deletes each file of a hot folder once its repair has left or it is confirmed.
    pub fn delete_sent(mut self) -> Self {
        self.settings.delete_sent = true;
        self
    }

    /// Keeps a hot folder's record of sent files in this directory. The default is systemd's `STATE_DIRECTORY`, or `rqcast` in `XDG_STATE_HOME`.
    pub fn state(mut self, directory: impl Into<PathBuf>) -> Self {
        self.settings.state = Some(directory.into());
        self
    }

    /// When a hot folder's file has had its [`repair`](Self::repair), sends more for this long while the link would be idle.
    pub fn resend_for(mut self, time: Duration) -> Self {
        self.settings.resend_for = self.mistake.check_time("resend-for", time);
        self
    }

    /// Sends first what a holder of this old version lacks, and with limited repair only that.
    pub fn since(mut self, old_version: impl Into<PathBuf>) -> Self {
        self.settings.since = Some(old_version.into());
        self
    }

    /// Sends only repair, from a random symbol on, so as to add to another sender of the same files.
    pub fn repair_only(mut self) -> Self {
        self.settings.repair_only = true;
        self
    }

    /// Keeps the automatic rate from falling below this many bits a second. The default is 1,000,000.
    /// A receiver that is slower and can [connect](crate::ReceiverBuilder::connect) is told to leave the group.
    pub fn min_rate(mut self, bits_per_second: u64) -> Self {
        self.settings.min_rate = self.mistake.check("min-rate", Rate::or_max(bits_per_second));
        self
    }

    /// Keeps the automatic rate from rising above this many bits a second, or with `u64::MAX` lets it.
    /// The default is the interface's speed.
    pub fn max_rate(mut self, bits_per_second: u64) -> Self {
        self.settings.max_rate = self.mistake.check("max-rate", Rate::or_max(bits_per_second));
        self
    }

    /// Sends this many bits a second while no expected receiver needs anything. The default is 2% of the rate.
    pub fn idle_rate(mut self, bits_per_second: u64) -> Self {
        self.settings.idle_rate = self.mistake.check("idle-rate", Rate::or_max(bits_per_second));
        self
    }

    /// Sets the code, which is RaptorQ, Raptor or none. The default is RaptorQ.
    pub fn scheme(mut self, scheme: Scheme) -> Self {
        let is_sent = matches!(scheme, Scheme::RaptorQ | Scheme::Raptor | Scheme::NoCode);
        self.settings.scheme = self
            .mistake
            .check("fec", is_sent.then_some(scheme).ok_or("this code can only be received"));
        self
    }

    /// Sets the order of the blocks. The default is interleaved, except for a stream and with `compat`.
    pub fn order(mut self, order: BlockOrder) -> Self {
        self.settings.order = Some(order);
        self
    }

    /// Sends what other FLUTE receivers need: small blocks in order, `Content-MD5`, and no bundles.
    pub fn compat(mut self) -> Self {
        self.settings.compat = true;
        self
    }

    /// Marks packets with this DiffServ code point, from 0 to 63.
    pub fn dscp(mut self, code_point: u8) -> Self {
        self.settings.dscp = code_point;
        self
    }

    /// Sets the largest IP packet. The default is the interface's MTU, up to 9,000, or with [`listen`](Self::listen) up to 1,280.
    pub fn mtu(mut self, bytes: u16) -> Self {
        self.settings.mtu = Some(bytes);
        self
    }

    /// Sets the memory for encoded blocks and repair symbols. The default is 512 MiB.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.settings.memory = Some(bytes);
        self
    }

    /// Compresses the files with zstd. Receivers deliver the plain files, and need no setting for that.
    pub fn compress(self) -> Self {
        self.compression_level(DEFAULT_COMPRESSION_LEVEL)
    }

    /// Compresses the files at this level of zstd, from 1 to 19, where [`compress`](Self::compress) takes 3.
    pub fn compression_level(mut self, level: u8) -> Self {
        self.settings.compression_level = Some(level);
        self
    }

    /// Cuts files that are larger than this into parts. The default is about 6 GB.
    pub fn part_size(mut self, bytes: u64) -> Self {
        self.settings.part_size = Some(bytes);
        self
    }

    /// Writes the packets to this capture file, and opens no socket.
    pub fn pcap(mut self, file: impl Into<PathBuf>) -> Self {
        self.settings.pcap = Some(file.into());
        self
    }

    /// Has the sender run as a service does: it waits for paths and interfaces that are missing.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn service(mut self) -> Self {
        self.settings.is_service = true;
        self
    }

    /// Checks the settings, reads the keys, and starts to send on the current tokio runtime, which
    /// must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If a setting or a key is bad, a path is missing, or there is no runtime. Trouble with the
    /// network comes from [`Sender::wait`].
    pub fn start(self) -> Result<Sender, Error> {
        self.build()?.start()
    }

    /// Checks the settings and reads the keys, which needs no runtime.
    ///
    /// # Errors
    ///
    /// If a setting or a key is bad, or a path is missing.
    pub fn build(self) -> Result<SendConfig, Error> {
        self.mistake.to_result()?;
        self.settings.into_config().map(SendConfig)
    }
}
