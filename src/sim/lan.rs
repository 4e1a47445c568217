//! A sender that gets reports, and its receivers, on a virtual clock and seeded links.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::port::{Port, PortState};
use super::receiver::{SimulatedReceiver, policy};
use super::sender::{Emitted, START, SimulatedSender, at, settings_with};
use crate::event::SendStatus;
use crate::proto::receiver::{Identity, Policy};
use crate::proto::sender::{IncomingReport, LINK_HEADERS, Profile, RateChoice, Settings};
use crate::wire::Report;
use crate::wire::report::{Reason, RunId};

/// The sender and the receivers take turns, each for this long.
const STEP: Duration = Duration::from_millis(4);
pub(super) const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 9);

/// How a receiver is connected, and when it is there.
#[derive(Clone)]
pub(super) struct Circumstances {
    /// It hears this one of the sender's links.
    pub(super) link: usize,
    pub(super) round_trip: Duration,
    /// Each packet takes up to this much more or less time, so that packets overtake each other.
    pub(super) jitter: Duration,
    /// After a report has got through, none does for this long.
    pub(super) report_gap: Duration,
    /// These shares of the packets and of the reports are lost at random.
    pub(super) loss: f64,
    pub(super) report_loss: f64,
    /// A loss takes this many packets in a row.
    pub(super) burst: u32,
    pub(super) port: Option<Port>,
    /// It runs during this time, but for its stall.
    pub(super) life: Range<Duration>,
    pub(super) stall: Range<Duration>,
    /// The earliest receivers' reports have no detail.
    pub(super) gives_detail: bool,
}

impl Default for Circumstances {
    fn default() -> Self {
        Self {
            round_trip: Duration::from_micros(200),
            link: 0,
            jitter: Duration::ZERO,
            report_gap: Duration::ZERO,
            loss: 0.0,
            report_loss: 0.0,
            burst: 1,
            port: None,
            life: Duration::ZERO..Duration::MAX,
            stall: Duration::ZERO..Duration::ZERO,
            gives_detail: true,
        }
    }
}

struct Host {
    receiver: SimulatedReceiver,
    circumstances: Circumstances,
    /// The index of the next packet in the air, and the arrivals and indexes of those on their way.
    next_packet: usize,
    on_their_way: BinaryHeap<Reverse<(Duration, usize)>>,
    port: PortState,
    next_report: Duration,
    /// This many more packets are lost in the present burst.
    burst_left: u32,
    rng: Rng,
}

/// A report with the time at which it reaches the sender, and its source.
type Returning = Reverse<(Duration, IpAddr, Vec<u8>)>;

pub(super) struct Lan {
    pub(super) sender: SimulatedSender,
    profile: Profile,
    hosts: Vec<Host>,
    air: Vec<Emitted>,
    returning: BinaryHeap<Returning>,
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
        Self {
            profile: settings.profile(),
            sender: SimulatedSender::with_links(settings, links),
            hosts: Vec::new(),
            air: Vec::new(),
            returning: BinaryHeap::new(),
            files: 0,
            report_bytes: 0,
        }
    }

    pub(super) fn offer(&mut self, bytes: u64) {
        let oti = self.profile.oti(bytes);
        self.sender.offer(&self.files.to_string(), oti, None);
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
        let number = self.hosts.len() as u64;
        let policy = Policy {
            identity: Some(Identity {
                number,
                run: RunId(number),
                host: format!("lab-{number:04}").into_bytes(),
            }),
            ..policy()
        };
        self.hosts.push(Host {
            receiver: SimulatedReceiver::with_basis(policy, basis.is_some(), START, number, basis),
            circumstances,
            next_packet: self.air.len(),
            on_their_way: BinaryHeap::new(),
            port: PortState::default(),
            next_report: Duration::ZERO,
            burst_left: 0,
            rng: Rng::with_seed(number),
        });
    }

    pub(super) fn circumstances_mut(&mut self, host: usize) -> &mut Circumstances {
        &mut self.hosts[host].circumstances
    }

    pub(super) fn now(&self) -> Duration {
        self.sender.now.elapsed
    }

    pub(super) fn rate(&self) -> u64 {
        self.sender.sender.rate().nominal()
    }

    pub(super) fn sent_bytes(&self) -> u64 {
        self.sender.queue.totals().bytes
    }

    pub(super) fn tcp_bytes(&self, host: usize) -> u64 {
        self.hosts[host].port.tcp_bytes()
    }

    pub(super) fn last_sequence(&self) -> u32 {
        self.sender.queue.totals().packets as u32
    }

    pub(super) fn status(&self) -> SendStatus {
        let mut status = SendStatus::default();
        self.sender.sender.write_status(&mut status);
        status
    }

    /// Whether every receiver that is to stay has every file.
    pub(super) fn is_delivered(&self) -> bool {
        let mut staying =
            self.hosts.iter().filter(|host| host.circumstances.life.end == Duration::MAX);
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
        self.returning.push(Reverse((self.now(), from, bytes)));
    }

    pub(super) fn step(&mut self) {
        self.deliver_reports();
        let end = self.now() + STEP;

        while let Some(packet) = self.sender.next_before(end) {
            self.air.push(packet);
        }
        let now = self.now();
        for (index, host) in self.hosts.iter_mut().enumerate() {
            host.run_until(now, &self.air);
            for mut report in host.receiver.reports.drain(..) {
                report.detail.take_if(|_| !host.circumstances.gives_detail);
                let bytes = report.to_bytes();
                self.report_bytes += bytes.len() as u64 + LINK_HEADERS;
                if host.rng.f64() >= host.circumstances.report_loss && now >= host.next_report {
                    host.next_report = now + host.circumstances.report_gap;
                    let from = Ipv4Addr::from(index as u32).into();
                    self.returning.push(Reverse((
                        now + host.circumstances.round_trip / 2,
                        from,
                        bytes,
                    )));
                }
            }
        }
    }

    fn deliver_reports(&mut self) {
        let SimulatedSender { sender, queue, now, .. } = &mut self.sender;
        sender.handle_queue(*now, queue);
        while self.returning.peek().is_some_and(|Reverse((arrival, ..))| *arrival <= now.elapsed)
            && let Some(Reverse((_, from, bytes))) = self.returning.pop()
        {
            let report = Report::parse(&bytes).expect("it is a report");
            sender.handle_report(
                *now,
                IncomingReport { from, is_local: false, sealer: None, report, length: bytes.len() },
            );
        }
    }
}

impl Host {
    fn is_running(&self, time: Duration) -> bool {
        self.circumstances.life.contains(&time) && !self.circumstances.stall.contains(&time)
    }

    fn run_until(&mut self, now: Duration, air: &[Emitted]) {
        for (index, packet) in air.iter().enumerate().skip(self.next_packet) {
            if packet.link == self.circumstances.link
                && let Some(arrival) = self.arrival(packet.time.elapsed, packet.bytes.len())
            {
                self.on_their_way.push(Reverse((arrival, index)));
            }
        }
        self.next_packet = air.len();
        while let Some(&Reverse((arrival, index))) = self.on_their_way.peek()
            && arrival <= now
        {
            self.on_their_way.pop();
            if self.is_running(arrival) {
                self.receiver.hear(at(arrival), SENDER, air[index].bytes.clone());
            }
        }
        if self.is_running(now) {
            self.receiver.tick(at(now));
        }
    }

    /// When a packet reaches the host, unless it is lost.
    fn arrival(&mut self, departure: Duration, length: usize) -> Option<Duration> {
        let time = match self.circumstances.port {
            Some(port) => self.port.pass(port, departure, length as u64 + LINK_HEADERS)?,
            None => departure,
        };
        let Circumstances { loss, burst, round_trip, jitter, .. } = self.circumstances;
        if self.burst_left == 0 && self.rng.f64() < loss / f64::from(burst) {
            self.burst_left = burst;
        }
        let is_lost = self.burst_left > 0;
        self.burst_left = self.burst_left.saturating_sub(1);
        let delay = (round_trip / 2 + jitter.mul_f64(2.0 * self.rng.f64())).saturating_sub(jitter);
        (!is_lost).then_some(time + delay)
    }
}
