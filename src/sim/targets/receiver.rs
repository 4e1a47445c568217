//! The state machine, from datagrams to delivery.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use crate::base::Fields;
use crate::base::text::is_unsafe;
use crate::base::time::Now;
use crate::event::ReceiveEvent;
use crate::proto::receiver::{Choice, Identity, Policy};
use crate::sim::receiver::{SimulatedReceiver, policy};
use crate::sim::sender::START;
use crate::wire::report::RunId;

/// These bits of the first byte, which no address uses, make the receiver one for a device or a pipe.
const ONE_FILE: u8 = 4;
const SEGMENTS: u8 = 8;

/// This is longer than any of the state machine's timeouts.
const FORGETTING: Duration = Duration::from_secs(1000);

/// The input is datagrams, each after a byte for its source, one for a pause, and its length.
pub fn receiver(data: &[u8]) {
    let mut input = Fields(data);
    let mut now = START;
    let identity = Some(Identity { number: 1, run: RunId(1), host: Vec::new() });
    let flags = data.first().copied().unwrap_or(0);
    let choice = if flags & ONE_FILE == 0 { Choice::Everything } else { Choice::OnlyFile };
    let policy = Policy { identity, choice, takes_segments: flags & SEGMENTS != 0, ..policy() };
    let mut host = SimulatedReceiver::new(policy, true, now, 0);
    while let Some([source, pause, high, low]) = input.array() {
        let length = usize::from(u16::from_be_bytes([high, low])).min(input.0.len());
        let datagram = Bytes::copy_from_slice(input.bytes(length).unwrap_or_default());
        // The cube spreads pauses from nothing to 17 minutes, which is past every timeout.
        let elapsed = now.elapsed + Duration::from_millis(u64::from(pause).pow(3) / 16);
        now = Now { elapsed, wall: START.wall.plus(elapsed) };
        host.hear(now, address(source), datagram);
        host.receiver.summary(now).completion();
    }
    let reasons = host.events.iter().filter_map(|event| match event {
        ReceiveEvent::Refused { reason, .. } | ReceiveEvent::Failed { reason, .. } => {
            Some(reason.clone())
        }
        _ => None,
    });
    assert!(
        !reasons.chain(host.receiver.summary(now).missing()).any(|text| text.contains(is_unsafe))
    );
    // Once all is forgotten, all that was counted must have been given back.
    for _ in 0..2 {
        now.elapsed += FORGETTING;
        host.tick(now);
    }
    assert!(host.receiver.is_empty());
}

/// The byte picks one of four hosts, and one of two ports.
pub(super) fn address(source: u8) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, source & 3], 1000 + u16::from(source >> 7)))
}
