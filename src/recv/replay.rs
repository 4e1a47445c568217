//! `recv --pcap`: feeding the engine from a capture, on the capture's own clock.

use std::path::Path;
use std::time::Duration;

use bytes::BytesMut;
use tokio_util::sync::CancellationToken;

use super::engine::Engine;
use super::{Ending, Error, Event, Options};
use crate::base::time::{Now, Wall};
use crate::net::capture::{self, End};

pub(super) fn run(
    mut engine: Engine,
    path: &Path,
    options: &Options,
    stop: &CancellationToken,
) -> Result<Ending, Error> {
    let (mut now, mut previous) = (Now { elapsed: Duration::from_secs(1), wall: Wall(0) }, None);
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
            engine.tick(now);
            engine.receive(now, datagram.from, BytesMut::from(datagram.payload));
            engine.finish_work(now);
        }
        !stop.is_cancelled()
    });
    let end = end.map_err(|error| Error::Capture(path.into(), error));
    if let Ok(End::Broken) = &end {
        let message = "the capture is cut off or damaged, and was read as far as it goes".into();
        engine.tell(Event::Warning { message });
    }
    let ending = end.map(|_| if stop.is_cancelled() { Ending::Stopped } else { engine.conclude() });
    engine.shut_down(now);
    ending
}
