//! Both ends of a dialled port, and a relay between them.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::receiver::address;
use crate::base::Fields;
use crate::base::units::Rate;
use crate::proto::receiver::{Dialled, Identity, Policy};
use crate::proto::relay::Relay;
use crate::proto::sender::{Hop, Origin, Peer, RateChoice};
use crate::sim::receiver::{SimulatedReceiver, policy};
use crate::sim::sender::{START, SimulatedSender, settings_with};
use crate::wire::Report;
use crate::wire::dial::{Cookie, Hello, Message};
use crate::wire::packet::Packet;
use crate::wire::report::RunId;

/// With this bit of its first byte, a datagram's source first opens a channel, which no fuzzer could guess the cookie for.
const CONNECTS: u8 = 4;
const IS_RELAY: u8 = 8;
/// With this one, a report is made to name the last packet of its channel.
const NAMES_PACKET: u8 = 16;
/// An input takes the clock no further than this, which is past every timeout of a channel.
const END: Duration = Duration::from_secs(40);

/// The input is datagrams, each after a byte for its source, one for a pause, and its length. Each
/// goes to a sender's listening port, to a receiver that dials, and to both sides of a relay.
pub fn dial(data: &[u8]) {
    let settings = settings_with(|policy| {
        policy.listens = true;
        policy.is_on_demand = true;
        policy.rate = RateChoice::Auto { min: None, max: Rate::new(1_000_000).ok() };
    });
    let oti = settings.profile().oti(20_000);
    let mut sender = SimulatedSender::new(settings);
    sender.offer("a", oti, None);
    let identity = Some(Identity { number: 1, run: RunId(1), host: Vec::new() });
    let dialled = Some(Dialled { name: "sender".into(), has_group: true });
    let mut host =
        SimulatedReceiver::new(Policy { identity, dialled, ..policy() }, false, START, 0);
    host.receiver.handle_dial_socket(START, address(0));
    let mut relay = Relay::new(0);
    // Each address that has echoed a cookie has the last sequence number that it was sent.
    let mut validated: Vec<(SocketAddr, u32)> = Vec::new();

    let mut input = Fields(data);
    while let Some([source, pause, high, low]) = input.array() {
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.0.len());
        let mut datagram = input.bytes(length).unwrap_or_default().to_vec();
        let from = address(source);
        if source & CONNECTS != 0 {
            connect(&mut sender, from, source & IS_RELAY != 0);
            validated.push((from, 0));
        }
        let end = END.min(sender.now.elapsed + Duration::from_millis(u64::from(pause).pow(2) / 8));
        while let Some(packet) = sender.next_before(end) {
            if let Hop::Listener(peer) = packet.hop {
                let (_, last) = validated
                    .iter_mut()
                    .find(|(address, _)| *address == peer.remote)
                    .expect("it has echoed a cookie");
                *last = Packet::parse(&packet.bytes).expect("it is a packet").sequence;
            }
        }
        if source & NAMES_PACKET != 0
            && let Some(&(_, sequence)) = validated.iter().find(|(address, _)| *address == from)
            && let Some(mut report) = Report::parse(&datagram)
        {
            report.detail.iter_mut().for_each(|detail| detail.sequence = sequence);
            datagram = report.to_bytes();
        }
        if let Some(message) = Message::parse(&datagram) {
            assert_eq!(Message::parse(&message.to_bytes()), Some(message));
        }
        if let Some(answer) = send(&mut sender, from, &datagram) {
            assert!(answer.len() <= datagram.len());
        }
        let now = sender.now;
        relay.handle_from_sender(now.elapsed, &datagram);
        relay.handle_from_host(now.elapsed, from.ip(), &datagram);
        while relay.dialer.poll_action(now.elapsed).is_some() {}
        host.hear(now, from, Bytes::from(datagram));
    }
}

fn connect(sender: &mut SimulatedSender, from: SocketAddr, is_relay: bool) {
    let hello = |cookie| Message::Hello(Hello { is_relay, nonce: 0, cookie }).to_bytes();
    let answer = send(sender, from, &hello(Cookie::NONE)).expect("a hello is answered");
    if let Some(Message::Answer(answer)) = Message::parse(&answer) {
        send(sender, from, &hello(answer.cookie));
    }
}

/// Returns the answer, if there is one.
fn send(simulated: &mut SimulatedSender, remote: SocketAddr, datagram: &[u8]) -> Option<Vec<u8>> {
    let SimulatedSender { sender, queues, now, .. } = simulated;
    sender.handle_queues(*now, queues);
    let origin = Origin::Listener(Peer { remote, local: remote.ip() });
    sender
        .handle_datagram(*now, origin, false, datagram, None)
        .map(|answer| Message::Answer(answer).to_bytes())
}
