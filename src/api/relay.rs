//! A relay, and its settings.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::first_mistake::{FirstMistake, check_destination};
use super::queue::Queue;
use super::run::{Run, StopHandle};
use crate::base::error::Error;
use crate::base::{Role, lock};
use crate::event::{Caller, Observer, Outcome, RelayEvent, RelayStatus};
use crate::net::Endpoint;
use crate::net::send_socket::Marking;
use crate::send::relay;

/// A relay that is running, as `rqcast relay` does. Dropping it stops it.
///
/// It takes one copy of all that a [listening](crate::SenderBuilder::listen) sender sends, multicasts
/// that on its own network, and passes reports back. It needs no key.
///
/// ```no_run
/// # async fn example() -> Result<(), rqcast::Error> {
/// let relay = rqcast::Relay::builder("images.example").start()?;
/// let stopped = relay.wait().await?;
/// # Ok(()) }
/// ```
#[must_use = "a relay stops when it is dropped"]
pub struct Relay {
    run: Run<RelayEvent>,
    handle: RelayHandle,
}

impl Relay {
    /// Begins the settings for a relay of the sender with this name or address, which `:PORT` may follow. The default port is 4002.
    pub fn builder(sender: &str) -> RelayBuilder {
        let mut mistake = FirstMistake::default();
        RelayBuilder {
            sender: mistake.check_sender(sender),
            groups: Vec::new(),
            interfaces: Vec::new(),
            marking: Marking { ttl: None, dscp: 0 },
            role: Role::Command,
            mistake,
        }
    }

    /// Waits for the next event. There is none once the run has ended and all have been taken.
    pub async fn next_event(&mut self) -> Option<RelayEvent> {
        self.run.next_event().await
    }

    /// Returns a handle that gives the status and stops the run, also while this is being waited for.
    pub fn handle(&self) -> RelayHandle {
        self.handle.clone()
    }

    /// Waits until it is stopped, and takes and discards the remaining events.
    ///
    /// # Errors
    ///
    /// If an interface or a socket could not be had, or the sender's packets are too large for the group's.
    pub async fn wait(self) -> Result<Outcome, Error> {
        self.run.wait().await
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relay").finish_non_exhaustive()
    }
}

/// Follows and stops a [`Relay`] from any task or thread. Dropping the handle does nothing.
#[derive(Debug, Clone)]
pub struct RelayHandle {
    status: Arc<Mutex<RelayStatus>>,
    stop: StopHandle,
}

impl RelayHandle {
    /// Returns how the run stood within the last second, or how it has ended.
    pub fn status(&self) -> RelayStatus {
        lock(&self.status).clone()
    }

    /// Asks for a stop, and returns at once.
    pub fn stop(&self) {
        self.stop.stop();
    }
}

/// The settings of a [`Relay`], which have the meanings and the defaults of the flags of `rqcast relay`.
#[derive(Debug, Clone)]
#[must_use = "nothing is relayed until `start` is called"]
pub struct RelayBuilder {
    sender: Option<Endpoint>,
    groups: Vec<Endpoint>,
    interfaces: Vec<String>,
    marking: Marking,
    role: Role,
    mistake: FirstMistake,
}

impl RelayBuilder {
    /// Adds a multicast group or a host to send to. With none, it is `239.1.1.1:4001`.
    pub fn group(mut self, address: SocketAddr) -> Self {
        self.groups.extend(self.mistake.check_group(address));
        self
    }

    /// Does the same for a name, which `:PORT` may follow. It is looked up when the run starts.
    pub fn group_by_name(mut self, name: &str) -> Self {
        self.groups.extend(self.mistake.check_group_name(name));
        self
    }

    /// Adds an interface to send to the group through, by its name or an address of it. With none, the route decides.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.interfaces.push(interface.into());
        self
    }

    /// Lets a packet cross one router fewer than this. For multicast the default is 1.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.marking.ttl = Some(ttl);
        self
    }

    /// Marks packets with this DiffServ code point, from 0 to 63.
    pub fn dscp(mut self, code_point: u8) -> Self {
        self.marking.dscp = code_point;
        self
    }

    /// Has the relay run as a service does: it waits for an interface that is missing.
    #[doc(hidden)] // This is for the program alone, and no part of the interface.
    pub fn service(mut self) -> Self {
        self.role = Role::Service;
        self
    }

    /// Checks the settings, and starts to relay on the current tokio runtime, which must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If a setting is bad, or there is no runtime. Trouble with the network comes from [`Relay::wait`].
    pub fn start(self) -> Result<Relay, Error> {
        self.build()?.start()
    }

    /// Checks the settings, which needs no runtime.
    ///
    /// # Errors
    ///
    /// If a setting is bad.
    pub fn build(self) -> Result<RelayConfig, Error> {
        let Self { sender, groups, interfaces, marking, role, mistake } = self;
        mistake.to_result()?;
        check_destination(&groups, marking)?;
        let sender =
            sender.ok_or_else(|| Error::in_setting("connect", "give the sender with --connect"))?;
        Ok(RelayConfig(relay::Config { sender, groups, interfaces, marking, role }))
    }
}

/// The settings of a [`Relay`] once they have been checked. It can be started any number of times.
#[derive(Clone, PartialEq)]
pub struct RelayConfig(relay::Config);

impl fmt::Debug for RelayConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RelayConfig").finish_non_exhaustive()
    }
}

impl RelayConfig {
    /// Starts to relay on the current tokio runtime, which must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If there is no runtime. Trouble with the network comes from [`Relay::wait`].
    pub fn start(&self) -> Result<Relay, Error> {
        let events = Queue::new();
        let inlet = events.inlet();
        self.spawn(Arc::new(move |event| inlet.offer(event.clone())), events)
    }

    /// Starts to relay, and has every event go to `observer` in place of [`Relay::next_event`]. No
    /// packet is passed on until the observer returns.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub fn start_with(
        &self,
        observer: impl Fn(&RelayEvent) + Send + Sync + 'static,
    ) -> Result<Relay, Error> {
        self.spawn(Arc::new(observer), Queue::new())
    }

    fn spawn(
        &self,
        observer: Observer<RelayEvent>,
        events: Queue<RelayEvent>,
    ) -> Result<Relay, Error> {
        let caller = Caller { observer, status: Arc::default(), stop: CancellationToken::new() };
        let handle =
            RelayHandle { status: caller.status.clone(), stop: StopHandle(caller.stop.clone()) };
        let run = Run::spawn(events, caller.stop.clone(), relay::run(self.0.clone(), caller))?;
        Ok(Relay { run, handle })
    }
}
