//! A sender that gets reports, its receivers and a relay, on a virtual clock and seeded links.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;

use super::path::{Circumstances, InTransit, Path, Reach};
use super::port::{Port, PortState};
use super::receiver::{SimulatedReceiver, policy};
use super::sender::{SimulatedSender, at, settings_with};
use super::source::SimulatedSource;
use crate::auth::{Opener, Sealer, Secret};
use crate::base::time::Now;
use crate::event::{ReceiveEvent, SendStatus};
use crate::proto::dialer::DialAction;
use crate::proto::receiver::{Dialled, Identity, Policy};
use crate::proto::relay::Relay;
use crate::proto::sender::{
    ChannelId, Hop, Item, LINK_HEADERS, Origin, Peer, Profile, RateChoice, Settings,
};
use crate::wire::Report;
use crate::wire::dial::Message;
use crate::wire::report::{Reason, RunId};

/// The sender and the receivers take turns, each for this long.
const STEP: Duration = Duration::from_millis(4);
pub(super) const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 9);

const LISTENER: SocketAddr = SocketAddr::new(SENDER.ip(), 4002);
const RELAY: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), 9);

struct Host {
    receiver: SimulatedReceiver,
    address: SocketAddr,
    path: Path,
    seal: Option<Seal>,
    /// When it first had every file.
    delivered_at: Option<Duration>,
}

/// What a host with a secret needs for the sender's packets, and for its own reports.
struct Seal {
    opener: Opener,
    sealer: Sealer,
}

struct SimulatedRelay {
    relay: Relay,
    path: Path,
}

pub(super) struct Lan {
    pub(super) sender: SimulatedSender,
    /// All that the sender sends passes this first, if there is one.
    pub(super) uplink: Option<Port>,
    uplink_state: PortState,
    source: Option<SimulatedSource>,
    secret: Option<Secret>,
    opener: Option<Opener>,
    profile: Profile,
    has_channel_for_each_link: bool,
    hosts: Vec<Host>,
    relay: Option<SimulatedRelay>,
    returning: InTransit<Origin>,
    files: usize,
    /// The bytes that reports have taken on the link, those that were lost included.
    pub(super) report_bytes: u64,
}

impl Lan {
    pub(super) fn new(expected: Option<u32>, rate: RateChoice) -> Self {
        Self::with(settings_with(|policy| {
            policy.rate = rate;
            policy.until.expected = expected;
        }))
    }

    pub(super) fn with(settings: Settings) -> Self {
        Self::with_links(settings, 1)
    }

    pub(super) fn with_links(settings: Settings, links: usize) -> Self {
        Self::with_secret(settings, links, None)
    }

    /// The sender and all the hosts have the secret.
    pub(super) fn with_secret(settings: Settings, links: usize, secret: Option<Secret>) -> Self {
        Self {
            source: None,
            secret,
            opener: Opener::new(secret.as_slice()),
            profile: settings.profile(),
            has_channel_for_each_link: settings.channels.len() > 1,
            uplink: None,
            uplink_state: PortState::default(),
            sender: SimulatedSender::with_secret(settings, links, secret),
            hosts: Vec::new(),
            relay: None,
            returning: InTransit::new(),
            files: 0,
            report_bytes: 0,
        }
    }

    pub(super) fn offer(&mut self, bytes: u64) {
        let oti = self.profile.oti(bytes);
        let item = self.sender.item(&self.files.to_string(), oti, None);
        self.offer_item(item);
    }

    pub(super) fn offer_item(&mut self, item: Item) {
        self.sender.offer_item(item);
        self.files += 1;
    }

    pub(super) fn add_host(&mut self, circumstances: Circumstances) {
        self.add_host_with_basis(circumstances, None);
    }

    /// A host with a basis file keeps the real bytes of what it receives.
    pub(super) fn add_host_with_basis(
        &mut self,
        circumstances: Circumstances,
        basis: Option<File>,
    ) {
        let has_payloads = basis.is_some();
        self.add_receiver(circumstances, |policy, now, seed| {
            SimulatedReceiver::with_basis(policy, has_payloads, now, seed, basis)
        });
    }

    /// Adds a host whose receiver `start` makes from a policy, the time and a seed.
    pub(super) fn add_receiver(
        &mut self,
        circumstances: Circumstances,
        start: impl FnOnce(Policy, Now, u64) -> SimulatedReceiver,
    ) {
        let number = self.hosts.len() as u64;
        let receiver = self.start_receiver(number, RunId(number), circumstances.reach, start);
        self.hosts.push(Host {
            receiver,
            address: SocketAddr::new(Ipv4Addr::from(number as u32).into(), 9),
            path: Path::new(circumstances, number),
            seal: self.secret.map(Seal::new),
            delivered_at: None,
        });
    }

    /// Drops a host's receiver as a kill would, and only then starts another.
    pub(super) fn restart_receiver(
        &mut self,
        index: usize,
        start: impl FnOnce(Policy, Now, u64) -> SimulatedReceiver,
    ) {
        let Host { receiver, address, path, .. } = self.hosts.remove(index);
        drop(receiver);
        let run = RunId(self.now().as_micros() as u64);
        let receiver = self.start_receiver(index as u64, run, path.circumstances.reach, start);
        let seal = self.secret.map(Seal::new);
        self.hosts.insert(index, Host { receiver, address, path, seal, delivered_at: None });
    }

    fn start_receiver(
        &self,
        number: u64,
        run: RunId,
        reach: Reach,
        start: impl FnOnce(Policy, Now, u64) -> SimulatedReceiver,
    ) -> SimulatedReceiver {
        let host = format!("lab-{number:04}").into_bytes();
        let dialled = match reach {
            Reach::Group | Reach::BehindRelay => None,
            Reach::Dialling => Some(Dialled { name: "sender".into(), has_group: false }),
            Reach::Both { .. } => Some(Dialled { name: "sender".into(), has_group: true }),
        };
        let policy = Policy { identity: Some(Identity { number, run, host }), dialled, ..policy() };
        let mut receiver = start(policy, self.sender.now, run.0);
        receiver.receiver.handle_dial_socket(self.sender.now, LISTENER);
        receiver
    }

    /// Only the delay and the loss of its circumstances count. It takes the place of any earlier relay.
    pub(super) fn add_relay(&mut self, circumstances: Circumstances) {
        self.relay =
            Some(SimulatedRelay { relay: Relay::new(1), path: Path::new(circumstances, u64::MAX) });
    }

    /// Puts a new sender in the place of the old one. The same files have to be offered again.
    pub(super) fn restart_sender(&mut self, settings: Settings) {
        let now = self.sender.now;
        self.sender = SimulatedSender::with_secret(settings, 1, self.secret);
        self.sender.now = now;
        self.source = None;
        self.files = 0;
    }

    /// Does the same with a sender that offers a tree on disk.
    pub(super) fn restart_sender_with_tree(&mut self, settings: Settings, tree: &std::path::Path) {
        self.restart_sender(settings.clone());
        self.source = Some(SimulatedSource::offer(tree, &settings, &mut self.sender.sender));
    }

    pub(super) fn circumstances_mut(&mut self, host: usize) -> &mut Circumstances {
        &mut self.hosts[host].path.circumstances
    }

    /// Has other packets lost on the path to this host.
    pub(super) fn reseed(&mut self, host: usize, seed: u64) {
        self.hosts[host].path.rng.seed(seed);
    }

    pub(super) fn bytes_to(&self, host: usize) -> u64 {
        self.hosts[host].path.bytes
    }

    pub(super) fn bytes_to_relay(&self) -> u64 {
        self.relay.as_ref().map_or(0, |relay| relay.path.bytes)
    }

    /// The seconds on the clock when the host first had every file.
    pub(super) fn delivery_time(&self, host: usize) -> Option<f64> {
        self.hosts[host].delivered_at.map(|time| time.as_secs_f64())
    }

    pub(super) fn events_of(&self, host: usize) -> &[ReceiveEvent] {
        &self.hosts[host].receiver.events
    }

    pub(super) fn now(&self) -> Duration {
        self.sender.now.elapsed
    }

    pub(super) fn rate(&self) -> u64 {
        self.sender.sender.rate().nominal()
    }

    pub(super) fn sent_bytes(&self) -> u64 {
        self.sender.queues.totals().bytes
    }

    pub(super) fn tcp_bytes(&self, host: usize) -> u64 {
        self.hosts[host].path.port.tcp_bytes()
    }

    pub(super) fn last_sequence(&self) -> u32 {
        self.sender.queues.totals().packets as u32
    }

    pub(super) fn status(&self) -> SendStatus {
        let mut status = SendStatus::default();
        self.sender.sender.write_status(&mut status);
        status
    }

    /// Whether every receiver that is to stay has every file.
    pub(super) fn is_delivered(&self) -> bool {
        let mut staying =
            self.hosts.iter().filter(|host| host.path.circumstances.life.end == Duration::MAX);
        staying.all(|host| host.receiver.files.len() == self.files)
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.sender.sender.is_finished()
    }

    /// Returns the seconds on the clock once the condition holds, which must be within `limit`.
    pub(super) fn run_until(&mut self, limit: f64, condition: impl Fn(&Self) -> bool) -> f64 {
        while !condition(self) {
            assert!(self.now().as_secs_f64() < limit, "it has not come about in {limit} s");
            self.step();
        }
        self.now().as_secs_f64()
    }

    /// Returns the bits a second that are sent meanwhile.
    pub(super) fn run_for(&mut self, seconds: f64) -> f64 {
        let bytes_before = self.sent_bytes();
        let end = self.now() + Duration::from_secs_f64(seconds);
        self.run_until(f64::MAX, |lan| lan.now() >= end);
        8.0 * (self.sent_bytes() - bytes_before) as f64 / seconds
    }

    /// Has a host's receiver say that it exits.
    pub(super) fn leave(&mut self, host: usize, reason: Reason) {
        self.hosts[host].receiver.receiver.leave(self.sender.now, reason);
    }

    /// Hands the sender a report that no simulated receiver has made.
    pub(super) fn inject(&mut self, from: IpAddr, bytes: Vec<u8>) {
        self.returning.push(
            self.now(),
            Origin::Link { channel: ChannelId::FIRST, from },
            bytes.into(),
        );
    }

    pub(super) fn step(&mut self) {
        self.deliver_to_sender();
        if let Some(source) = &self.source {
            source.serve(&mut self.sender.sender);
        }
        let end = self.now() + STEP;
        while let Some(packet) = self.sender.next_before(end) {
            self.transmit(packet.hop, packet.time.elapsed, &packet.bytes);
        }
        self.run_relay();
        for index in 0..self.hosts.len() {
            self.run_host(index);
        }
    }

    fn deliver_to_sender(&mut self) {
        let now = self.sender.now;
        self.sender.sender.handle_queues(now, &mut self.sender.queues);
        while let Some((_, origin, datagram)) = self.returning.pop(now.elapsed) {
            let answer = self.sender.sender.handle_datagram(
                now,
                origin,
                false,
                &datagram,
                self.opener.as_mut(),
            );
            if let (Some(answer), Origin::Listener(peer)) = (answer, origin) {
                self.transmit(
                    Hop::Listener(peer),
                    now.elapsed,
                    &Message::Answer(answer).to_bytes().into(),
                );
            }
        }
    }

    fn transmit(&mut self, hop: Hop, time: Duration, datagram: &Bytes) {
        let frame_bytes = datagram.len() as u64 + LINK_HEADERS;
        let Some(time) =
            self.uplink.map_or(Some(time), |port| self.uplink_state.pass(port, time, frame_bytes))
        else {
            return;
        };
        match hop {
            Hop::Link(link) => {
                for host in self.hosts.iter_mut().filter(|host| host.hears_link(link)) {
                    host.path.send(time, SENDER, datagram);
                }
            }
            Hop::Listener(Peer { remote, .. }) => {
                let path = if remote == RELAY {
                    self.relay.as_mut().map(|relay| &mut relay.path)
                } else {
                    self.hosts
                        .iter_mut()
                        .find(|host| host.address == remote)
                        .map(|host| &mut host.path)
                };
                if let Some(path) = path {
                    path.send(time, LISTENER, datagram);
                }
            }
        }
    }

    fn run_relay(&mut self) {
        let now = self.now();
        let Some(SimulatedRelay { relay, path }) = &mut self.relay else { return };
        while let Some((arrival, _, datagram)) = path.incoming.pop(now) {
            if relay.handle_from_sender(arrival, &datagram) {
                for host in self
                    .hosts
                    .iter_mut()
                    .filter(|host| host.path.circumstances.reach == Reach::BehindRelay)
                {
                    host.path.send(arrival, RELAY, &datagram);
                }
            }
        }
        while let Some(action) = relay.dialer.poll_action(now) {
            if let DialAction::Send(hello) = action {
                self.returning.push(
                    now + path.circumstances.round_trip / 2,
                    at_listener(RELAY),
                    hello.into(),
                );
            }
        }
    }

    fn run_host(&mut self, index: usize) {
        let now = self.now();
        let host = &mut self.hosts[index];
        host.run_until(now);
        if host.receiver.files.len() == self.files {
            host.delivered_at.get_or_insert(now);
        }
        let Host { receiver, address, path, seal, .. } = host;
        let arrival = now + path.circumstances.round_trip / 2;
        for hello in
            receiver.hellos.drain(..).filter(|_| path.rng.f64() >= path.circumstances.report_loss)
        {
            self.returning.push(arrival, at_listener(*address), hello.into());
        }
        for (to, mut report) in receiver.reports.drain(..) {
            report.detail.take_if(|_| !path.circumstances.gives_detail);
            let bytes = match seal {
                Some(seal) => seal.seal(report, address.ip()),
                None => report.to_bytes(),
            };
            self.report_bytes += bytes.len() as u64 + LINK_HEADERS;
            if !path.carries_report(now) {
                continue;
            }
            if to == LISTENER {
                self.returning.push(arrival, at_listener(*address), bytes.into());
            } else if to == SENDER {
                let channel = ChannelId(if self.has_channel_for_each_link {
                    path.circumstances.link as u64
                } else {
                    0
                });
                self.returning.push(
                    arrival,
                    Origin::Link { channel, from: address.ip() },
                    bytes.into(),
                );
            } else if let Some(SimulatedRelay { relay, path }) = &mut self.relay
                && let Some(relayed) = relay.handle_from_host(arrival, address.ip(), &bytes)
            {
                self.returning.push(
                    arrival + path.circumstances.round_trip / 2,
                    at_listener(RELAY),
                    relayed.into(),
                );
            }
        }
    }
}

pub(super) fn at_listener(remote: SocketAddr) -> Origin {
    Origin::Listener(Peer { remote, local: LISTENER.ip() })
}

impl Seal {
    fn new(secret: Secret) -> Self {
        let opener = Opener::new(&[secret]).expect("there is a secret");
        Self { opener, sealer: Sealer::new(secret) }
    }

    /// Only the answer to a hello comes without a seal.
    fn open(&mut self, datagram: Bytes) -> Bytes {
        if Message::parse(&datagram).is_some() {
            return datagram;
        }
        let mut bytes = datagram.to_vec();
        let opened = self.opener.open(&mut bytes).expect("the sender seals every packet");
        Bytes::from(bytes).slice(opened.packet)
    }

    /// A sealed report names the address that it leaves from.
    fn seal(&mut self, mut report: Report, from: IpAddr) -> Vec<u8> {
        if let Some(standing) = report.detail.as_mut().and_then(|detail| detail.standing.as_mut()) {
            standing.address = Some(from);
        }
        let mut sealed = Vec::new();
        self.sealer.seal(&mut sealed, |out| out.extend(report.to_bytes()));
        sealed
    }
}

impl Host {
    fn is_running(&self, time: Duration) -> bool {
        let Circumstances { life, stall, .. } = &self.path.circumstances;
        life.contains(&time) && !stall.contains(&time)
    }

    /// The switch snoops, so a host that has left the group is not sent its packets.
    fn hears_link(&self, link: usize) -> bool {
        let arrives = matches!(
            self.path.circumstances.reach,
            Reach::Group | Reach::Both { multicast_arrives: true }
        );
        arrives && self.receiver.is_in_group && link == self.path.circumstances.link
    }

    fn run_until(&mut self, now: Duration) {
        while let Some((arrival, from, datagram)) = self.path.incoming.pop(now) {
            if self.is_running(arrival) {
                let datagram = match &mut self.seal {
                    Some(seal) => seal.open(datagram),
                    None => datagram,
                };
                self.receiver.hear(at(arrival), from, datagram);
            }
        }
        if self.is_running(now) {
            self.receiver.tick(at(now));
        }
    }
}
