//! `send --pcap`: writing the packets to a capture, on a clock that runs at the link's rate.

use std::io;
use std::path::Path;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::config::{Config, Destination};
use super::inbox::Inputs;
use super::links::ETHERNET_MTU;
use super::packetizer::Output;
use super::route::Route;
use super::session::{Ending, Session, finished_event};
use crate::base::error::{Error, ErrorKind};
use crate::base::lock;
use crate::base::text::Printable;
use crate::base::time::{Now, Wall};
use crate::base::units::Rate;
use crate::event::{Caller, SendEvent, SendStatus};
use crate::net;
use crate::net::Group;
use crate::proto::sender::{Cause, ChannelId, LinkCheck, SendQueues, SentTotals};
use crate::source::Input;
use crate::sys::MetadataExt;

/// While the source works, the recorder looks this often whether it has been stopped.
const STOP_POLL: Duration = Duration::from_millis(100);
/// A capture is one link, which always works.
const WORKING: [LinkCheck; 1] = [LinkCheck::WORKING];

struct Recorder<'a> {
    writer: net::capture::Writer,
    groups: &'a [Group],
    queues: SendQueues,
    start: Wall,
    elapsed: Duration,
}

pub(super) fn run(
    config: &Config,
    groups: &[Group],
    path: &Path,
    caller: &Caller<SendEvent, SendStatus>,
) -> Result<Ending, Error> {
    if let Input::Paths { roots, .. } = &config.input
        && roots.iter().any(|root| is_same_file(&root.path, path))
    {
        return Err(Error::in_setting(
            "pcap",
            "--pcap names a file that is to be sent; give it another",
        ));
    }
    let failed = |error| {
        Error::io(ErrorKind::File, format_args!("cannot write {}", Printable::path(path)), &error)
    };
    let Destination { marking, mtu, .. } = &config.destination;
    let writer = net::capture::Writer::create(path, *marking).map_err(failed)?;
    let route = Route {
        // All groups get the same packets, so the one link is that of the group with the longest headers.
        groups: groups.iter().copied().max_by_key(|group| group.0.is_ipv6()).into_iter().collect(),
        open_links: groups.iter().map(|&group| (group, None)).collect(),
        mtu: mtu.map_or(ETHERNET_MTU, usize::from),
        speed: None,
    };
    let start = Wall::now();
    let now = Now { elapsed: Duration::ZERO, wall: start };
    let (mut session, queues) = Session::start(config, route, None, Inputs::new(), now, caller)?;
    let mut recorder = Recorder { writer, groups, queues, start, elapsed: Duration::ZERO };

    let cause = loop {
        await_whole_offer(&mut session, recorder.now(), &caller.stop);
        session.failure.take().map_or(Ok(()), Err)?;
        recorder.queues.handle_checks(recorder.elapsed, &WORKING);
        if caller.stop.is_cancelled() {
            break Cause::Stopped;
        } else if recorder.queues.is_over(recorder.elapsed) {
            break Cause::RanOut;
        } else if config.policy.until.duration.is_some_and(|duration| recorder.elapsed >= duration)
        {
            break Cause::TimeUp;
        }
        session.sender.handle_queues(recorder.now(), &mut recorder.queues);
        match session.packetizer.make_batch(&mut session.sender, ChannelId::FIRST, recorder.now()) {
            Output::Wait(time) => recorder.elapsed += time,
            output => _ = output.enqueue(recorder.elapsed, ChannelId::FIRST, &mut recorder.queues),
        }
        recorder.record(session.sender.rate()).map_err(failed)?;
        session.dispatch(recorder.elapsed);
        let totals = recorder.queues.totals();
        let mut status = lock(&caller.status);
        status.packets = totals.packets;
        status.bytes = totals.bytes;
    };
    let mut conclusion = session.conclude(recorder.now(), cause, &mut recorder.queues);
    // A capture that was interrupted is of little use, however far it had come.
    conclusion.is_complete &= cause != Cause::Stopped;
    recorder.record(session.sender.rate()).map_err(failed)?;
    session.finish(recorder.elapsed);
    recorder.writer.finish().map_err(failed)?;
    let totals = recorder.queues.totals();
    caller.emit(finished_event(
        SentTotals { total_bytes: totals.bytes * groups.len() as u64, ..totals },
        recorder.elapsed,
    ));
    Ok(Ending { cause, conclusion, link_failure: None })
}

fn is_same_file(first: &Path, second: &Path) -> bool {
    match (first.metadata(), second.metadata()) {
        (Ok(first), Ok(second)) => {
            first.is_file() && first.dev() == second.dev() && first.ino() == second.ino()
        }
        _ => false,
    }
}

/// Takes the source's changes until the offer is whole or the session is ending. The capture's clock
/// stands still meanwhile.
fn await_whole_offer(session: &mut Session, now: Now, stop: &CancellationToken) {
    while !stop.is_cancelled() && session.failure.is_none() {
        let is_ready = (session.sender.is_whole() || session.sender.is_ending())
            && !session.sender.awaits_signature();
        match session.await_input(if is_ready { Duration::ZERO } else { STOP_POLL }) {
            Some(input) => drop(session.handle_inputs(now, input)),
            None if is_ready => return,
            None => {}
        }
        session.dispatch(now.elapsed);
    }
}

impl Recorder<'_> {
    fn now(&self) -> Now {
        Now { elapsed: self.elapsed, wall: self.start.plus(self.elapsed) }
    }

    /// Writes all that is in the queue.
    fn record(&mut self, rate: Rate) -> io::Result<()> {
        while let Some(outgoing) =
            self.queues.take_bursts(self.elapsed, Duration::MAX, |_| true).pop()
        {
            let bytes_before = self.queues.totals().bytes;
            self.queues.handle_sent(self.elapsed, &outgoing);
            let packets = outgoing.burst().packets();
            let packet_time =
                rate.time(self.queues.totals().bytes - bytes_before) / packets.len() as u32;
            for packet in packets {
                let time = Duration::from_micros(self.now().wall.0);
                for &group in self.groups {
                    self.writer.write(time, group, packet)?;
                }
                self.elapsed += packet_time;
            }
        }
        Ok(())
    }
}
