//! One group through one interface: its socket, and whether packets really leave through it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::base::error::{Error, ErrorKind};
use crate::event::{Observer, SendEvent};
use crate::net::interface::{self, ChosenInterface, Interface};
use crate::net::obstacle::{Monitor, Obstacle};
use crate::net::send_socket::{Marking, SendError, SendSocket};
use crate::net::{Group, ip_overhead};
use crate::proto::sender::Burst;

/// The pause after a failed send. A stuck queue holds up the other links at every attempt.
const RETRY: Duration = Duration::from_secs(1);

/// A neighbour gets this long to answer before it is worth a warning: enough for two requests.
const RESOLUTION_TIME: Duration = Duration::from_millis(1500);

/// The longest datagram that a report can be.
pub(super) const MAX_REPORT: usize = 1280;

/// After an error, such as one that an ICMP message has caused, reading pauses for this long.
pub(super) const READ_PAUSE: Duration = Duration::from_millis(10);

/// It is given the group of the link that a datagram has come to, its source and its bytes.
pub(super) type ReportHandler = Arc<dyn Fn(Group, SocketAddr, &[u8]) + Send + Sync>;

/// What all links of a sender have in common.
#[derive(Clone)]
pub(super) struct Setup {
    pub(super) marking: Marking,
    /// Where reports go.
    pub(super) reports: ReportHandler,
    pub(super) observer: Observer<SendEvent>,
}

/// Why a link carries nothing, with the cure.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}")]
    Closed(Error),
    #[error("{0}; {cure}", cure = .0.cure())]
    Obstacle(Obstacle),
    #[error("{error}; check the state, addresses and routes of {interface}")]
    Failed { interface: String, error: io::Error },
    #[error(
        "the kernel refuses a packet of {size} bytes on {interface}: {error}; check --mtu and the firewall"
    )]
    Refused { interface: String, size: usize, error: io::Error },
}

struct Outage {
    fault: Fault,
    since: Duration,
    /// For a fault that only a send can show to be over: when to try one.
    retry_at: Option<Duration>,
    is_announced: bool,
}

struct Socket {
    sending: SendSocket,
    monitor: Monitor,
    /// The task that reads reports, which ends when this is dropped.
    _reader: JoinSet<()>,
}

pub(super) struct Link {
    group: Group,
    /// How the user named the interface, if at all.
    wanted: Option<String>,
    setup: Setup,
    socket: Option<Socket>,
    /// The interface that it was last opened on.
    interface_name: Option<String>,
    outage: Option<Outage>,
    /// Whether a socket has been closed since the last check, so that nothing vouches for it.
    was_closed: bool,
    /// Whether the kernel has ever taken a packet for it.
    has_ever_sent: bool,
}

impl Link {
    pub(super) fn new(group: Group, wanted: Option<String>, setup: Setup) -> Self {
        Self {
            group,
            wanted,
            setup,
            socket: None,
            interface_name: None,
            outage: None,
            was_closed: false,
            has_ever_sent: false,
        }
    }

    pub(super) fn group(&self) -> Group {
        self.group
    }

    /// The interface that its socket is open on, whether or not that carries packets.
    pub(super) fn interface(&self) -> Option<&Interface> {
        self.socket.as_ref().map(|socket| &socket.sending.interface)
    }

    /// The group, with the interface as far as that is known.
    pub(super) fn name(&self) -> String {
        match self.interface_name.as_ref().or(self.wanted.as_ref()) {
            Some(interface) => format!("{} on {interface}", self.group),
            None => self.group.to_string(),
        }
    }

    pub(super) fn is_up(&self) -> bool {
        self.outage.is_none()
    }

    /// Whether it is up, or due for another attempt.
    pub(super) fn may_send(&self, now: Duration) -> bool {
        self.outage.as_ref().is_none_or(|outage| outage.retry_at.is_some_and(|time| now >= time))
    }

    /// Whether it waits for a neighbour's first answer, which is likely to come at any moment.
    pub(super) fn is_resolving(&self) -> bool {
        self.outage.as_ref().is_some_and(|outage| !outage.is_announced)
    }

    /// Why it is down, and the cure.
    pub(super) fn reason(&self) -> Option<String> {
        self.outage.as_ref().map(|outage| outage.fault.to_string())
    }

    /// The error for a link whose packets the kernel refuses, unless waiting may cure that. A
    /// firewall that has let packets pass may be in the middle of a reload.
    pub(super) fn refusal(&self) -> Option<Error> {
        let Fault::Refused { size, error, .. } = &self.outage.as_ref()?.fault else { return None };
        if self.has_ever_sent && error.kind() == io::ErrorKind::PermissionDenied {
            return None;
        }
        let message = format!(
            "the kernel refuses a packet of {size} bytes to {}: {error}; check --mtu and the firewall",
            self.group
        );
        Some(Error::new(ErrorKind::Network, message).caused_by(error))
    }

    /// Opens the socket, or opens it anew if the interfaces or the routes have changed.
    pub(super) fn open(&mut self) -> Result<(), Error> {
        let current = self.interface_name.as_deref();
        let choice = interface::for_sending(self.group, self.wanted.as_deref(), current)
            .map_err(|error| Error::new(ErrorKind::Network, error))?;
        if self.interface().is_some_and(|open| open.is_same(&choice.interface)) {
            return Ok(());
        }
        let interface = choice.interface.clone();
        let sending =
            SendSocket::open(self.group, interface, self.wanted.as_deref(), self.setup.marking)
                .map_err(|error| cannot_open(self.group, &error))?;
        let mut reader = JoinSet::new();
        reader.spawn(read_reports(sending.socket.clone(), self.group, self.setup.reports.clone()));
        self.announce_choice(&choice);
        self.interface_name = Some(choice.interface.name);
        self.was_closed |= self.socket.is_some();
        self.socket = Some(Socket { sending, monitor: Monitor::default(), _reader: reader });
        Ok(())
    }

    /// Follows the interfaces and the routes.
    pub(super) fn refresh(&mut self, now: Duration) {
        if let Err(error) = self.open() {
            self.socket = None;
            self.fail(Fault::Closed(error), now);
        }
    }

    /// Returns whether all that the socket has taken since the last check has left.
    pub(super) fn check(&mut self, now: Duration) -> bool {
        let Some(socket) = &mut self.socket else { return false };
        let was_closed = std::mem::take(&mut self.was_closed);
        let obstacle = socket.monitor.check(&socket.sending).unwrap_or_else(|error| {
            // A sandbox may forbid the question, and that must not stop the sending.
            tracing::debug!("cannot check the link to {}: {error}", self.group);
            None
        });
        if let Some(obstacle) = obstacle {
            self.fail(Fault::Obstacle(obstacle), now);
            return false;
        }
        if self.outage.as_ref().is_some_and(|outage| outage.retry_at.is_none()) {
            self.recover();
        }
        !was_closed
    }

    /// Returns whether the socket took the whole burst.
    pub(super) async fn send(&mut self, burst: Burst<'_>, now: Duration) -> bool {
        let Some(Socket { sending, .. }) = &mut self.socket else { return false };
        let Err(error) = sending.send(burst).await else {
            self.has_ever_sent = true;
            self.recover();
            return true;
        };
        let interface = sending.interface.name.clone();
        let fault = match error {
            SendError::Down(error) => Fault::Failed { interface, error },
            SendError::Refused(error) => {
                let payload = burst.packets().next().map_or(0, <[u8]>::len);
                let size = payload + ip_overhead(self.group.0.ip());
                Fault::Refused { interface, size, error }
            }
        };
        self.fail(fault, now);
        false
    }

    /// Warns of an outage, once.
    pub(super) fn announce_outage(&mut self, now: Duration) {
        let Some(outage) = &mut self.outage else { return };
        let is_resolving = matches!(outage.fault, Fault::Obstacle(Obstacle::NoNeighbour { .. }))
            && now < outage.since + RESOLUTION_TIME;
        if outage.is_announced || is_resolving {
            return;
        }
        outage.is_announced = true;
        let fault = &outage.fault;
        let message =
            format!("cannot send to {} for now: {fault}; waiting for the link", self.group);
        (self.setup.observer)(&SendEvent::Warning { message });
    }

    fn fail(&mut self, fault: Fault, now: Duration) {
        let needs_a_send = matches!(fault, Fault::Failed { .. } | Fault::Refused { .. });
        let retry_at = needs_a_send.then_some(now + RETRY);
        let earlier = self.outage.take();
        let since = earlier.as_ref().map_or(now, |outage| outage.since);
        let is_announced = earlier.is_some_and(|outage| outage.is_announced);
        self.outage = Some(Outage { fault, since, retry_at, is_announced });
    }

    fn recover(&mut self) {
        if self.outage.take().is_some_and(|outage| outage.is_announced) {
            let message = format!("the link to {} is back", self.name());
            (self.setup.observer)(&SendEvent::Notice { message });
        }
    }

    fn announce_choice(&self, choice: &ChosenInterface) {
        let group = self.group;
        let new = &choice.interface.name;
        let message = match &self.interface_name {
            Some(old) if old != new => {
                format!("sending to {group} on {new} now, no longer on {old}")
            }
            None if !choice.passed_over.is_empty() => format!(
                "no route says where {group} goes, so {new} is a guess; \
                 choose with --interface if it should be {}",
                choice.passed_over.join(" or ")
            ),
            _ => return,
        };
        (self.setup.observer)(&SendEvent::Warning { message });
    }
}

pub(super) fn cannot_open(group: Group, cause: &io::Error) -> Error {
    Error::io(ErrorKind::Network, format_args!("cannot open a socket for {group}"), cause)
}

async fn read_reports(socket: Arc<UdpSocket>, group: Group, handler: ReportHandler) {
    let mut buffer = [0; MAX_REPORT];
    loop {
        match socket.recv_from(&mut buffer).await {
            Ok((length, from)) => handler(group, from, &buffer[..length]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(_) => tokio::time::sleep(READ_PAUSE).await,
        }
    }
}
