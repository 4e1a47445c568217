//! The settings of a receiver.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::error::Error;
use super::receiver::{CheckedReceiver, Receiver};
use super::settings::FirstMistake;
use crate::base::Role;
use crate::base::units::{Size, TimeLimit};
use crate::recv;

/// The settings of a [`Receiver`], which have the meanings and the defaults of the flags of `rqcast recv`.
///
/// Without [`trust`](Self::trust) or [`secret`](Self::secret), anyone who can reach the group can put
/// files in the directory.
#[derive(Debug, Clone)]
#[must_use = "nothing is received until `start` is called"]
pub struct ReceiverBuilder {
    options: recv::Options,
    role: Role,
    mistake: FirstMistake,
}

impl ReceiverBuilder {
    /// Takes all the settings at once, those that have no method here too.
    pub(crate) fn with_options(options: recv::Options) -> Self {
        Self { options, role: Role::Command, mistake: FirstMistake::default() }
    }

    /// Has the receiver run even if its trust files hold no key.
    pub(crate) fn service(mut self) -> Self {
        self.role = Role::Service;
        self
    }

    /// Adds a multicast group or a local address to listen to. With none, it is `239.1.1.1:4001`.
    pub fn group(mut self, address: SocketAddr) -> Self {
        self.options.group.extend(self.mistake.check_group(address));
        self
    }

    /// Adds an interface to join on, by its name or an address of it. With none, it joins on all.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.options.interface.push(interface.into());
        self
    }

    /// Ends when all that is on offer is in place, and its events have been taken.
    pub fn once(mut self) -> Self {
        self.options.once = true;
        self
    }

    /// Ends as incomplete after this long with no progress.
    pub fn timeout(mut self, time: Duration) -> Self {
        self.options.timeout = self.mistake.check("timeout", TimeLimit::new(time));
        self
    }

    /// Adds a file of public keys. Only what one of them has signed is then accepted.
    pub fn trust(mut self, file: impl Into<PathBuf>) -> Self {
        self.options.trust.push(file.into());
        self
    }

    /// Accepts only packets that are sealed with the secret in this file.
    pub fn secret(mut self, file: impl Into<PathBuf>) -> Self {
        self.options.secret = Some(file.into());
        self
    }

    /// Refuses files of more bytes than this.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.options.max_size = Size(bytes);
        self
    }

    /// Never sends a packet, even to a sender that asks for reports.
    pub fn silent(mut self) -> Self {
        self.options.silent = true;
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
        self.check()?.start_with_queue()
    }

    /// Checks the settings and reads the keys, which needs no runtime.
    pub(crate) fn check(self) -> Result<CheckedReceiver, Error> {
        self.mistake.into_result()?;
        CheckedReceiver::new(self.options, self.role)
    }
}
