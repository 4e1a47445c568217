//! The task that paces batches onto the links, and checks that the links carry them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TryRecvError;

use super::backlog::Queued;
use super::feedback::Departures;
use super::links::{Links, Sent};
use super::pacer::Pacer;
use super::session::Context;
use super::{Error, Sender};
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
pub(super) enum Stop {
    /// There is no more to send, or no link left to wait for.
    RanOut,
    /// A link is back that has missed files of a hot folder, so all must be sent anew.
    MustResend,
}

pub(super) struct Transmitter {
    pacer: Pacer,
    timer: Timer,
    meter: Meter,
    clock: Clock,
    /// What has left during the whole run.
    sent: Sent,
    /// How long to wait for a link. Nothing means for as long as the run lasts.
    patience: Option<Duration>,
    /// Whether each file is sent once and the sender then stays, so that a gap would never close.
    resends: bool,
    next_refresh: Duration,
    next_check: Duration,
    /// Tells the producer that no link carries packets.
    is_halted: Arc<AtomicBool>,
    departures: Option<Arc<Mutex<Departures>>>,
    context: Context,
}

impl Transmitter {
    pub(super) fn new(
        sender: &Sender,
        context: &Context,
        clock: Clock,
        is_halted: Arc<AtomicBool>,
    ) -> Result<Self, Error> {
        let options = &sender.options;
        let waits = sender.is_service || options.is_endless() || options.duration.is_some();
        Ok(Self {
            pacer: if options.fixed_rate().is_some() {
                Pacer::for_fixed_rate()
            } else {
                Pacer::for_auto_rate()
            },
            timer: Timer::new()?,
            meter: Meter::default(),
            clock,
            sent: Sent::default(),
            patience: (!waits).then_some(PATIENCE),
            resends: options.watch.is_some() && options.repair.is_some(),
            next_refresh: Duration::ZERO,
            next_check: Duration::ZERO,
            is_halted,
            departures: None,
            context: context.clone(),
        })
    }

    pub(super) fn sent(&self) -> Sent {
        self.sent
    }

    /// Says where the next session wants to be told when its packets leave, if anywhere.
    pub(super) fn log_departures_to(&mut self, departures: Option<Arc<Mutex<Departures>>>) {
        self.departures = departures;
    }

    /// Sends one session's batches. Each packet has `overhead` bytes of headers below it on the link.
    pub(super) async fn run(
        &mut self,
        links: &mut Links,
        batches: &mut mpsc::Receiver<Queued>,
        overhead: usize,
    ) -> Result<Stop, Error> {
        self.next_check = Duration::ZERO;
        let mut is_producer_done = false;
        loop {
            let now = self.now();
            if now >= self.next_check || links.wants_batch() && !links.has_room() {
                self.check(links, now);
                let is_over = is_producer_done && links.are_exhausted(now, self.patience);
                if is_over || links.are_all_overdue(now, self.patience) {
                    return Ok(Stop::RanOut);
                }
            }
            let until_check = self.next_check.saturating_sub(now);
            let next_bytes = links.next_bytes(now, overhead);

            if links.wants_batch() && links.has_room() && !is_producer_done {
                // A link that is catching up does not wait for the producer.
                let wait = if next_bytes.is_some() { Duration::ZERO } else { until_check };
                match receive(batches, wait).await {
                    Ok(queued) if self.must_resend(links, &queued) => {
                        return Ok(Stop::MustResend);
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
                self.send(links, bytes, overhead).await?;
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

        let mut status = lock(&self.context.status);
        links.publish(&mut status);
        status.bits_per_second = 8 * self.meter.read(now, self.sent.bytes);
    }

    /// It waits until the other links have had everything, so that a link which keeps failing
    /// cannot keep a large file from them.
    fn must_resend(&self, links: &Links, next: &Queued) -> bool {
        self.resends && next.was_idle && !next.has_unsent_symbols && links.is_back_with_gap()
    }

    async fn send(&mut self, links: &mut Links, bytes: u64, overhead: usize) -> Result<(), Error> {
        let wait = self.pacer.admit(self.now(), bytes, self.context.rate.get());
        self.timer.sleep(wait).await?;
        let now = self.now();
        self.pacer.depart(now);
        let sent = links.step(now, overhead).await?;
        if let Some(departures) = self.departures.as_ref().filter(|_| sent.packets > 0) {
            lock(departures).add_burst(now, sent.packets, sent.bytes);
        }
        self.count(sent);
        Ok(())
    }

    pub(super) fn count(&mut self, sent: Sent) {
        self.sent.add(sent);
        let mut status = lock(&self.context.status);
        status.packets = self.sent.packets;
        status.bytes = self.sent.bytes;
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
