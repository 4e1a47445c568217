//! `recv --pcap`: feeding the engine from a capture, on the capture's own clock.

use std::path::Path;
use std::time::Duration;

use bytes::BytesMut;
use tokio_util::sync::CancellationToken;

use super::engine::Engine;
use super::{Ending, Error, Event, Options};
use crate::base::text;
use crate::base::time::{Now, Wall};
use crate::net::capture;
use crate::wire::packet::Packet;

pub(super) fn run(
    mut engine: Engine,
    path: &Path,
    options: &Options,
    stop: &CancellationToken,
) -> Result<Ending, Error> {
    let (mut now, mut previous) = (Now { elapsed: Duration::from_secs(1), wall: Wall(0) }, None);
    let mut route = RouteDetector::default();
    let end = capture::read(path, |datagram| {
        // Captures that were joined can jump, and backwards too.
        let step =
            datagram.time.saturating_sub(previous.replace(datagram.time).unwrap_or(datagram.time));
        now = Now {
            elapsed: now.elapsed + step.min(Duration::from_secs(86_400)),
            wall: Wall(0).plus(datagram.time),
        };
        let is_wanted = |group: &crate::net::Group| {
            group.0.port() == datagram.to.port()
                && (group.0.ip() == datagram.to.ip() || group.0.ip().is_unspecified())
        };
        if options.group.is_empty() || options.group.iter().any(is_wanted) {
            route.hear(datagram.payload);
            engine.tick(now);
            engine.receive(now, datagram.from, BytesMut::from(datagram.payload));
            engine.finish_work(now);
        }
        !stop.is_cancelled()
    });
    // What waits for the next tick must not be taken for missing.
    now.elapsed += Duration::from_secs(1);
    engine.tick(now);
    engine.finish_work(now);
    let end = end.map_err(|error| Error::Capture(path.into(), error));
    if let Ok(flaws) = &end {
        if flaws.is_broken {
            let message =
                "the capture is cut off or damaged, and was read as far as it goes".into();
            engine.tell(Event::Warning { message });
        }
        if flaws.cut_frames > 0 {
            let frames = text::count(flaws.cut_frames, "frame");
            let message = format!(
                "the capture holds only the start of {frames}; take it with no snapshot length"
            );
            engine.tell(Event::Warning { message });
        }
    }
    if route.has_heard_route() {
        let message = "the capture holds what looks like ROUTE (RFC 9223, ATSC 3.0), which is not FLUTE and is left out".into();
        engine.tell(Event::Warning { message });
    }
    let ending =
        end.map(|_| if stop.is_cancelled() { Ending::Stopped } else { engine.conclude(now) });
    engine.shut_down(now);
    ending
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
