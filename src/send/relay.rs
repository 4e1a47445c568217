//! The task that drives a [`proto::Relay`](crate::proto::relay::Relay), between a dialled socket and its links.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::link::Setup;
use super::links::{Links, REFRESH_INTERVAL};
use crate::base::error::Error;
use crate::base::time::{Clock, Meter};
use crate::base::{Role, lock, random};
use crate::event::{Caller, Observer, Outcome, RelayEvent, RelayStatus, SendEvent};
use crate::net::dial::{Dial, Uplink};
use crate::net::receive_socket::{Arrival, ReceiveSocket};
use crate::net::send_socket::Marking;
use crate::net::{Endpoint, Group};
use crate::proto::dialer::DialAction;
use crate::proto::relay::Relay;
use crate::proto::sender::Burst;

/// All that a relay needs to start. It cannot be invalid.
#[derive(Clone, PartialEq)]
pub(crate) struct Config {
    pub(crate) sender: Endpoint,
    /// With none, it is the default group.
    pub(crate) groups: Vec<Endpoint>,
    /// Without any, the route decides.
    pub(crate) interfaces: Vec<String>,
    pub(crate) marking: Marking,
    pub(crate) role: Role,
}

/// The way back, which the tasks that read the links share with the one that passes packets on.
struct Upstream {
    relay: Relay,
    uplink: Option<Uplink>,
    reports: u64,
}

struct Forwarder<'a> {
    sender: &'a Endpoint,
    upstream: Arc<Mutex<Upstream>>,
    links: Links,
    clock: Clock,
    next_refresh: Duration,
    meter: Meter,
    packets: u64,
    bytes: u64,
    caller: &'a Caller<RelayEvent, RelayStatus>,
}

/// The sender has been silent for so long that another socket is to be tried.
struct Redial;

pub(crate) async fn run(
    config: Config,
    caller: Caller<RelayEvent, RelayStatus>,
) -> Result<Outcome, Error> {
    let clock = Clock::start();
    let relay = Relay::new(u64::from_ne_bytes(random()));
    let upstream = Arc::new(Mutex::new(Upstream { relay, uplink: None, reports: 0 }));
    let groups = Group::resolve_or_default(&config.groups).await?;
    let links = Links::open(
        &groups,
        &config.interfaces,
        config.role,
        &setup(&config, upstream.clone(), clock, caller.observer.clone()),
    )?;
    for (group, interface) in links.interfaces() {
        caller.emit(RelayEvent::Relaying { group: group.0, interface: interface.name.clone() });
    }
    links.warn_of_wireless();
    let mut forwarder = Forwarder {
        sender: &config.sender,
        upstream,
        links,
        clock,
        next_refresh: Duration::ZERO,
        meter: Meter::default(),
        packets: 0,
        bytes: 0,
        caller: &caller,
    };
    let result = caller.stop.run_until_cancelled(forwarder.run()).await;
    forwarder.write_status(clock.now().elapsed);
    result.transpose().map(|_| Outcome::Stopped)
}

fn setup(
    config: &Config,
    upstream: Arc<Mutex<Upstream>>,
    clock: Clock,
    observer: Observer<RelayEvent>,
) -> Setup {
    Setup {
        marking: config.marking,
        reports: Arc::new(move |_, from, datagram| {
            let Upstream { relay, uplink, reports } = &mut *lock(&upstream);
            if let Some((uplink, relayed)) = uplink.as_ref().zip(relay.handle_from_host(
                clock.now().elapsed,
                from.ip(),
                datagram,
            )) {
                uplink.send(&relayed);
                *reports += 1;
            }
        }),
        observer: Arc::new(move |event| match event {
            SendEvent::Warning { message } => {
                observer(&RelayEvent::Warning { message: message.clone() })
            }
            SendEvent::Notice { message } => {
                observer(&RelayEvent::Notice { message: message.clone() })
            }
            _ => {}
        }),
    }
}

impl Forwarder<'_> {
    /// Fails if the kernel refuses the packets of every link, since waiting does not cure that.
    async fn run(&mut self) -> Result<Infallible, Error> {
        let mut dial = Dial::new(self.sender.clone());
        loop {
            let (socket, uplink) =
                dial.open(|message| self.caller.emit(RelayEvent::Warning { message })).await;
            {
                let mut upstream = lock(&self.upstream);
                upstream.uplink = Some(uplink);
                upstream.relay.dialer.handle_new_socket(self.clock.now().elapsed);
            }
            let mut socket = socket.without_pauses();
            while let Ok(arrivals) = self.receive(&mut socket).await {
                for arrival in arrivals {
                    self.pass_on(&arrival).await;
                }
                self.links.refusal().map_or(Ok(()), Err)?;
            }
        }
    }

    /// Waits for datagrams, and meanwhile does what is due.
    async fn receive(&mut self, socket: &mut ReceiveSocket) -> Result<Vec<Arrival>, Redial> {
        // The read outlives each timeout, since it may hold packets already.
        let mut read = std::pin::pin!(socket.receive());
        loop {
            let now = self.clock.now().elapsed;
            self.refresh_if_due(now);
            let deadline = self.drive_dialer(now)?.min(self.next_refresh);
            if let Ok(result) = tokio::time::timeout(deadline.saturating_sub(now), &mut read).await
            {
                return result.map(|(arrivals, _)| arrivals).map_err(|_| Redial);
            }
        }
    }

    fn refresh_if_due(&mut self, now: Duration) {
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH_INTERVAL;
            self.links.refresh(now);
            self.links.check(now);
            self.links.announce_outages(now);
            self.write_status(now);
        }
    }

    /// Returns when the dialer is next due.
    fn drive_dialer(&mut self, now: Duration) -> Result<Duration, Redial> {
        let Upstream { relay, uplink, .. } = &mut *lock(&self.upstream);
        let uplink = uplink.as_ref().ok_or(Redial)?;
        while let Some(action) = relay.dialer.poll_action(now) {
            match action {
                DialAction::Send(hello) => uplink.send(&hello),
                DialAction::Redial => return Err(Redial),
                DialAction::Connected => {
                    self.caller.emit(RelayEvent::Connected { sender: uplink.address })
                }
                DialAction::Trouble(trouble) => self
                    .caller
                    .emit(RelayEvent::Warning { message: format!("{} {trouble}", self.sender) }),
            }
        }
        Ok(relay.dialer.deadline())
    }

    /// The datagrams that the kernel has joined leave as one burst, unless an answer is among them.
    async fn pass_on(&mut self, arrival: &Arrival) {
        let now = self.clock.now().elapsed;
        let whole =
            Burst { bytes: &arrival.bytes, datagram_length: arrival.datagram_length.max(1) };
        let packets: Vec<&[u8]> = {
            let relay = &mut lock(&self.upstream).relay;
            whole.packets().filter(|datagram| relay.handle_from_sender(now, datagram)).collect()
        };
        if packets.len() == whole.packets().len() && !packets.is_empty() {
            return self.send(whole, now).await;
        }
        for bytes in packets {
            self.send(Burst { bytes, datagram_length: bytes.len() }, now).await;
        }
    }

    /// What a link cannot take is lost, and is repaired from end to end.
    async fn send(&mut self, burst: Burst<'_>, now: Duration) {
        self.packets += burst.packets().len() as u64;
        self.bytes += burst.bytes.len() as u64;
        for link in 0..self.links.groups().count() {
            if self.links.may_send(link, now) {
                self.links.send(link, burst, now).await;
            }
        }
    }

    fn write_status(&mut self, now: Duration) {
        let upstream = lock(&self.upstream);
        let (sending, down) = self.links.describe();
        *lock(&self.caller.status) = RelayStatus {
            is_connected: upstream.relay.dialer.is_connected(),
            sending,
            down,
            bits_per_second: 8 * self.meter.read(now, self.bytes),
            packets: self.packets,
            bytes: self.bytes,
            reports: upstream.reports,
        };
    }
}
