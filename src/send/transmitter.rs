//! The task that paces batches onto the links, and checks that the links carry them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TryRecvError;

use super::backlog::Queued;
use super::links::Links;
use super::pacer::Pacer;
use super::{Error, Sender, Status};
use crate::base::lock;
use crate::base::time::{Clock, Meter};
use crate::net::timer::Timer;

/// How often the choice of interface is made anew, which means listing them all.
const REFRESH: Duration = Duration::from_secs(1);

/// How often carriers and neighbours are checked. What was sent since is kept, to be sent again.
const CHECK: Duration = Duration::from_millis(100);

/// The same while a neighbour's first answer is awaited, since that delays the start.
const QUICK_CHECK: Duration = Duration::from_millis(10);

/// How long a command that is meant to end waits for a link, unless `--duration` says. It is time
/// enough to move a cable and for the port to come up.
const PATIENCE: Duration = Duration::from_secs(30);

/// Why the transmitter has stopped by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    /// There is no more to send, or no link left to wait for.
    Ended,
    /// A link is back that has missed files of a hot folder, so all must be sent anew.
    MustResend,
}

pub(super) struct Transmitter<'a> {
    pacer: Pacer,
    timer: Timer,
    meter: Meter,
    clock: Clock,
    /// The headers below a packet on the link.
    overhead: usize,
    /// How long to wait for a link. Nothing means for as long as the run lasts.
    patience: Option<Duration>,
    /// Whether each file is sent once and the sender then stays, so that a gap would never close.
    resends: bool,
    next_refresh: Duration,
    next_check: Duration,
    /// Tells the producer that no link carries packets.
    is_halted: &'a AtomicBool,
    status: &'a Mutex<Status>,
}

impl<'a> Transmitter<'a> {
    pub(super) fn new(
        job: &Sender,
        clock: Clock,
        overhead: usize,
        is_halted: &'a AtomicBool,
        status: &'a Mutex<Status>,
    ) -> Result<Self, Error> {
        let options = &job.options;
        let waits = job.is_service || options.is_endless() || options.duration.is_some();
        Ok(Self {
            pacer: Pacer::new(options.rate),
            timer: Timer::new()?,
            meter: Meter::default(),
            clock,
            overhead,
            patience: (!waits).then_some(PATIENCE),
            resends: options.watch.is_some() && options.repair.is_some(),
            next_refresh: Duration::ZERO,
            next_check: Duration::ZERO,
            is_halted,
            status,
        })
    }

    pub(super) async fn run(
        &mut self,
        links: &mut Links,
        batches: &mut mpsc::Receiver<Queued>,
    ) -> Result<Outcome, Error> {
        let mut is_producer_done = false;
        loop {
            let now = self.now();
            if now >= self.next_check || links.wants_batch() && !links.has_room() {
                self.check(links, now);
                let is_over = is_producer_done && links.are_exhausted(now, self.patience);
                if is_over || links.are_all_overdue(now, self.patience) {
                    return Ok(Outcome::Ended);
                }
            }
            let until_check = self.next_check.saturating_sub(now);
            let next_bytes = links.next_bytes(now, self.overhead);

            if links.wants_batch() && links.has_room() && !is_producer_done {
                // A link that is catching up does not wait for the producer.
                let wait = if next_bytes.is_some() { Duration::ZERO } else { until_check };
                match receive(batches, wait).await {
                    Ok(queued) if queued.was_idle && self.must_resend(links) => {
                        return Ok(Outcome::MustResend);
                    }
                    Ok(queued) => {
                        if queued.was_idle {
                            self.pacer.resume(self.now());
                        }
                        links.push(queued);
                        continue;
                    }
                    Err(TryRecvError::Disconnected) => {
                        is_producer_done = true;
                        self.next_check = now;
                        continue;
                    }
                    Err(TryRecvError::Empty) if next_bytes.is_none() => continue,
                    Err(TryRecvError::Empty) => {}
                }
            }

            if let Some(bytes) = next_bytes {
                self.send(links, bytes).await?;
            } else {
                tokio::time::sleep(until_check).await;
                self.pacer.resume(self.now());
            }
        }
    }

    fn now(&self) -> Duration {
        self.clock.now().elapsed
    }

    fn check(&mut self, links: &mut Links, now: Duration) {
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH;
            links.refresh(now);
        }
        links.check(now);
        self.next_check = now + if links.is_resolving() { QUICK_CHECK } else { CHECK };
        self.is_halted.store(links.are_all_down(), Ordering::Relaxed);

        let mut status = lock(self.status);
        links.publish(&mut status);
        status.bits_per_second = 8 * self.meter.read(now, status.bytes);
    }

    /// It waits until the other links have had everything, so that a link which keeps failing
    /// cannot keep a large file from them.
    fn must_resend(&self, links: &Links) -> bool {
        self.resends && links.is_back_with_gap() && lock(self.status).unsent_bytes == 0
    }

    async fn send(&mut self, links: &mut Links, bytes: u64) -> Result<(), Error> {
        let wait = self.pacer.admit(self.now(), bytes);
        self.timer.sleep(wait).await?;
        let now = self.now();
        self.pacer.depart(now);
        let sent = links.step(now, self.overhead).await?;
        let mut status = lock(self.status);
        status.packets += sent.packets;
        status.bytes += sent.bytes;
        Ok(())
    }
}

async fn receive(
    batches: &mut mpsc::Receiver<Queued>,
    wait: Duration,
) -> Result<Queued, TryRecvError> {
    if wait.is_zero() {
        return batches.try_recv();
    }
    match tokio::time::timeout(wait, batches.recv()).await {
        Ok(queued) => queued.ok_or(TryRecvError::Disconnected),
        Err(_) => Err(TryRecvError::Empty),
    }
}
