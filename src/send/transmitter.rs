//! A run on sockets: the task that paces the send queues onto the sockets, and checks that they carry it.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::config::Config;
use super::inbox::{Inbox, Inputs, SessionInput};
use super::link::Setup;
use super::links::{Links, REFRESH_INTERVAL};
use super::listener::Listener;
use super::route::GroupChannels;
use super::session::{Ending, Session, finished_event};
use super::session_thread::SharedQueues;
use super::{Steering, session_thread};
use crate::base::error::Error;
use crate::base::lock;
use crate::base::time::{Clock, Meter};
use crate::event::{Caller, SendEvent, SendStatus};
use crate::net::Group;
use crate::proto::sender::{Cause, Hop, Origin, SendQueues};
use crate::sys::net::timer::Timer;

/// How often carriers and neighbours are checked. What was sent since is kept, to be sent again.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// The same while a neighbour's first answer is awaited, since that delays the start.
const QUICK_CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// The close packets may take this long. Receivers do without them, so no link may delay the exit.
const CLOSING_TIME: Duration = Duration::from_millis(250);

struct Transmitter {
    links: Links,
    listener: Option<Listener>,
    shared: Arc<SharedQueues>,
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
    groups: &[Group],
    interfaces: &[String],
    caller: &Caller<SendEvent, SendStatus>,
) -> Result<Ending, Error> {
    let inputs = Inputs::new();
    let inbox = inputs.inbox();
    let listener = config
        .destination
        .listen
        .map(|address| Listener::open(address, config, inbox.clone()))
        .transpose()?;
    let links = open_links(config, groups, interfaces, &inbox, caller)?;
    let clock = Clock::start();
    let timer = Timer::new().map_err(Error::thread)?;
    let mut route = links.route(config.destination.mtu)?;
    if listener.is_some() && config.destination.mtu.is_none() {
        route.mtu = route.mtu.min(Listener::DEFAULT_MTU);
    }
    let socket = listener.as_ref().map(Listener::socket);
    let (mut session, queues) = Session::start(config, route, socket, inputs, clock.now(), caller)?;
    session.steer(&steering.borrow_and_update());
    links.warn_of_wireless();
    if let Some(listener) = &listener {
        listener.announce(config, caller);
    }
    let shared = Arc::new(SharedQueues {
        queues: Mutex::new(queues),
        has_news: Notify::new(),
        settled: CancellationToken::new(),
    });
    let thread = tokio::task::spawn_blocking({
        let shared = shared.clone();
        move || session_thread::run(session, &shared, clock)
    });
    let mut transmitter = Transmitter {
        links,
        listener,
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
    caller.emit(finished_event(transmitter.queues().totals(), clock.now().elapsed));
    let link_failure = transmitter.links.failure(&transmitter.queues());
    Ok(Ending { cause, conclusion, link_failure })
}

/// A sender that listens does without the default group, if this host cannot send to that.
fn open_links(
    config: &Config,
    groups: &[Group],
    interfaces: &[String],
    inbox: &Inbox,
    caller: &Caller<SendEvent, SendStatus>,
) -> Result<Links, Error> {
    let channels = GroupChannels::new(&config.policy, groups);
    let inbox = inbox.clone();
    let setup = Setup {
        marking: config.destination.marking,
        reports: Arc::new(move |group, from, datagram| {
            inbox.enqueue_datagram(
                Origin::Link { channel: channels.channel_of(group), from: from.ip() },
                datagram,
            );
        }),
        observer: caller.observer.clone(),
    };
    let is_optional =
        config.policy.listens && config.destination.groups.is_empty() && interfaces.is_empty();
    match Links::open(groups, interfaces, config.policy.role, &setup) {
        Err(error) if is_optional => {
            caller.emit(SendEvent::Notice {
                message: format!("sending only to hosts that connect, since {error}"),
            });
            Links::open(&[], interfaces, config.policy.role, &setup)
        }
        result => result,
    }
}

async fn pass_on_steering(mut steering: watch::Receiver<Steering>, inbox: Inbox) -> Infallible {
    while steering.changed().await.is_ok() {
        inbox.send(SessionInput::Steer(Box::new(steering.borrow_and_update().clone())));
    }
    std::future::pending().await
}

impl Transmitter {
    fn queues(&self) -> MutexGuard<'_, SendQueues> {
        lock(&self.shared.queues)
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
            if now >= self.next_check || self.queues().needs_check() {
                self.check(now);
                if self.queues().is_over(now) {
                    return Ok(Cause::RanOut);
                }
            }
            if self.queues().take_new_room() {
                self.inbox.send(SessionInput::Room);
            }
            let next_burst = self.queues().next_burst_time(|link| self.links.may_send(link, now));
            match next_burst {
                Some(time) if time <= now => self.send_bursts(now, now).await?,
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

    async fn send_bursts(&mut self, now: Duration, due_by: Duration) -> Result<(), Error> {
        let bursts = self.queues().take_bursts(now, due_by, |link| self.links.may_send(link, now));
        for outgoing in bursts {
            let is_sent = match (outgoing.hop, &self.listener) {
                (Hop::Link(link), _) => self.links.send(link, outgoing.burst(), now).await,
                (Hop::Listener(peer), Some(listener)) => {
                    listener.send(outgoing.burst(), peer).await;
                    true
                }
                (Hop::Listener(_), None) => false,
            };
            if is_sent {
                self.queues().handle_sent(now, &outgoing);
            } else {
                self.queues().handle_not_sent(now, &outgoing);
            }
        }
        // A firewall that refuses the group's packets is no reason to leave the hosts that connect.
        self.links.refusal().filter(|_| self.listener.is_none()).map_or(Ok(()), Err)
    }

    async fn send_close_packets(&mut self) {
        loop {
            let now = self.clock.now().elapsed;
            let is_pending =
                self.queues().next_burst_time(|link| self.links.may_send(link, now)).is_some();
            if !is_pending || self.send_bursts(now, Duration::MAX).await.is_err() {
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
        let links_with_new_gaps = self.queues().handle_checks(now, &checks);
        for link in links_with_new_gaps {
            self.links.announce_gap(link);
        }
    }

    fn write_status(&mut self, now: Duration) {
        let totals = self.queues().totals();
        let mut status = lock(&self.caller.status);
        (status.sending, status.down) = self.links.describe();
        status.sending.extend(self.listener.as_ref().map(Listener::name));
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
