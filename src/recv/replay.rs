//! `recv --pcap`: feeding the engine from a capture, on the capture's own clock.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use bytes::BytesMut;
use tokio_util::sync::CancellationToken;

use super::datagram_filter::DatagramFilter;
use super::engine::{Engine, Work};
use crate::base::error::{Error, ErrorKind};
use crate::base::text;
use crate::base::text::Printable;
use crate::base::time::{Now, Wall};
use crate::event::Outcome;
use crate::net::{Group, capture};
use crate::wire::packet::Packet;

/// This is longer than the state machine waits for its next tick after a packet.
const TICK_MARGIN: Duration = Duration::from_secs(2);
/// So many ticks take a tree through all that waits for one: its manifest, its links and its last pass.
const LAST_TICKS: u32 = 8;
/// A longer gap in a capture counts as this one, so that no timestamp can overflow the clock.
const MAX_GAP: Duration = Duration::from_secs(86_400);

/// A delivery that waits for a command is tried again this often.
const COMMAND_POLL: Duration = Duration::from_millis(10);

const BROKEN_CAPTURE: &str = "the capture is cut off or damaged, and was read as far as it goes";
const ROUTE_IN_CAPTURE: &str = "the capture holds what looks like ROUTE (RFC 9223, ATSC 3.0), \
    which is not FLUTE and is left out";

/// Each datagram's work is finished before the next is read, so the result never depends on timing.
pub(super) fn run(
    mut engine: Engine,
    mut filter: DatagramFilter,
    path: &Path,
    groups: &[Group],
    stop: &CancellationToken,
) -> Result<Outcome, Error> {
    let mut clock = CaptureClock::new();
    let mut route = RouteDetector::default();
    let flaws = capture::read(path, |datagram| {
        let now = clock.advance_to(datagram.time);
        if is_wanted(groups, datagram.to) {
            route.hear(datagram.payload);
            engine.tick(now);
            engine
                .receive(now, filter.apply(datagram.from, None, BytesMut::from(datagram.payload)));
            finish_work(&mut engine, now, stop);
        }
        !stop.is_cancelled()
    });

    // What waits for the next tick must not be taken for missing.
    let mut now = clock.now;
    for _ in 0..LAST_TICKS {
        now.elapsed += TICK_MARGIN;
        engine.tick(now);
        finish_work(&mut engine, now, stop);
    }
    if let Ok(flaws) = &flaws {
        if flaws.is_broken {
            engine.warn(BROKEN_CAPTURE);
        }
        if flaws.cut_frames > 0 {
            let frames = text::count(flaws.cut_frames, "frame");
            engine.warn(format!(
                "the capture holds only the start of {frames}; take it with no snapshot length"
            ));
        }
    }
    if route.has_heard_route() {
        engine.warn(ROUTE_IN_CAPTURE);
    }
    let ending = match flaws {
        Err(error) => Err(Error::io(
            ErrorKind::File,
            format_args!("cannot read {}", Printable::path(path)),
            &error,
        )),
        Ok(_) if stop.is_cancelled() => Ok(Outcome::Stopped),
        Ok(_) => Ok(engine.ending_after_capture(now)),
    };
    engine.shut_down(now);
    ending
}

/// Also waits for the commands that hold up a delivery.
fn finish_work(engine: &mut Engine, now: Now, stop: &CancellationToken) {
    while engine.finish_work(now) == Work::Postponed && !stop.is_cancelled() {
        std::thread::sleep(COMMAND_POLL);
    }
}

/// With no groups, every destination is wanted.
fn is_wanted(groups: &[Group], to: SocketAddr) -> bool {
    let matches = |Group(group): &Group| {
        group.port() == to.port() && (group.ip() == to.ip() || group.ip().is_unspecified())
    };
    groups.is_empty() || groups.iter().any(matches)
}

/// Makes a steady clock of a capture's timestamps, which jump, and backwards too, where captures
/// were joined.
struct CaptureClock {
    now: Now,
    last_timestamp: Option<Duration>,
}

impl CaptureClock {
    fn new() -> Self {
        Self { now: Now { elapsed: Duration::from_secs(1), wall: Wall(0) }, last_timestamp: None }
    }

    fn advance_to(&mut self, timestamp: Duration) -> Now {
        let last = self.last_timestamp.replace(timestamp).unwrap_or(timestamp);
        self.now.elapsed += timestamp.saturating_sub(last).min(MAX_GAP);
        self.now.wall = Wall(0).plus(timestamp);
        self.now
    }
}

/// Tells ROUTE from FLUTE. Both use LCT, but ROUTE marks its source packets and has no FDT packets
/// among them (RFC 9223 §2.1).
#[derive(Default)]
struct RouteDetector {
    has_marked_packets: bool,
    has_marked_fdt: bool,
}

impl RouteDetector {
    fn hear(&mut self, datagram: &[u8]) {
        /// LCT version 1 with a 32-bit CCI, and the bit that marks a source packet.
        const FIRST_BYTE: u8 = 0x12;
        if datagram.first() == Some(&FIRST_BYTE)
            && let Ok(packet) = Packet::parse(datagram)
        {
            self.has_marked_packets = true;
            self.has_marked_fdt |= packet.instance.is_some();
        }
    }

    fn has_heard_route(&self) -> bool {
        self.has_marked_packets && !self.has_marked_fdt
    }
}
