//! The settings of a sender.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::error::Error;
use super::sender::{CheckedSender, Sender};
use super::settings::FirstMistake;
use crate::base::Role;
use crate::base::units::{Percent, Rate, RateChoice, TimeLimit};
use crate::send::{self, MemoryFile};
use crate::wire::Name;

/// The settings of a [`Sender`], which have the meanings and the defaults of the flags of `rqcast send`.
///
/// The first of [`repair`](Self::repair), [`expect`](Self::expect) and [`duration`](Self::duration)
/// to be met ends the run. With none of them, it sends repair until it is stopped.
#[derive(Debug, Clone)]
#[must_use = "nothing is sent until `start` is called"]
pub struct SenderBuilder {
    options: send::Options,
    role: Role,
    mistake: FirstMistake,
}

impl SenderBuilder {
    /// Takes all the settings at once, those that have no method here too.
    pub(crate) fn with_options(options: send::Options) -> Self {
        Self { options, role: Role::Command, mistake: FirstMistake::default() }
    }

    /// Has the sender wait for paths and interfaces that are missing.
    pub(crate) fn service(mut self) -> Self {
        self.role = Role::Service;
        self
    }

    /// Adds a file, a directory tree or a block device, which arrives under the last part of its path.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        // To the command, `-` is standard input.
        let path = if path == Path::new("-") { "./-".into() } else { path };
        self.options.paths.push(path);
        self
    }

    /// Adds a file with this content, which is sent from memory. Its name is a relative path, such
    /// as `notes/today.txt`.
    pub fn bytes(mut self, name: impl AsRef<Path>, content: impl Into<Vec<u8>>) -> Self {
        let name = Name::new(name.as_ref().as_os_str().as_bytes());
        if let Some(name) = self.mistake.check("bytes", name) {
            self.options.memory_files.push(MemoryFile { name, content: content.into().into() });
        }
        self
    }

    /// Sends what is in this directory and what is put there later, in place of paths and bytes.
    /// Only `duration` or a stop ends such a run.
    pub fn watch(mut self, directory: impl Into<PathBuf>) -> Self {
        self.options.watch = Some(directory.into());
        self
    }

    /// Adds a multicast group or a host to send to. With none, it is `239.1.1.1:4001`.
    pub fn group(mut self, address: SocketAddr) -> Self {
        self.options.group.extend(self.mistake.check_group(address));
        self
    }

    /// Adds an interface to send through, by its name or an address of it. With none, the route decides.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.options.interface.push(interface.into());
        self
    }

    /// Lets a packet cross one router fewer than this. For multicast the default is 1.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.options.ttl = Some(ttl);
        self
    }

    /// Sends this many bits a second to each group, headers counted. The default is 50,000,000.
    pub fn rate(mut self, bits_per_second: u64) -> Self {
        let rate = self.mistake.check("rate", Rate::new(bits_per_second as f64));
        self.options.rate = rate.map(RateChoice::Fixed);
        self
    }

    /// Follows the slowest receiver that reports, in place of a fixed rate.
    pub fn auto_rate(mut self) -> Self {
        self.options.rate = Some(RateChoice::Auto);
        self
    }

    /// Ends after this much repair, in percent of the files' size: `25.0` makes up for nearly 20% of loss.
    pub fn repair(mut self, percent: f64) -> Self {
        self.options.repair = self.mistake.check("repair", Percent::new(percent));
        self
    }

    /// Sends what receivers report that they need, and ends when this many have everything.
    pub fn expect(mut self, receivers: u32) -> Self {
        let receivers = NonZeroU32::new(receivers).ok_or("give a number from 1 up");
        self.options.expect = self.mistake.check("expect", receivers);
        self
    }

    /// Ends after this long.
    pub fn duration(mut self, time: Duration) -> Self {
        self.options.duration = self.mistake.check("duration", TimeLimit::new(time));
        self
    }

    /// Signs with the Ed25519 private key in this file.
    pub fn sign_key(mut self, file: impl Into<PathBuf>) -> Self {
        self.options.sign_key = Some(file.into());
        self
    }

    /// Seals every packet with the secret in this file.
    pub fn secret(mut self, file: impl Into<PathBuf>) -> Self {
        self.options.secret = Some(file.into());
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
        self.check()?.start_with_queue()
    }

    /// Checks the settings and reads the keys, which needs no runtime.
    pub(crate) fn check(self) -> Result<CheckedSender, Error> {
        self.mistake.into_result()?;
        CheckedSender::new(self.options, self.role)
    }
}
