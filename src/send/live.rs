//! A run on sockets: the [`SessionThread`] makes batches, and the [`Transmitter`] paces them out.

use std::convert::Infallible;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc as sync_mpsc};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::audience::Reply;
use super::catalog;
use super::ending::{Cause, Ending, FinalState};
use super::link::Setup;
use super::links::Links;
use super::session::{Context, Route, Session, Started};
use super::session_thread::{Channels, Remains, SessionThread};
use super::transmitter::{Stop, Transmitter};
use super::{Error, Event, Sender};
use crate::base::lock;
use crate::base::time::Clock;

/// Batches are made this far ahead of the link, which rides out a slow read or an encode.
const QUEUE_TIME: Duration = Duration::from_millis(80);
const MIN_QUEUED: u64 = 2;
const MAX_QUEUED: u64 = 8;
/// This many reports may wait to be read.
const MAX_REPLIES: usize = 4096;
/// The close packets may take this long. Receivers do without them, so no link may delay the exit.
const FAREWELL_TIME: Duration = Duration::from_millis(250);

/// What lasts for a whole run. That is one session, unless a hot folder has to be sent anew.
struct Run {
    sender: Sender,
    context: Context,
    clock: Clock,
    transmitter: Transmitter,
    /// The transmitter sets this while no link carries packets.
    is_halted: Arc<AtomicBool>,
    replies: mpsc::Receiver<Reply>,
    stop: CancellationToken,
}

enum SessionEnd {
    /// A link is back that has missed files of a hot folder, so all must be sent anew.
    Resend,
    Final(FinalState),
}

pub(super) async fn run(
    sender: Sender,
    context: Context,
    stop: CancellationToken,
) -> Result<Ending, Error> {
    let options = &sender.options;
    lock(&context.status).expected = options.expect.map(|expected| expected.get());
    let (replier, replies) = mpsc::channel(MAX_REPLIES);
    let setup = Setup {
        marking: options.marking(),
        replies: options.asks_for_reports().then_some(replier),
        observer: context.observer.clone(),
    };
    let mut links = Links::open(options, sender.is_service, &setup)?;
    let clock = Clock::start();
    let is_halted = Arc::new(AtomicBool::new(true));
    let transmitter = Transmitter::new(&sender, &context, clock, is_halted.clone())?;
    let mut run = Run { sender, context, clock, transmitter, is_halted, replies, stop };
    loop {
        match run.session(&mut links).await? {
            SessionEnd::Resend => {
                tracing::info!("sending everything anew, for the link that has missed some of it");
                links = links.start_afresh();
            }
            SessionEnd::Final(state) => return run.conclude(state),
        }
    }
}

impl Run {
    async fn session(&mut self, links: &mut Links) -> Result<SessionEnd, Error> {
        let Started { session, changes, catalog, link_overhead, departures } =
            self.start_session(links)?;
        let options = &self.sender.options;
        if let Some(carried) = session.carried_batches() {
            links.count_carried(carried);
        }
        let depth = self.context.rate.get().bytes(QUEUE_TIME) / session.batch_bytes() as u64;
        let (queue, mut batches) = mpsc::channel(depth.clamp(MIN_QUEUED, MAX_QUEUED) as usize);
        let (to_session, replies) = sync_mpsc::sync_channel(MAX_REPLIES);
        let confirmation = CancellationToken::new();
        let channels = Channels {
            changes,
            replies,
            batches: queue,
            is_halted: self.is_halted.clone(),
            confirmation: confirmation.clone(),
        };
        let thread = tokio::task::spawn_blocking(|| SessionThread::new(session, channels).run());

        self.transmitter.log_departures_to(departures);
        let duration = options.duration.map_or(Duration::MAX, |duration| duration.0);
        let time_left = duration.saturating_sub(self.clock.now().elapsed);
        // Without a cause, the session ends and the run goes on.
        let cause = tokio::select! {
            stop = self.transmitter.run(links, &mut batches, link_overhead) => {
                stop.map(|stop| (stop == Stop::RanOut).then_some(Cause::RanOut))
            }
            () = confirmation.cancelled(), if options.watch.is_none() => Ok(Some(Cause::Confirmed)),
            () = tokio::time::sleep(time_left) => Ok(Some(Cause::TimeUp)),
            () = self.stop.cancelled() => Ok(Some(Cause::Stopped)),
            never = pass_on_replies(&mut self.replies, &to_session, &catalog) => match never {},
        };

        // What is queued is dropped, so the end comes at once. The close packets follow it.
        let was_queue_empty = batches.is_empty();
        let is_session_over = batches.is_closed() && was_queue_empty;
        drop(batches);
        catalog.end_offer();
        let Remains { session, farewell, edition } =
            thread.await.expect("the session does not panic");
        let now = self.clock.now().elapsed;
        if matches!(cause, Ok(Some(Cause::TimeUp | Cause::Stopped))) {
            links.check_at_end(now);
        }
        let closing = links.send_farewell(&farewell, now, link_overhead);
        self.transmitter
            .count(tokio::time::timeout(FAREWELL_TIME, closing).await.unwrap_or_default());

        catalog.finish().await;
        session.name_unconfirmed();
        let Some(cause) = cause? else { return Ok(SessionEnd::Resend) };
        Ok(SessionEnd::Final(FinalState {
            cause,
            omitted: session.omitted(),
            has_sent_once: links.have_completed(edition),
            has_nothing_owed: was_queue_empty
                && !session.has_unsent_symbols()
                && links.have_carried_all(),
            is_session_over,
            is_confirmed: cause == Cause::Confirmed || session.is_confirmed(),
            link_failure: links.failure(),
        }))
    }

    fn start_session(&self, links: &Links) -> Result<Started, Error> {
        let route = Route {
            links: links
                .interfaces()
                .map(|(group, interface)| (group, Some(&*interface.name)))
                .collect(),
            mtu: links.mtu(self.sender.options.mtu)?,
            speed: links.interfaces().filter_map(|(_, interface)| interface.speed()).min(),
        };
        let started = Session::start(&self.sender, &route, &self.context)?;
        for (group, interface) in links.interfaces() {
            if interface.is_wireless() && group.is_multicast() {
                let name = &interface.name;
                let message = format!(
                    "{name} is wireless, where multicast is slow and crowds out all else; keep --rate low"
                );
                (self.context.observer)(&Event::Warning { message });
            }
        }
        Ok(started)
    }

    fn conclude(&self, state: FinalState) -> Result<Ending, Error> {
        let sent = self.transmitter.sent();
        let seconds = self.clock.now().elapsed.as_secs_f64();
        (self.context.observer)(&Event::Finished {
            packets: sent.packets,
            bytes: sent.bytes,
            total_bytes: sent.total_bytes,
            seconds,
        });
        state.ending(&self.sender.options, &self.context.observer)
    }
}

/// Hands the links' replies to the session's thread, and wakes it for each.
async fn pass_on_replies(
    replies: &mut mpsc::Receiver<Reply>,
    to_session: &sync_mpsc::SyncSender<Reply>,
    catalog: &catalog::Handle,
) -> Infallible {
    while let Some(reply) = replies.recv().await {
        // A report that finds no room is dropped, and its receiver will send another.
        if to_session.try_send(reply).is_ok() {
            catalog.wake_session();
        }
    }
    std::future::pending().await
}
