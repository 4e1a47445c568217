//! Sending on sockets: a thread makes batches, the [`Transmitter`] paces them out, and the
//! [`Audience`] hears the reports.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self as sync_mpsc, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::audience::Audience;
use super::backlog::Queued;
use super::catalog::Change;
use super::link::{Reply, Setup};
use super::links::Links;
use super::producer::{Output, Producer};
use super::transmitter::{Outcome, Transmitter};
use super::{Ending, Error, Event, Observer, Parts, Sender, Status};
use crate::base::lock;
use crate::base::time::Clock;
use crate::net::Batch;

/// The link time that is made ahead, which rides out a slow read or an encode.
const QUEUE: Duration = Duration::from_millis(80);
const MIN_QUEUED: u64 = 2;
const MAX_QUEUED: u64 = 8;

/// The reports that may wait to be read.
const MAX_REPLIES: usize = 4096;

/// The changes that the producer takes between two batches, so that a large tree delays none.
const CHANGES_PER_BATCH: usize = 1000;

/// How often a producer that is halted looks whether a link is back.
const HALT_POLL: Duration = Duration::from_millis(5);

/// How long the close packets may take. Receivers do without them, so no link may delay the exit.
const FAREWELL_TIME: Duration = Duration::from_millis(250);

/// What brought a session to its end.
enum Cause {
    Transmitter(Outcome),
    Confirmed,
    TimeUp,
    Stopped,
    Failed(Error),
}

/// How a session ended.
struct Summary {
    cause: Cause,
    /// Whether it did all that the options ask for.
    is_complete: bool,
}

/// What lasts for a whole run. That is one session, unless a hot folder has to be sent anew.
struct Run {
    job: Sender,
    clock: Clock,
    replies: mpsc::Receiver<Reply>,
    observer: Observer,
    status: Arc<Mutex<Status>>,
    stop: CancellationToken,
}

pub(super) async fn run(
    job: Sender,
    observer: Observer,
    status: Arc<Mutex<Status>>,
    stop: CancellationToken,
) -> Result<Ending, Error> {
    let options = &job.options;
    lock(&status).expected = options.expect.map(|expected| expected.get());
    let (replier, replies) = mpsc::channel(MAX_REPLIES);
    let setup = Setup {
        marking: options.marking(),
        replies: options.expect.map(|_| replier),
        observer: observer.clone(),
    };
    let mut links = Links::open(options, job.is_service, &setup)?;
    let mut run = Run { job, clock: Clock::start(), replies, observer, status, stop };
    loop {
        let summary = run.session(&mut links).await?;
        if !matches!(summary.cause, Cause::Transmitter(Outcome::MustResend)) {
            return run.conclude(summary, &links);
        }
        tracing::info!("sending everything anew, for the link that has missed some of it");
        links = links.start_afresh();
    }
}

impl Run {
    async fn session(&mut self, links: &mut Links) -> Result<Summary, Error> {
        let Parts { producer, changes, catalog, settings, overhead } = self.start(links)?;
        let options = &self.job.options;
        let is_halted = Arc::new(AtomicBool::new(true));
        let mut transmitter =
            Transmitter::new(&self.job, self.clock, overhead, &is_halted, &self.status)?;
        let mut audience = Audience::new(&self.job, settings.tsi, &self.observer, &self.status);

        let batch_bytes = producer.batch_bytes().max(settings.packet_size) as u64;
        let depth = (options.rate.bytes(QUEUE) / batch_bytes).clamp(MIN_QUEUED, MAX_QUEUED);
        let (queue, mut batches) = mpsc::channel(depth as usize);
        let thread = tokio::task::spawn_blocking({
            let is_halted = is_halted.clone();
            move || produce(producer, &changes, &queue, &is_halted)
        });

        let confirmation = async {
            match &mut audience {
                Some(audience) => audience.listen(&mut self.replies).await,
                None => std::future::pending().await,
            }
        };
        let duration = options.duration.map_or(Duration::MAX, |duration| duration.0);
        let time_left = duration.saturating_sub(self.clock.now().elapsed);
        let cause = tokio::select! {
            result = transmitter.run(links, &mut batches) => {
                result.map_or_else(Cause::Failed, Cause::Transmitter)
            }
            () = confirmation => Cause::Confirmed,
            () = tokio::time::sleep(time_left) => Cause::TimeUp,
            () = self.stop.cancelled() => Cause::Stopped,
        };

        // What is queued is dropped, so the end comes at once; the close packets follow it.
        let is_queue_empty = batches.is_empty();
        let has_run_out = batches.is_closed() && is_queue_empty;
        drop(batches);
        catalog.end_offer();
        let remains = thread.await.expect("the producer does not panic");
        let now = self.clock.now().elapsed;
        if matches!(cause, Cause::TimeUp | Cause::Stopped) {
            links.check_at_end(now);
        }
        let farewell = links.send_farewell(&remains.farewell, now);
        let _ = tokio::time::timeout(FAREWELL_TIME, farewell).await;

        let has_sent_once = links.have_completed(remains.edition);
        let is_complete = match (&mut audience, &cause) {
            _ if options.watch.is_some() => {
                let is_idle = is_queue_empty && lock(&self.status).unsent_bytes == 0;
                has_sent_once || is_idle && links.have_carried_all()
            }
            (Some(audience), _) => audience.conclude(),
            (None, Cause::Stopped) if options.repair.is_some() => {
                has_run_out && links.have_carried_all()
            }
            (None, Cause::Transmitter(_)) => {
                has_sent_once && has_run_out && links.have_carried_all()
            }
            (None, _) => has_sent_once,
        };
        Ok(Summary { cause, is_complete })
    }

    fn start(&self, links: &Links) -> Result<Parts, Error> {
        let mtu = links.mtu(self.job.options.mtu)?;
        let places: Vec<_> =
            links.interfaces().map(|(group, interface)| (group, Some(&*interface.name))).collect();
        let parts = self.job.start(&places, mtu, &self.observer, &self.status)?;
        for (group, interface) in links.interfaces() {
            if interface.is_wireless() && group.is_multicast() {
                let message = format!(
                    "{} is wireless, where multicast is slow and crowds out all else; keep --rate low",
                    interface.name
                );
                (self.observer)(&Event::Warning { message });
            }
        }
        Ok(parts)
    }

    fn conclude(&self, summary: Summary, links: &Links) -> Result<Ending, Error> {
        let Summary { cause, is_complete } = summary;
        let was_stopped = matches!(cause, Cause::Stopped);
        if let Cause::Failed(error) = cause {
            return Err(error);
        }
        let Status { packets, bytes, .. } = *lock(&self.status);
        let seconds = self.clock.now().elapsed.as_secs_f64();
        (self.observer)(&Event::Finished { packets, bytes, seconds });
        match links.failure() {
            Some(error) if !is_complete && !was_stopped => Err(error),
            _ => Ok(self.job.ending(was_stopped, is_complete, &self.observer, &self.status)),
        }
    }
}

/// What the producer's thread leaves behind.
struct Remains {
    /// The packets that close the session, if they were not queued.
    farewell: Vec<Batch>,
    /// The last edition of the offer. See [`Queued::completes`].
    edition: u64,
}

/// Fills the queue until the session is over or the queue is closed.
///
/// While no link carries packets it makes none and its clock stands still, so that nothing is said
/// to be sent and the time for reports does not run out.
fn produce(
    mut producer: Producer,
    changes: &sync_mpsc::Receiver<Change>,
    queue: &mpsc::Sender<Queued>,
    is_halted: &AtomicBool,
) -> Remains {
    let clock = Clock::start();
    let mut time_halted = Duration::ZERO;
    let mut remains = Remains { farewell: Vec::new(), edition: 0 };
    let mut was_idle = true;
    let mut had_sent_all = false;
    loop {
        for change in changes.try_iter().take(CHANGES_PER_BATCH) {
            producer.apply(change);
        }
        if had_sent_all && !producer.has_sent_all() {
            had_sent_all = false;
            remains.edition += 1;
        }
        let is_closing = queue.is_closed();
        if is_closing {
            producer.close();
        } else if is_halted.load(Ordering::Relaxed) {
            let start = Instant::now();
            await_change(&mut producer, changes, HALT_POLL);
            time_halted += start.elapsed();
            continue;
        }

        let mut now = clock.now();
        now.elapsed = now.elapsed.saturating_sub(time_halted);
        let output = producer.produce(now);
        had_sent_all = producer.has_sent_all();
        match output {
            Output::Packets(batch) if is_closing => remains.farewell.push(batch),
            Output::Packets(batch) if batch.len() == 0 => {}
            Output::Packets(batch) => {
                let completes = had_sent_all.then_some(remains.edition);
                // It fails only when the queue is closed, which the next turn sees.
                let _ = queue.blocking_send(Queued { batch, was_idle, completes });
                was_idle = false;
            }
            Output::Wait(time) => {
                was_idle |= !time.is_zero();
                await_change(&mut producer, changes, time);
            }
            Output::Done => return remains,
        }
    }
}

fn await_change(producer: &mut Producer, changes: &sync_mpsc::Receiver<Change>, time: Duration) {
    match changes.recv_timeout(time) {
        Ok(change) => producer.apply(change),
        Err(RecvTimeoutError::Timeout) => {}
        Err(RecvTimeoutError::Disconnected) => producer.close(),
    }
}
