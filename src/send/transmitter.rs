//! A run on sockets: the task that paces the send queue onto the links, and checks that they carry it.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::config::Config;
use super::link::Setup;
use super::links::Links;
use super::session::{Ending, Inbox, Inputs, Session, SessionInput, finished_event};
use super::session_thread::SharedQueue;
use super::{Steering, session_thread};
use crate::base::error::Error;
use crate::base::lock;
use crate::base::time::{Clock, Meter};
use crate::event::{Caller, SendEvent, SendStatus};
use crate::proto::sender::{Cause, SendQueue};
use crate::sys::net::timer::Timer;

/// How often the choice of interface is made anew, which means listing them all.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// How often carriers and neighbours are checked. What was sent since is kept, to be sent again.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The same while a neighbour's first answer is awaited, since that delays the start.
const QUICK_CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// The close packets may take this long. Receivers do without them, so no link may delay the exit.
const CLOSING_TIME: Duration = Duration::from_millis(250);

struct Transmitter {
    links: Links,
    shared: Arc<SharedQueue>,
    inbox: Inbox,
    clock: Clock,
    timer: Timer,
    meter: Meter,
    next_refresh: Duration,
    next_check: Duration,
    caller: Caller<SendEvent, SendStatus>,
}

pub(super) async fn run(
    config: &Config,
    mut steering: watch::Receiver<Steering>,
    interfaces: &[String],
    caller: &Caller<SendEvent, SendStatus>,
) -> Result<Ending, Error> {
    let inputs = Inputs::new();
    let inbox = inputs.inbox();
    let setup = Setup {
        marking: config.destination.marking,
        reports: inbox.clone(),
        observer: caller.observer.clone(),
    };
    let links = Links::open(&config.destination.groups, interfaces, config.policy.role, &setup)?;
    let clock = Clock::start();
    let timer = Timer::new().map_err(Error::thread)?;
    let route = links.route(config.destination.mtu)?;
    let (mut session, queue) =
        Session::start(config, route, links.len(), inputs, clock.now(), caller)?;
    session.steer(clock.now(), &steering.borrow_and_update());
    links.warn_of_wireless();
    let shared = Arc::new(SharedQueue {
        queue: Mutex::new(queue),
        is_awaiting_room: AtomicBool::new(true),
        has_news: Notify::new(),
        settled: CancellationToken::new(),
    });
    let thread = tokio::task::spawn_blocking({
        let shared = shared.clone();
        move || session_thread::run(session, &shared, clock)
    });
    let mut transmitter = Transmitter {
        links,
        shared,
        inbox,
        clock,
        timer,
        meter: Meter::default(),
        next_refresh: Duration::ZERO,
        next_check: Duration::ZERO,
        caller: caller.clone(),
    };

    let inbox = transmitter.inbox.clone();
    let result = tokio::select! {
        result = transmitter.send_until_end(config.policy.until.duration.unwrap_or(Duration::MAX)) => result,
        never = pass_on_steering(steering, inbox) => match never {},
    };
    let cause = *result.as_ref().unwrap_or(&Cause::Stopped);
    if matches!(cause, Cause::TimeUp | Cause::Stopped) {
        transmitter.check_links(clock.now().elapsed);
    }
    transmitter.inbox.send(SessionInput::End(cause));
    let (mut session, conclusion) = thread.await.expect("the session does not panic");
    let _ = tokio::time::timeout(CLOSING_TIME, transmitter.send_close_packets()).await;
    let failure = session.failure.take();
    let _ = tokio::task::spawn_blocking(move || session.finish(clock.now().elapsed)).await;
    result?;
    failure.map_or(Ok(()), Err)?;

    transmitter.write_status(clock.now().elapsed);
    caller.emit(finished_event(transmitter.queue().totals(), clock.now().elapsed));
    let link_failure = transmitter.links.failure(&transmitter.queue());
    Ok(Ending { cause, conclusion, link_failure })
}

async fn pass_on_steering(mut steering: watch::Receiver<Steering>, inbox: Inbox) -> Infallible {
    while steering.changed().await.is_ok() {
        inbox.send(SessionInput::Steer(Box::new(steering.borrow_and_update().clone())));
    }
    std::future::pending().await
}

impl Transmitter {
    fn queue(&self) -> MutexGuard<'_, SendQueue> {
        lock(&self.shared.queue)
    }

    /// Fails if the kernel refuses the packets of every link, since waiting does not cure that.
    async fn send_until_end(&mut self, end: Duration) -> Result<Cause, Error> {
        loop {
            let now = self.clock.now().elapsed;
            if self.caller.stop.is_cancelled() {
                return Ok(Cause::Stopped);
            } else if self.shared.settled.is_cancelled() {
                return Ok(Cause::Settled);
            } else if now >= end {
                return Ok(Cause::TimeUp);
            }
            if now >= self.next_check || self.queue().needs_check() {
                self.check(now);
                if self.queue().is_over(now) {
                    return Ok(Cause::RanOut);
                }
            }
            if self.queue().wants_batch()
                && self.shared.is_awaiting_room.swap(false, Ordering::Relaxed)
            {
                self.inbox.send(SessionInput::Room);
            }
            let next_burst = self.queue().next_burst_time(|link| self.links.may_send(link, now));
            match next_burst {
                Some(time) if time <= now => self.send_bursts(now).await?,
                Some(time) => {
                    self.wait(time.min(self.next_check).min(end).saturating_sub(now)).await?
                }
                None => self.wait(self.next_check.min(end).saturating_sub(now)).await?,
            }
        }
    }

    async fn wait(&mut self, time: Duration) -> Result<(), Error> {
        tokio::select! {
            result = self.timer.sleep(time) => result.map_err(Error::thread)?,
            () = self.shared.has_news.notified() => {}
            () = self.shared.settled.cancelled() => {}
            () = self.caller.stop.cancelled() => {}
        }
        Ok(())
    }

    async fn send_bursts(&mut self, now: Duration) -> Result<(), Error> {
        let bursts = self.queue().take_bursts(now, |link| self.links.may_send(link, now));
        for outgoing in bursts {
            if self.links.send(outgoing.link, outgoing.burst(), now).await {
                self.queue().handle_sent(now, &outgoing);
            } else {
                self.queue().handle_not_sent(now, &outgoing);
            }
        }
        self.links.refusal().map_or(Ok(()), Err)
    }

    async fn send_close_packets(&mut self) {
        loop {
            let now = self.clock.now().elapsed;
            let is_pending =
                self.queue().next_burst_time(|link| self.links.may_send(link, now)).is_some();
            if !is_pending || self.send_bursts(now).await.is_err() {
                return;
            }
        }
    }

    fn check(&mut self, now: Duration) {
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH_INTERVAL;
            self.links.refresh(now);
        }
        self.check_links(now);
        self.links.announce_outages(now);
        self.next_check =
            now + if self.links.is_resolving() { QUICK_CHECK_INTERVAL } else { CHECK_INTERVAL };
        self.write_status(now);
    }

    fn check_links(&mut self, now: Duration) {
        let checks = self.links.check(now);
        let links_with_new_gaps = self.queue().handle_checks(now, &checks);
        for link in links_with_new_gaps {
            self.links.announce_gap(link);
        }
    }

    fn write_status(&mut self, now: Duration) {
        let totals = self.queue().totals();
        let mut status = lock(&self.caller.status);
        self.links.write_status(&mut status);
        status.packets = totals.packets;
        status.bytes = totals.bytes;
        status.bits_per_second = 8 * self.meter.read(now, totals.bytes);
    }
}

/// The runtime may drop the task at any moment, and the session's thread must not outlast it.
impl Drop for Transmitter {
    fn drop(&mut self) {
        self.inbox.send(SessionInput::End(Cause::Stopped));
    }
}
