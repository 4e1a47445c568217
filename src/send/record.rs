//! `send --pcap`: writing the packets to a capture, on a clock that runs at the link's rate.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::catalog::Change;
use super::links::ETHERNET_MTU;
use super::producer::Output;
use super::{Ending, Error, Event, Observer, Parts, Sender, Status};
use crate::base::lock;
use crate::base::time::{Now, Wall};
use crate::net::{Group, capture};

pub(super) fn run(
    job: &Sender,
    path: &Path,
    observer: &Observer,
    status: &Arc<Mutex<Status>>,
    stop: &CancellationToken,
) -> Result<Ending, Error> {
    let (options, failed) = (&job.options, |error| Error::Capture(path.into(), error));
    let (groups, mtu) =
        (Group::or_default(&options.group), options.mtu.map_or(ETHERNET_MTU, usize::from));
    let identity = |path: &Path| {
        path.metadata().ok().filter(|found| found.is_file()).map(|found| (found.dev(), found.ino()))
    };
    if identity(path).is_some()
        && options.paths.iter().any(|input| identity(input) == identity(path))
    {
        return Err(Error::Usage("--pcap names a file that is to be sent; give it another".into()));
    }
    let mut writer = capture::Writer::create(path, options.marking()).map_err(failed)?;
    let places: Vec<_> = groups.iter().map(|&group| (group, None)).collect();
    let Parts { mut producer, changes, catalog: _catalog, overhead, .. } =
        job.start(&places, mtu, observer, status)?;

    let (mut start, mut elapsed, mut is_whole) = (None, Duration::ZERO, false);
    loop {
        // The capture's clock stands still while the catalog works.
        while !stop.is_cancelled() {
            let Ok(change) =
                changes.recv_timeout(Duration::from_millis(if is_whole { 0 } else { 100 }))
            else {
                if is_whole {
                    break;
                }
                continue;
            };
            is_whole = matches!(change, Change::Whole(true) | Change::Abandon);
            producer.apply(change);
        }
        if stop.is_cancelled() || options.duration.is_some_and(|duration| elapsed >= duration.0) {
            producer.close();
        }
        let start = *start.get_or_insert_with(Wall::now);
        match producer.produce(Now { elapsed, wall: start.plus(elapsed) }) {
            Output::Packets(batch) => {
                for packet in batch.bursts().flat_map(|burst| burst.packets()) {
                    let time = Duration::from_micros(start.0) + elapsed;
                    groups
                        .iter()
                        .try_for_each(|&group| writer.write(time, group, packet))
                        .map_err(failed)?;
                    let (bytes, mut status) = ((packet.len() + overhead) as u64, lock(status));
                    (status.packets, status.bytes) = (status.packets + 1, status.bytes + bytes);
                    elapsed += options.rate.time(bytes);
                }
            }
            Output::Wait(time) => {
                is_whole = lock(status).whole_revision.is_some();
                elapsed += time;
            }
            Output::Done => break,
        }
    }
    writer.finish().map_err(failed)?;
    let Status { packets, bytes, .. } = *lock(status);
    observer(&Event::Finished { packets, bytes, seconds: elapsed.as_secs_f64() });
    Ok(job.ending(false, producer.has_sent_all() && !stop.is_cancelled(), observer, status))
}
