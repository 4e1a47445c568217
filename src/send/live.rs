//! Sending on sockets: a thread that makes batches, and the task that paces them out.

use std::sync::mpsc::{self as sync_mpsc, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::catalog::Change;
use super::links::{Links, Reply};
use super::pacer::Pacer;
use super::producer::{Output, Producer};
use super::roster::Roster;
use super::{Ending, Error, Event, Job, Observer, Parts, Status};
use crate::auth::Opener;
use crate::base::lock;
use crate::base::time::{Clock, Meter};
use crate::net::Batch;
use crate::net::timer::Timer;
use crate::wire::Report;

/// The link time that is made ahead, which rides out a slow read or an encode.
const QUEUE: Duration = Duration::from_millis(80);
const MAX_QUEUED: u64 = 8;
const REFRESH: Duration = Duration::from_secs(1);

struct Queued {
    batch: Batch,
    /// Whether the producer had nothing to send before it.
    was_idle: bool,
    /// Whether, once it has left, everything has been sent once.
    completes: bool,
}

pub(super) async fn run(
    job: Job,
    observer: Observer,
    status: Arc<Mutex<Status>>,
    stop: CancellationToken,
) -> Result<Ending, Error> {
    let (options, (replier, replies)) = (&job.options, mpsc::channel(4096));
    let mut links =
        Links::open(options, job.is_service, options.expect.map(|_| replier), observer.clone())?;
    let places: Vec<_> =
        links.interfaces().map(|(group, interface)| (group, Some(&*interface.name))).collect();
    let Parts { producer, changes, catalog, settings, overhead } =
        job.start(&places, links.mtu(options.mtu)?, &observer, &status)?;
    for (group, interface) in links.interfaces() {
        if interface.is_wireless() && group.is_multicast() {
            let message = format!(
                "{} is wireless, where multicast is slow and crowds out all else; keep --rate low",
                interface.name
            );
            observer(&Event::Warning { message });
        }
    }
    let depth = (options.rate.bytes(QUEUE)
        / producer.batch_bytes().max(settings.packet_size) as u64)
        .clamp(2, MAX_QUEUED);
    let ((queue, mut batches), clock, closing) =
        (mpsc::channel(depth as usize), Clock::start(), CancellationToken::new());
    let _close_on_error = closing.clone().drop_guard();
    let thread = tokio::task::spawn_blocking({
        let closing = closing.clone();
        move || produce(producer, &changes, &queue, clock, &closing)
    });
    let roster = options.expect.map(|expected| Roster::new(settings.tsi, expected.get()));
    let mut audience = Audience {
        roster,
        replies,
        opener: job.secret.clone().map(Opener::new),
        observer: &observer,
        status: &status,
    };

    let mut transmitter = Transmitter {
        pacer: Pacer::new(options.rate),
        timer: Timer::new()?,
        clock,
        overhead,
        has_sent_all: false,
        status: &status,
    };
    let deadline = options.duration.map_or(Duration::from_secs(1 << 32), |duration| duration.0);
    let was_stopped = tokio::select! {
        result = transmitter.run(&mut links, &mut batches) => result.map(|()| false)?,
        () = audience.listen(options.watch.is_none()) => false,
        () = tokio::time::sleep(deadline) => false,
        () = stop.cancelled() => true,
    };
    // What is queued is dropped, so the end comes at once; the close packets follow it.
    let has_run_out = batches.is_closed() && batches.is_empty();
    closing.cancel();
    catalog.end_offer();
    drop(batches);
    let farewell = thread.await.expect("the producer does not panic");
    for burst in farewell.iter().flat_map(Batch::bursts) {
        let _ = links.send(burst).await;
    }

    let Status { packets, bytes, whole_revision, .. } = *lock(&status);
    observer(&Event::Finished { packets, bytes, seconds: clock.now().elapsed.as_secs_f64() });
    let shortfall = audience
        .roster
        .filter(|roster| roster.outstanding(whole_revision) > 0 && options.watch.is_none());
    shortfall
        .iter()
        .flat_map(|roster| roster.shortfall(whole_revision))
        .for_each(|event| observer(&event));
    let is_complete = match options.expect {
        Some(_) if options.watch.is_none() => shortfall.is_none(),
        _ if was_stopped && options.repair.is_some() && options.watch.is_none() => has_run_out,
        _ => transmitter.has_sent_all || options.watch.is_some() && lock(&status).unsent_bytes == 0,
    };
    Ok(job.ending(was_stopped, is_complete, &observer, &status))
}

/// Returns the packets that close the session, if they were not queued.
fn produce(
    mut producer: Producer,
    changes: &sync_mpsc::Receiver<Change>,
    queue: &mpsc::Sender<Queued>,
    clock: Clock,
    closing: &CancellationToken,
) -> Vec<Batch> {
    let (mut was_idle, mut farewell) = (true, Vec::new());
    loop {
        changes.try_iter().take(1000).for_each(|change| producer.apply(change));
        let is_closing = closing.is_cancelled() || queue.is_closed();
        if is_closing {
            producer.close();
        }
        match producer.produce(clock.now()) {
            Output::Packets(batch) if is_closing => farewell.push(batch),
            Output::Packets(batch) => {
                let (was_idle, completes) =
                    (std::mem::take(&mut was_idle), producer.has_sent_all());
                let _ = queue.blocking_send(Queued { batch, was_idle, completes });
            }
            Output::Wait(time) => {
                was_idle |= !time.is_zero();
                match changes.recv_timeout(time) {
                    Ok(change) => producer.apply(change),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => producer.close(),
                }
            }
            Output::Done => return farewell,
        }
    }
}

struct Transmitter<'a> {
    pacer: Pacer,
    timer: Timer,
    clock: Clock,
    overhead: usize,
    has_sent_all: bool,
    status: &'a Mutex<Status>,
}

impl Transmitter<'_> {
    /// Until the producer is done.
    async fn run(
        &mut self,
        links: &mut Links,
        batches: &mut mpsc::Receiver<Queued>,
    ) -> Result<(), Error> {
        let (mut next_refresh, mut meter) = (Duration::ZERO, Meter::default());
        loop {
            let now = self.clock.now().elapsed;
            if now >= next_refresh {
                next_refresh = now + REFRESH;
                links.refresh();
                let sending = links
                    .interfaces()
                    .map(|(group, interface)| format!("{group} on {}", interface.name));
                lock(self.status).sending = sending.collect();
            }
            {
                let mut status = lock(self.status);
                status.bits_per_second = 8 * meter.read(now, status.bytes);
            }
            // With no link at all it waits, so that a bounded transfer is not spent on nothing.
            if links.is_down() {
                tokio::time::sleep(REFRESH / 4).await;
                continue;
            }
            match tokio::time::timeout(2 * REFRESH, batches.recv()).await {
                Ok(Some(queued)) => self.send(links, queued).await?,
                Ok(None) => return Ok(()),
                Err(_) => {}
            }
        }
    }

    async fn send(
        &mut self,
        links: &mut Links,
        Queued { batch, was_idle, completes }: Queued,
    ) -> Result<(), Error> {
        if was_idle {
            self.pacer.resume(self.clock.now().elapsed);
        }
        for burst in batch.bursts() {
            let bytes = burst.link_bytes(self.overhead);
            self.timer.sleep(self.pacer.admit(self.clock.now().elapsed, bytes)).await?;
            self.pacer.depart(self.clock.now().elapsed);
            links.send(burst).await?;
            let mut status = lock(self.status);
            status.packets += burst.packets().len() as u64;
            status.bytes += bytes;
        }
        self.has_sent_all = completes && !links.is_down();
        Ok(())
    }
}

/// Those who report, for `--expect`.
struct Audience<'a> {
    roster: Option<Roster>,
    replies: mpsc::Receiver<Reply>,
    opener: Option<Opener>,
    observer: &'a Observer,
    status: &'a Mutex<Status>,
}

impl Audience<'_> {
    /// Returns when enough have confirmed, if that is to end the run.
    async fn listen(&mut self, ends_run: bool) {
        let Some(roster) = &mut self.roster else { return std::future::pending().await };
        // On a timer, since a change of the offer outdates the lists without any report.
        let mut listings = tokio::time::interval(REFRESH / 2);
        loop {
            tokio::select! {
                _ = listings.tick() => {
                    let mut status = lock(self.status);
                    status.confirmed = roster.names(status.whole_revision, true);
                    status.unconfirmed = roster.names(status.whole_revision, false);
                }
                Some((from, mut datagram)) = self.replies.recv() => {
                    let whole = Some(0..datagram.len());
                    let plain = self.opener.as_mut().map_or(whole, |opener| opener.open(&mut datagram));
                    let report = plain.and_then(|range| Report::parse(&datagram[range]));
                    let revision = lock(self.status).whole_revision;
                    let news = report.and_then(|report| roster.hear(from.ip(), report, revision));
                    news.iter().for_each(|event| (self.observer)(event));
                    if ends_run && roster.outstanding(revision) == 0 {
                        return;
                    }
                }
            }
        }
    }
}
