//! What the listening port gives to those who have not shown their address, or hold no secret.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::channels::listening;
use super::{MEGA, fixed, oti, seconds};
use crate::auth::{Opener, Sealer, Secret};
use crate::proto::sender::{Hop, MAX_DIALLED_CHANNELS};
use crate::sim::lan::{Lan, at_listener};
use crate::sim::path::{Circumstances, Reach};
use crate::sim::sender::{SimulatedSender, settings};
use crate::wire::dial::{Answer, ChannelState, Cookie, Hello, Message};
use crate::wire::packet::Packet;
use crate::wire::report::{Condition, Detail, HostActivity, Need, ReportId, RunId, Standing};
use crate::wire::{Report, Toi};

const SECRET: Secret = Secret([1; 32]);

/// A sender with a file on offer, which opens only the reports that are sealed under `SECRET`.
struct Port(SimulatedSender);

fn address(number: u16) -> SocketAddr {
    SocketAddr::from(([203, 0, 113, 1], number))
}

impl Port {
    fn new() -> Self {
        let mut sender = SimulatedSender::new(listening(fixed(10), Some(1)));
        sender.offer("a", oti(MEGA as usize), None);
        Self(sender)
    }

    fn send(&mut self, from: SocketAddr, datagram: &[u8]) -> Option<Answer> {
        let SimulatedSender { sender, queues, now, .. } = &mut self.0;
        sender.handle_queues(*now, queues);
        sender.handle_datagram(
            *now,
            at_listener(from),
            false,
            datagram,
            Opener::new(&[SECRET]).as_mut(),
        )
    }

    fn hello(&mut self, from: SocketAddr, cookie: Cookie) -> Answer {
        let hello = Message::Hello(Hello { is_relay: false, nonce: 5, cookie }).to_bytes();
        let answer = self.send(from, &hello).unwrap();
        assert_eq!(Message::Answer(answer).to_bytes().len(), hello.len());
        assert_eq!(self.send(from, &hello[..hello.len() - 1]), None);
        answer
    }

    fn connect(&mut self, from: SocketAddr) -> ChannelState {
        let cookie = self.hello(from, Cookie::NONE).cookie;
        self.hello(from, cookie).state
    }

    /// Returns the packets that go to this address in so many seconds.
    fn run(&mut self, time: f64, to: SocketAddr) -> Vec<Bytes> {
        let end = self.0.now.elapsed + seconds(time);
        let packets = std::iter::from_fn(|| self.0.next_before(end));
        packets
            .filter(|packet| matches!(packet.hop, Hop::Listener(peer) if peer.remote == to))
            .map(|packet| packet.bytes)
            .collect()
    }

    fn count_symbols(&mut self, to: SocketAddr) -> usize {
        self.run(0.3, to)
            .iter()
            .filter(|packet| Packet::parse(packet).unwrap().toi == Some(Toi(1)))
            .count()
    }

    /// Connects, and returns the sequence number of the offer that comes.
    fn open(&mut self, from: SocketAddr) -> u32 {
        assert_eq!(self.connect(from), ChannelState::Open);
        Packet::parse(&self.run(0.01, from)[0]).unwrap().sequence
    }
}

/// A report that asks for the whole file.
fn report(number: u32, sequence: u32, secret: Option<Secret>) -> Vec<u8> {
    let condition = Condition { state: HostActivity::Collecting, reason: None, is_leaving: false };
    let standing = Standing { id: ReportId { run: RunId(1), number }, condition, address: None };
    let needs = vec![Need::Objects { first: Toi(1), count: 1 }];
    let detail = Some(Detail { sequence, needs, standing: Some(standing), ..Detail::default() });
    let plain = Report {
        tsi: settings().tsi,
        revision: 2,
        receiver: 1,
        have: 0,
        total: 1,
        host: Vec::new(),
        detail,
    }
    .to_bytes();
    let Some(secret) = secret else { return plain };
    let mut sealed = Vec::new();
    Sealer::new(secret).seal(&mut sealed, |out| out.extend(plain));
    sealed
}

#[test]
fn only_a_fresh_cookie_from_its_own_address_and_port_opens_a_channel() {
    let mut port = Port::new();
    let cookie = port.hello(address(1), Cookie::NONE).cookie;
    assert_eq!(port.hello(address(2), cookie).state, ChannelState::Closed);
    assert_eq!(port.hello(address(1), Cookie([1; 16])).state, ChannelState::Closed);
    assert_eq!(port.send(address(1), &report(1, 1, Some(SECRET))), None);
    assert!(port.run(31.0, address(1)).is_empty());
    assert_eq!(port.0.queues.channels().len(), 1);
    assert_eq!(port.hello(address(1), cookie).state, ChannelState::Closed);
    assert_eq!(port.connect(address(1)), ChannelState::Open);
}

#[test]
fn a_channel_carries_only_the_offer_until_a_sealed_report_names_one_of_its_packets() {
    let mut port = Port::new();
    let sequence = port.open(address(1));
    let offers = port.run(2.0, address(1));
    assert!(
        offers.len() <= 4
            && offers.iter().all(|packet| Packet::parse(packet).unwrap().toi == Some(Toi::FDT))
    );
    for refused in [
        report(1, sequence, None),
        report(2, sequence, Some(Secret([2; 32]))),
        report(3, sequence.wrapping_add(99), Some(SECRET)),
    ] {
        port.send(address(1), &refused);
        assert_eq!(port.count_symbols(address(1)), 0);
    }
    port.send(address(1), &report(4, sequence, Some(SECRET)));
    assert!(port.count_symbols(address(1)) > 0);
}

#[test]
fn a_copy_of_a_report_moves_nothing_to_another_channel() {
    let mut port = Port::new();
    let [own, other] = [1, 2].map(|number| port.open(address(number)));
    // The first copy comes before the report itself, and the second is old but names the other channel's packet.
    port.send(address(2), &report(1, own, Some(SECRET)));
    port.send(address(1), &report(3, own, Some(SECRET)));
    port.send(address(2), &report(2, other, Some(SECRET)));
    assert_eq!(port.count_symbols(address(2)), 0);
    port.send(address(1), &report(4, own, Some(SECRET)));
    assert!(port.count_symbols(address(1)) > 0);
}

#[test]
fn past_the_limit_a_host_is_refused_until_a_channel_is_of_no_use() {
    let mut port = Port::new();
    let fill = |port: &mut Port| {
        (0..MAX_DIALLED_CHANNELS).all(|number| port.connect(address(number)) == ChannelState::Open)
    };
    assert!(fill(&mut port));
    let late = address(MAX_DIALLED_CHANNELS);
    assert_eq!(port.connect(late), ChannelState::Full { limit: MAX_DIALLED_CHANNELS });
    for _ in 0..2 {
        port.run(3.0, late);
        assert!(fill(&mut port));
    }
    assert_eq!(port.connect(late), ChannelState::Open);
    port.run(0.1, late);
    assert_eq!(port.0.queues.channels().len(), usize::from(MAX_DIALLED_CHANNELS) + 1);
}

#[test]
fn the_symbols_for_a_host_that_falls_silent_stop_within_a_second_and_its_channel_within_six() {
    let mut lan = Lan::with(listening(fixed(50), Some(1)));
    lan.offer(100 * MEGA);
    lan.add_host(Circumstances {
        reach: Reach::Dialling,
        life: Duration::ZERO..seconds(2.0),
        ..Circumstances::default()
    });
    lan.run_for(3.0);
    let before = lan.bytes_to(0);
    lan.run_for(5.0);
    assert!(
        before > 5 * MEGA && lan.bytes_to(0) - before < MEGA / 20,
        "{before} {}",
        lan.bytes_to(0)
    );
    assert_eq!(lan.sender.queues.channels().len(), 1);
}
