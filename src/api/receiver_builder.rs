//! The settings of a receiver.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Preserve;
use super::excludes::{self, Exclude};
use super::first_mistake::{FirstMistake, refuse_conflicts, refuse_if};
use super::hosts::check_host_name;
use super::receiver::{ReceiveConfig, Receiver};
use crate::auth::{Trust, load_secrets};
use crate::base::Role;
use crate::base::error::Error;
use crate::base::handover::Handover;
use crate::base::text::Printable;
use crate::net::{Endpoint, Group};
use crate::proto::receiver::{Choice, Mode};
use crate::recv;
use crate::recv::{CommandLine, DirectoryTarget, Target};
use crate::sink::Powers;
use crate::sink::download::Start;
use crate::sink::pipe::{PipeOutput, is_fifo};
use crate::wire::Name;
use crate::wire::report::MAX_HOST_LENGTH;

/// No usual file system takes a larger file.
const DEFAULT_MAX_SIZE: u64 = 16 << 40;

/// These are the live release, and two to go back to.
const DEFAULT_KEPT_RELEASES: NonZeroU32 = NonZeroU32::new(3).expect("it is not zero");

/// The settings of a [`Receiver`], which have the meanings and the defaults of the flags of `rqcast recv`.
///
/// Without [`trust`](Self::trust) or [`secret`](Self::secret), anyone who can reach the group can put
/// files in the directory.
#[derive(Debug, Clone)]
#[must_use = "nothing is received until `start` is called"]
pub struct ReceiverBuilder {
    place: Place,
    role: Role,
    name: Option<PathBuf>,
    from_now: bool,
    groups: Vec<Endpoint>,
    connect: Option<Endpoint>,
    interfaces: Vec<String>,
    source: Option<IpAddr>,
    capture: Option<PathBuf>,
    once: bool,
    timeout: Option<Duration>,
    trust: Vec<PathBuf>,
    secrets: Vec<PathBuf>,
    restore: bool,
    excludes: Vec<Exclude>,
    basis: Vec<PathBuf>,
    mirror: bool,
    atomic: bool,
    keep: Option<NonZeroU32>,
    preserve: Vec<Preserve>,
    max_size: u64,
    max_partial: Option<u64>,
    world_readable: bool,
    read_back: bool,
    exec: Option<String>,
    on_complete: Option<String>,
    host_name: Option<String>,
    command_output: Option<Arc<File>>,
    silent: bool,
    mistake: FirstMistake,
}

/// Where the user wants the bytes.
#[derive(Debug, Clone)]
enum Place {
    Directory(PathBuf),
    Path(PathBuf),
    Writer(Handover<Box<dyn Write + Send>>),
}

impl Receiver {
    /// Begins the settings for a receiver into this directory, which is created if need be.
    pub fn builder(directory: impl Into<PathBuf>) -> ReceiverBuilder {
        ReceiverBuilder::new(Place::Directory(directory.into()))
    }

    /// Begins the settings for a receiver that takes one file and then ends, as `rqcast recv --to` does.
    ///
    /// A block device or a regular file at this path is written over. A FIFO takes a stream.
    pub fn builder_for_path(path: impl Into<PathBuf>) -> ReceiverBuilder {
        ReceiverBuilder::new(Place::Path(path.into()))
    }

    /// Begins the settings for a receiver that writes one stream in order, and then ends.
    ///
    /// The writer is used on a thread of its own, and gets only bytes that have matched their digest.
    pub fn builder_for_writer(writer: impl Write + Send + 'static) -> ReceiverBuilder {
        ReceiverBuilder::new(Place::Writer(Handover::new(Box::new(writer))))
    }
}

impl ReceiverBuilder {
    fn new(place: Place) -> Self {
        Self {
            place,
            role: Role::Command,
            name: None,
            from_now: false,
            groups: Vec::new(),
            connect: None,
            interfaces: Vec::new(),
            source: None,
            capture: None,
            once: false,
            timeout: None,
            trust: Vec::new(),
            secrets: Vec::new(),
            restore: false,
            excludes: Vec::new(),
            basis: Vec::new(),
            mirror: false,
            atomic: false,
            keep: None,
            preserve: Vec::new(),
            max_size: DEFAULT_MAX_SIZE,
            max_partial: None,
            world_readable: false,
            read_back: false,
            exec: None,
            on_complete: None,
            host_name: None,
            command_output: None,
            silent: false,
            mistake: FirstMistake::default(),
        }
    }

    /// Adds a multicast group or a local address to listen to. With none, it is `239.1.1.1:4001`.
    pub fn group(mut self, address: SocketAddr) -> Self {
        self.groups.extend(self.mistake.check_group(address));
        self
    }

    /// Does the same for a name, which `:PORT` may follow. It is looked up when the run starts.
    pub fn group_by_name(mut self, name: &str) -> Self {
        self.groups.extend(self.mistake.check_group_name(name));
        self
    }

    /// Asks the [listening](crate::SenderBuilder::listen) sender with this name or address for its files.
    /// `:PORT` may follow, and the default is 4002.
    ///
    /// No group is joined unless one is given too. Multicast is then used where it arrives.
    pub fn connect(mut self, sender: &str) -> Self {
        self.connect = self.mistake.check_sender(sender);
        self
    }

    /// Adds an interface to join on, by its name or an address of it. With none, it joins on all.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.interfaces.push(interface.into());
        self
    }

    /// Ends when all that is on offer is in place, and its events have been taken.
    pub fn once(mut self) -> Self {
        self.once = true;
        self
    }

    /// Ends as incomplete after this long with no progress.
    pub fn timeout(mut self, time: Duration) -> Self {
        self.timeout = self.mistake.check_time("timeout", time);
        self
    }

    /// Adds a file of public keys. Only what one of them has signed is then accepted.
    pub fn trust(mut self, file: impl Into<PathBuf>) -> Self {
        self.trust.push(file.into());
        self
    }

    /// Fetches again the files that have gone from the directory, at the start and at each [`reconfigure`](crate::ReceiverHandle::reconfigure).
    pub fn restore(mut self) -> Self {
        self.restore = true;
        self
    }

    /// Adds a file with a secret. Only packets that are sealed with one of them are then accepted.
    pub fn secret(mut self, file: impl Into<PathBuf>) -> Self {
        self.secrets.push(file.into());
        self
    }

    /// Does without what this pattern matches. Patterns are those of gitignore, and a later one wins.
    pub fn exclude(mut self, pattern: impl Into<String>) -> Self {
        self.excludes.push(Exclude::Pattern(pattern.into()));
        self
    }

    /// Adds the patterns in this file, which has one on each line, as [`exclude`](Self::exclude) does.
    pub fn exclude_from(mut self, file: impl Into<PathBuf>) -> Self {
        self.excludes.push(Exclude::File(file.into()));
        self
    }

    /// Adds a file, a device or a directory in which older versions of large files may be found.
    pub fn basis(mut self, path: impl Into<PathBuf>) -> Self {
        self.basis.push(path.into());
        self
    }

    /// Makes each tree equal to its sender's, and so deletes what is gone. This needs [`trust`](Self::trust).
    pub fn mirror(mut self) -> Self {
        self.mirror = true;
        self
    }

    /// Builds each tree as a mirror beside the live one, and switches in one step. This needs [`trust`](Self::trust).
    pub fn atomic(mut self) -> Self {
        self.atomic = true;
        self
    }

    /// With [`atomic`](Self::atomic), keeps this many releases, the live one included. The default is 3.
    pub fn keep(mut self, releases: u32) -> Self {
        self.keep =
            self.mistake.check("keep", NonZeroU32::new(releases).ok_or("give a number from 1 up"));
        self
    }

    /// Adds something to keep of each tree. This needs [`trust`](Self::trust), and mostly root.
    pub fn preserve(mut self, what: Preserve) -> Self {
        self.preserve.push(what);
        self
    }

    /// Refuses files of more bytes than this.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.max_size = bytes;
        self
    }

    /// Never sends a packet, even to a sender that asks for reports.
    pub fn silent(mut self) -> Self {
        self.silent = true;
        self
    }

    /// Takes packets from this sender only, by source-specific multicast.
    pub fn source(mut self, sender: IpAddr) -> Self {
        self.source = Some(sender);
        self
    }

    /// Reads the packets from this pcap or pcapng capture, and opens no socket.
    pub fn pcap(mut self, file: impl Into<PathBuf>) -> Self {
        self.capture = Some(file.into());
        self
    }

    /// For a path or a writer, picks the file to take where several are on offer.
    pub fn name(mut self, name: impl Into<PathBuf>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// For a writer or a FIFO, joins a stream that has begun, and goes on after a gap.
    pub fn from_now(mut self) -> Self {
        self.from_now = true;
        self
    }

    /// Lets unfinished downloads take this many bytes of the disk. The default is 95% of it.
    pub fn max_partial(mut self, bytes: u64) -> Self {
        self.max_partial = Some(bytes);
        self
    }

    /// Makes delivered files readable by all local users, whatever their mode at the sender.
    pub fn world_readable(mut self) -> Self {
        self.world_readable = true;
        self
    }

    /// Reads each file back from the disk, and hashes it again, before it gets its name.
    pub fn read_back(mut self) -> Self {
        self.read_back = true;
        self
    }

    /// Runs this command, without a shell, for each delivered file, whose path is the last argument.
    /// It is split into words at spaces, with quotes honoured.
    pub fn exec(mut self, command: impl Into<String>) -> Self {
        self.exec = Some(command.into());
        self
    }

    /// Runs this command, without a shell, each time that all which a sender sends has come to be in
    /// place. It is split as for [`exec`](Self::exec). The sender gets its confirmation only if it succeeds.
    pub fn on_complete(mut self, command: impl Into<String>) -> Self {
        self.on_complete = Some(command.into());
        self
    }

    /// Gives senders this name in place of the system's.
    pub fn host_name(mut self, name: impl Into<String>) -> Self {
        let name = name.into();
        let checked = check_host_name(&name, MAX_HOST_LENGTH).map(|()| name);
        self.host_name = self.mistake.check("host-name", checked);
        self
    }

    /// Has commands write their output and their errors to this file. Without it, both are discarded.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn command_output(mut self, file: Arc<File>) -> Self {
        self.command_output = Some(file);
        self
    }

    /// Has the receiver run as a service does: trust files without a key mean that nobody is trusted.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn service(mut self) -> Self {
        self.role = Role::Service;
        self
    }

    /// Checks the settings, reads the keys, and starts to receive on the current tokio runtime,
    /// which must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If a setting or a key is bad, or there is no runtime. Trouble with the directory or the
    /// network comes from [`Receiver::wait`].
    pub fn start(self) -> Result<Receiver, Error> {
        self.build()?.start()
    }

    /// Checks the settings and reads the keys, which needs no runtime.
    ///
    /// # Errors
    ///
    /// If a setting or a key is bad.
    pub fn build(self) -> Result<ReceiveConfig, Error> {
        self.mistake.to_result()?;
        let target = self.target()?;
        let mode = if self.capture.is_some() {
            Mode::Capture
        } else if self.once || !matches!(target, Target::Directory(_)) {
            Mode::Once
        } else {
            Mode::Continuous
        };
        // A capture has no default group: without one, all of it is read.
        let mut groups = self.groups.clone();
        if groups.is_empty() && mode != Mode::Capture && self.connect.is_none() {
            groups.push(Endpoint::Address(Group::DEFAULT.0));
        }
        if self.connect.is_some() {
            refuse_conflicts(
                "connect",
                &[(self.silent, "--silent"), (self.capture.is_some(), "--pcap")],
            )?;
        }
        if let Some(sender) = self.source {
            refuse_if(
                sender.is_multicast(),
                "source",
                format!("--source {sender} is a group; give the sender's own address"),
            )?;
            for group in groups.iter().filter_map(Endpoint::address) {
                let message =
                    format!("--source {sender} and --group {group} must both be IPv4 or both IPv6");
                refuse_if(group.is_ipv4() != sender.is_ipv4(), "source", message)?;
            }
        }
        refuse_if(
            self.capture.is_some() && self.on_complete.is_some(),
            "on-complete",
            "--on-complete cannot go with --pcap; run the command afterwards, with `&&`",
        )?;
        Ok(ReceiveConfig(recv::Config {
            on_complete: self.command("on-complete", self.on_complete.as_deref())?,
            host_name: self.host_name.clone(),
            choice: self.choice()?,
            target,
            mode,
            groups,
            connect: self.connect,
            interfaces: self.interfaces,
            source: self.source,
            capture: self.capture,
            timeout: self.timeout,
            // A service must be able to revoke its last key.
            trust: Trust::load(&self.trust, self.role == Role::Service)?,
            secrets: load_secrets(&self.secrets)?,
            restores: self.restore,
            basis: self.basis,
            max_size: self.max_size,
            is_silent: self.silent,
            simulated_loss: 0.0,
        }))
    }

    fn target(&self) -> Result<Target, Error> {
        let start = if self.from_now { Start::Now } else { Start::Beginning };

        let target = match self.place.clone() {
            Place::Directory(path) => Target::Directory(self.directory(path)?),
            // A service waits for a FIFO that has yet to be made.
            Place::Path(path)
                if is_fifo(&path)
                    || self.role == Role::Service && self.from_now && !path.exists() =>
            {
                Target::Pipe(PipeOutput::Fifo(path), start)
            }
            Place::Path(path) => Target::Device(path),
            Place::Writer(writer) => Target::Pipe(PipeOutput::Writer(writer), start),
        };
        let is_pipe = matches!(target, Target::Pipe(..));
        refuse_if(
            self.from_now && !is_pipe,
            "from-now",
            "--from-now needs --to with `-` or a FIFO, since a file is never delivered with a gap",
        )?;
        refuse_if(
            self.capture.is_some() && is_pipe,
            "pcap",
            "--pcap cannot wait for a pipe's reader; give --out, which takes a stream as a file",
        )?;
        let is_for_directory = self.exec.is_some()
            || self.max_partial.is_some()
            || self.world_readable
            || self.restore;
        refuse_if(
            is_for_directory && !matches!(target, Target::Directory(_)),
            "to",
            "--exec, --max-partial, --restore and --world-readable are for --out; leave them out",
        )?;
        let is_for_trees = !self.excludes.is_empty() || self.powers()?.are_any();
        refuse_if(
            is_for_trees && !matches!(target, Target::Directory(_)),
            "to",
            "--exclude, --mirror, --atomic and --preserve are for --out; leave them out",
        )?;
        refuse_if(
            !self.basis.is_empty() && is_pipe,
            "basis",
            "--basis is of no use to a stream; leave it out",
        )?;
        for path in self.basis.iter().filter(|_| self.role == Role::Command) {
            refuse_if(
                !path.exists(),
                "basis",
                format!("--basis {} does not exist; check its name", Printable::path(path)),
            )?;
        }
        Ok(target)
    }

    fn powers(&self) -> Result<Powers, Error> {
        refuse_if(
            self.keep.is_some() && !self.atomic,
            "keep",
            "--keep is for --atomic; give that too",
        )?;
        for (setting, is_given) in [
            ("mirror", self.mirror),
            ("atomic", self.atomic),
            ("preserve", !self.preserve.is_empty()),
        ] {
            let message = format!(
                "--{setting} needs --trust; a secret is not enough, since every receiver holds it and it does not stop a replay"
            );
            refuse_if(is_given && self.trust.is_empty(), setting, message)?;
        }
        let preserves =
            |what| self.preserve.contains(&what) || self.preserve.contains(&Preserve::All);
        Ok(Powers {
            mirrors: self.mirror || self.atomic,
            kept_releases: self.atomic.then(|| self.keep.unwrap_or(DEFAULT_KEPT_RELEASES)),
            owner: preserves(Preserve::Owner),
            special_bits: preserves(Preserve::Special),
            hard_links: preserves(Preserve::HardLinks),
            xattrs: preserves(Preserve::Xattrs),
        })
    }

    fn directory(&self, path: PathBuf) -> Result<DirectoryTarget, Error> {
        refuse_if(
            path.as_os_str().is_empty(),
            "out",
            "`out` is missing; name the directory to deliver into",
        )?;
        Ok(DirectoryTarget {
            path,
            max_partial: self.max_partial,
            world_readable: self.world_readable,
            reads_back: self.read_back,
            excludes: excludes::load(&self.excludes)?,
            powers: self.powers()?,
            command: self.command("exec", self.exec.as_deref())?,
        })
    }

    fn command(
        &self,
        setting: &'static str,
        text: Option<&str>,
    ) -> Result<Option<CommandLine>, Error> {
        let command = text.map(CommandLine::parse).transpose();
        let command =
            command.map_err(|error| Error::in_setting(setting, format!("--{setting} {error}")))?;
        Ok(command.map(|command| CommandLine { output: self.command_output.clone(), ..command }))
    }

    fn choice(&self) -> Result<Choice, Error> {
        let refuse = |message| Error::in_setting("name", message);
        match (&self.place, &self.name) {
            (Place::Directory(_), None) => Ok(Choice::Everything),
            (Place::Directory(_), Some(_)) => Err(refuse("--name picks the file for --to; --out takes all that is being sent")),
            (_, None) => Ok(Choice::OnlyFile),
            (_, Some(name)) => Name::new(name.as_os_str().as_encoded_bytes()).map(Choice::Named).map_err(|_| {
                refuse("--name must be a file's name as the sender gives it, such as lab.img or images/lab.img")
            }),
        }
    }
}
