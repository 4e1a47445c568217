//! `send --pcap`: writing the packets to a capture, on a clock that runs at the link's rate.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::catalog::Change;
use super::ending::{Cause, Ending, FinalState};
use super::links::ETHERNET_MTU;
use super::producer::Output;
use super::session::{Context, Route, Session, Started};
use super::{Error, Event, Sender};
use crate::base::lock;
use crate::base::time::{Now, Wall};
use crate::net::{Batch, Group, capture};

/// While the catalog works, the recorder looks this often whether it has been stopped.
const STOP_POLL: Duration = Duration::from_millis(100);

pub(super) fn run(
    sender: &Sender,
    path: &Path,
    context: &Context,
    stop: &CancellationToken,
) -> Result<Ending, Error> {
    let options = &sender.options;
    if options.paths.iter().any(|input| is_same_file(input, path)) {
        return Err(Error::Usage("--pcap names a file that is to be sent; give it another".into()));
    }
    let failed = |error| Error::Capture(path.into(), error);
    let writer = capture::Writer::create(path, options.marking()).map_err(failed)?;
    let groups = Group::or_default(&options.group);
    let route = Route {
        links: groups.iter().map(|&group| (group, None)).collect(),
        mtu: options.mtu.map_or(ETHERNET_MTU, usize::from),
        speed: None,
    };
    let Started { mut session, changes, catalog: _catalog, link_overhead, .. } =
        Session::start(sender, &route, context)?;
    await_whole_offer(&mut session, &changes, stop);
    let mut recorder = Recorder {
        writer,
        groups,
        link_overhead,
        start: Wall::now(),
        elapsed: Duration::ZERO,
        packets: 0,
        bytes: 0,
    };
    loop {
        if stop.is_cancelled()
            || options.duration.is_some_and(|duration| recorder.elapsed >= duration.0)
        {
            session.close();
        }
        match session.produce(recorder.now()) {
            Output::Packets(batch) => recorder.record(&batch, context).map_err(failed)?,
            Output::Wait(time) => recorder.elapsed += time,
            Output::Done => break,
        }
        await_whole_offer(&mut session, &changes, stop);
    }
    let Recorder { writer, groups, packets, bytes, elapsed, .. } = recorder;
    writer.finish().map_err(failed)?;
    let total_bytes = bytes * groups.len() as u64;
    (context.observer)(&Event::Finished {
        packets,
        bytes,
        total_bytes,
        seconds: elapsed.as_secs_f64(),
    });
    // A capture that was interrupted is of little use, however far it had come.
    let has_sent_once = session.has_sent_all() && !stop.is_cancelled();
    let state = FinalState {
        cause: Cause::RanOut,
        omitted: session.omitted(),
        has_sent_once,
        has_nothing_owed: true,
        is_session_over: true,
        is_confirmed: false,
        link_failure: None,
    };
    state.ending(options, &context.observer)
}

fn is_same_file(first: &Path, second: &Path) -> bool {
    match (first.metadata(), second.metadata()) {
        (Ok(first), Ok(second)) => {
            first.is_file() && first.dev() == second.dev() && first.ino() == second.ino()
        }
        _ => false,
    }
}

/// Applies the catalog's changes until the offer is whole or the session is ending. The capture's
/// clock stands still meanwhile.
fn await_whole_offer(
    session: &mut Session,
    changes: &mpsc::Receiver<Change>,
    stop: &CancellationToken,
) {
    while !stop.is_cancelled() {
        let is_ready = session.is_whole() || session.is_ending();
        match changes.recv_timeout(if is_ready { Duration::ZERO } else { STOP_POLL }) {
            Ok(change) => session.apply(change),
            Err(_) if is_ready => return,
            Err(_) => {}
        }
    }
}

struct Recorder {
    writer: capture::Writer,
    groups: Vec<Group>,
    link_overhead: usize,
    start: Wall,
    elapsed: Duration,
    packets: u64,
    bytes: u64,
}

impl Recorder {
    fn now(&self) -> Now {
        Now { elapsed: self.elapsed, wall: self.start.plus(self.elapsed) }
    }

    fn record(&mut self, batch: &Batch, context: &Context) -> io::Result<()> {
        let rate = context.rate.get();
        for packet in batch.bursts().flat_map(|burst| burst.packets()) {
            let time = Duration::from_micros(self.start.0) + self.elapsed;
            for &group in &self.groups {
                self.writer.write(time, group, packet)?;
            }
            let link_bytes = (packet.len() + self.link_overhead) as u64;
            self.packets += 1;
            self.bytes += link_bytes;
            self.elapsed += rate.time(link_bytes);
        }
        let mut status = lock(&context.status);
        status.packets = self.packets;
        status.bytes = self.bytes;
        Ok(())
    }
}
