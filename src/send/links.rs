//! A socket for each group and interface, reopened when its interface comes back.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::options::MIN_MTU;
use super::{Error, Event, Observer, Options};
use crate::net::interface::{self, Interface};
use crate::net::outlet::{Marking, Outlet, SendError};
use crate::net::{Burst, Group, ip_overhead};

/// Beyond this, a larger MTU is used only if `--mtu` asks for it.
const JUMBO: usize = 9000;
pub(super) const ETHERNET_MTU: usize = 1500;

/// A datagram that came to one of the sockets.
pub(super) type Reply = (SocketAddr, Vec<u8>);

struct Link {
    group: Group,
    wanted: Option<String>,
    /// With the task that reads it, which ends when this is dropped.
    outlet: Option<(Outlet, JoinSet<()>)>,
    is_reported_down: bool,
}

pub(super) struct Links {
    links: Vec<Link>,
    marking: Marking,
    replies: Option<mpsc::Sender<Reply>>,
    observer: Observer,
}

impl Links {
    /// Opens all links. If `is_patient`, one is enough, and the others are opened when they can be.
    pub(super) fn open(
        options: &Options,
        is_patient: bool,
        replies: Option<mpsc::Sender<Reply>>,
        observer: Observer,
    ) -> Result<Self, Error> {
        let named = options.interface.iter().cloned().map(Some);
        let wanted: Vec<Option<String>> =
            named.chain(options.interface.is_empty().then_some(None)).collect();
        let mut this = Self { links: Vec::new(), marking: options.marking(), replies, observer };
        let mut first_error = None;
        for group in Group::or_default(&options.group) {
            for wanted in wanted.iter().cloned() {
                let mut link = Link { group, wanted, outlet: None, is_reported_down: false };
                let chosen =
                    interface::for_sending(group, link.wanted.as_deref()).map_err(Error::from);
                let opened =
                    chosen.and_then(|interface| link.open(interface, this.marking, &this.replies));
                first_error = first_error.or(opened.err());
                this.links.push(link);
            }
        }
        match first_error {
            Some(error) if !is_patient || this.interfaces().next().is_none() => Err(error),
            _ => Ok(this),
        }
    }

    /// The groups that are being sent to, each with its interface.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = (Group, &Interface)> {
        self.links.iter().filter_map(|link| Some((link.group, &link.outlet.as_ref()?.0.interface)))
    }

    /// The largest IP packet that all links carry.
    pub(super) fn mtu(&self, asked: Option<u16>) -> Result<usize, Error> {
        let mut least = asked.map_or(JUMBO, usize::from);
        for (group, interface) in self.interfaces() {
            let (own, name) =
                (interface.mtu().map_err(|error| Error::Socket(group, error))?, &interface.name);
            if own < asked.unwrap_or(MIN_MTU).into() {
                return Err(Error::Usage(format!(
                    "{name} has an MTU of {own}; lower --mtu, or raise the interface's"
                )));
            }
            least = least.min(if interface.is_loopback() && asked.is_none() {
                own.min(ETHERNET_MTU)
            } else {
                own
            });
        }
        Ok(least)
    }

    pub(super) fn is_down(&self) -> bool {
        self.interfaces().next().is_none()
    }

    pub(super) async fn send(&mut self, burst: Burst<'_>) -> Result<(), Error> {
        for link in &mut self.links {
            let Some((outlet, _)) = &mut link.outlet else { continue };
            match outlet.send(burst).await {
                Ok(()) => link.is_reported_down = false,
                Err(SendError::Down(error)) => link.lose(&error, &self.observer),
                Err(SendError::Refused(error)) => {
                    let size = burst.packets().next().map_or(0, <[u8]>::len)
                        + ip_overhead(link.group.0.ip());
                    return Err(Error::Refused(link.group, size, error));
                }
            }
        }
        Ok(())
    }

    /// Follows interfaces and routes that have changed.
    pub(super) fn refresh(&mut self) {
        for link in &mut self.links {
            let chosen = interface::for_sending(link.group, link.wanted.as_deref());
            let reopened = match chosen {
                Ok(new)
                    if link.outlet.as_ref().is_some_and(|(outlet, _)| outlet.interface == new) =>
                {
                    continue;
                }
                Ok(interface) => link.open(interface, self.marking, &self.replies),
                Err(error) => Err(error.into()),
            };
            match (reopened, &link.outlet) {
                (Err(error), _) => link.lose(&error, &self.observer),
                (Ok(()), Some((outlet, _))) => {
                    tracing::debug!("sending to {} on {} again", link.group, outlet.interface.name)
                }
                (Ok(()), None) => {}
            }
        }
    }
}

impl Link {
    fn open(
        &mut self,
        interface: Interface,
        marking: Marking,
        replies: &Option<mpsc::Sender<Reply>>,
    ) -> Result<(), Error> {
        let outlet = Outlet::open(self.group, interface, self.wanted.as_deref(), marking);
        let (outlet, mut reader) =
            (outlet.map_err(|error| Error::Socket(self.group, error))?, JoinSet::new());
        if let Some(replies) = replies {
            reader.spawn(read(outlet.socket.clone(), replies.clone()));
        }
        self.outlet = Some((outlet, reader));
        Ok(())
    }

    fn lose(&mut self, why: &dyn std::fmt::Display, observer: &Observer) {
        self.outlet = None;
        if !std::mem::replace(&mut self.is_reported_down, true) {
            observer(&Event::Warning {
                message: format!(
                    "cannot send to {} for now: {why}; waiting for the link",
                    self.group
                ),
            });
        }
    }
}

async fn read(socket: Arc<UdpSocket>, replies: mpsc::Sender<Reply>) {
    let mut buffer = [0; 512];
    loop {
        match socket.recv_from(&mut buffer).await {
            Ok((length, from)) => drop(replies.try_send((from, buffer[..length].to_vec()))),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(_) => tokio::time::sleep(std::time::Duration::from_millis(10)).await,
        }
    }
}
