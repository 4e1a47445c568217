//! All the links of a sender, and what each of them is still owed.
//!
//! Each link goes through the [`Backlog`] by itself. So one that is down holds up no other, and
//! goes on from where it was when it is back.

use std::time::Duration;

use super::backlog::{Backlog, Cursor, Position, Queued};
use super::carried::{CarriedBatches, CarriedCounter};
use super::link::{Link, Setup};
use super::options::MIN_MTU;
use super::{Error, Event, Observer, Options, Status};
use crate::net::interface::Interface;
use crate::net::{Batch, Group};

/// Beyond this, a larger MTU is used only if `--mtu` asks for it.
const JUMBO: usize = 9000;
pub(super) const ETHERNET_MTU: usize = 1500;

/// How late a driver may notice that the carrier is gone. Many poll the hardware once a second.
const DETECTION_TIME: Duration = Duration::from_millis(1500);

/// A link, and how far it has come.
struct TrackedLink {
    link: Link,
    cursor: Cursor,
    /// Whether it was down for so long that packets which it needed have left the backlog.
    has_gap: bool,
    stall: Option<Stall>,
}

/// It lasts until a link gets further than it was, so that one which keeps flapping is given up too.
struct Stall {
    since: Duration,
    position: Position,
}

/// What has been handed to the sockets.
#[derive(Clone, Copy, Default)]
pub(super) struct Sent {
    /// These count each packet once, on however many links it goes and however often.
    pub(super) packets: u64,
    pub(super) bytes: u64,
    /// This counts every copy.
    pub(super) total_bytes: u64,
}

impl Sent {
    pub(super) fn add(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.total_bytes += more.total_bytes;
    }
}

pub(super) struct Links {
    tracked: Vec<TrackedLink>,
    backlog: Backlog,
    /// The furthest that any link has come.
    furthest: Position,
    /// Whether repair goes on without end, and so makes up for whatever a link drops.
    is_carousel: bool,
    /// Only a sender that clears its hot folder after a fixed repair counts.
    counter: Option<CarriedCounter>,
    observer: Observer,
}

impl TrackedLink {
    fn new(link: Link, is_carousel: bool) -> Self {
        let margin = if is_carousel { Duration::ZERO } else { DETECTION_TIME };
        Self { link, cursor: Cursor::new(margin), has_gap: false, stall: None }
    }

    fn check(&mut self, now: Duration) {
        if self.link.check(now) {
            self.cursor.confirm(now);
        } else {
            self.cursor.rewind();
        }
        let position = self.cursor.settled();
        self.stall.take_if(|stall| position > stall.position && self.link.is_up());
        if !self.link.is_up() {
            self.stall.get_or_insert(Stall { since: now, position });
        }
    }

    /// The error for a run that ends while this link lacks something.
    fn failure(&self) -> Option<Error> {
        let reason = match self.link.reason() {
            Some(reason) => reason,
            None if self.has_gap => "it was down while the others went on; send again".into(),
            None => return None,
        };
        Some(Error::Link { link: self.link.name(), reason })
    }
}

impl Links {
    /// Opens all links. If `is_patient`, one is enough, and the others are opened when they can be.
    pub(super) fn open(options: &Options, is_patient: bool, setup: &Setup) -> Result<Self, Error> {
        let mut wanted: Vec<Option<String>> = options.interface.iter().cloned().map(Some).collect();
        if wanted.is_empty() {
            wanted.push(None);
        }
        let is_carousel = options.repair_limit().is_none();
        let mut tracked = Vec::new();
        let mut first_error = None;
        for group in Group::or_default(&options.group) {
            for wanted in &wanted {
                let mut link = Link::new(group, wanted.clone(), setup.clone());
                first_error = first_error.or(link.open().err());
                tracked.push(TrackedLink::new(link, is_carousel));
            }
        }
        let links = Self {
            tracked,
            backlog: Backlog::default(),
            furthest: Position::default(),
            is_carousel,
            counter: None,
            observer: setup.observer.clone(),
        };
        match first_error {
            Some(error) if !is_patient || links.interfaces().next().is_none() => Err(error),
            _ => Ok(links),
        }
    }

    /// The same links with nothing owed, for a new session.
    pub(super) fn start_afresh(self) -> Self {
        let tracked = self
            .tracked
            .into_iter()
            .map(|tracked| TrackedLink::new(tracked.link, self.is_carousel));
        Self {
            tracked: tracked.collect(),
            backlog: Backlog::default(),
            furthest: Position::default(),
            ..self
        }
    }

    /// Starts to count the batches of a new session that have left for certain.
    pub(super) fn count_carried(&mut self, carried: CarriedBatches) {
        self.counter = Some(CarriedCounter::new(DETECTION_TIME, carried));
    }

    /// The groups that have a socket, each with its interface.
    pub(super) fn interfaces(&self) -> impl Iterator<Item = (Group, &Interface)> {
        self.tracked
            .iter()
            .filter_map(|tracked| Some((tracked.link.group(), tracked.link.interface()?)))
    }

    /// The largest IP packet that all links carry.
    pub(super) fn mtu(&self, asked: Option<u16>) -> Result<usize, Error> {
        let mut least = asked.map_or(JUMBO, usize::from);
        for (group, interface) in self.interfaces() {
            let own = interface.mtu().map_err(|error| Error::Socket(group, error))?;
            if own < asked.unwrap_or(MIN_MTU).into() {
                let name = &interface.name;
                return Err(Error::Usage(format!(
                    "{name} has an MTU of {own}; lower --mtu, or raise the interface's"
                )));
            }
            least = least.min(own);
            if interface.is_loopback() && asked.is_none() {
                least = least.min(ETHERNET_MTU);
            }
        }
        Ok(least)
    }

    /// Follows interfaces and routes that have changed. A [`Self::check`] must come next.
    pub(super) fn refresh(&mut self, now: Duration) {
        for tracked in &mut self.tracked {
            tracked.link.refresh(now);
        }
    }

    /// Finds out which links carry packets, and what each is owed.
    pub(super) fn check(&mut self, now: Duration) {
        for tracked in &mut self.tracked {
            tracked.check(now);
            tracked.link.announce_outage(now);
        }
        self.update_counter(now);
        self.trim_backlog();
    }

    fn update_counter(&mut self, now: Duration) {
        let Some(counter) = &mut self.counter else { return };
        if self.tracked.iter().all(|tracked| tracked.link.is_up() && !tracked.has_gap) {
            let least = self.tracked.iter().map(|tracked| tracked.cursor.checked()).min();
            counter.confirm(now, least.unwrap_or_default().batches());
            return;
        }
        counter.doubt();
        // At a high rate, what a dying link may have swallowed is no longer all in the backlog.
        if counter.carried() < self.backlog.start().batches() {
            for tracked in self.tracked.iter_mut().filter(|tracked| !tracked.link.is_up()) {
                tracked.has_gap = true;
            }
        }
    }

    /// The last check of a run, which waits for no link and so announces none.
    pub(super) fn check_at_end(&mut self, now: Duration) {
        for tracked in &mut self.tracked {
            tracked.check(now);
        }
    }

    pub(super) fn publish(&self, status: &mut Status) {
        status.sending.clear();
        status.down.clear();
        for TrackedLink { link, .. } in &self.tracked {
            match link.reason() {
                None => status.sending.push(link.name()),
                Some(reason) => status.down.push(format!("{}: {reason}", link.name())),
            }
        }
    }

    pub(super) fn are_all_down(&self) -> bool {
        !self.tracked.iter().any(|tracked| tracked.link.is_up())
    }

    pub(super) fn is_resolving(&self) -> bool {
        self.tracked.iter().any(|tracked| tracked.link.is_resolving())
    }

    /// Whether a link that is up has sent all that there is.
    pub(super) fn wants_batch(&self) -> bool {
        let end = self.backlog.end();
        self.tracked.iter().any(|tracked| tracked.link.is_up() && tracked.cursor.position() == end)
    }

    /// Whether a batch can be added. If not, a check makes room once the links have moved on.
    pub(super) fn has_room(&self) -> bool {
        !self.backlog.is_full()
    }

    pub(super) fn push(&mut self, queued: Queued) {
        self.backlog.push(queued);
    }

    /// The bytes on the link of the largest burst that [`Self::step`] would send, if there is any.
    pub(super) fn next_bytes(&self, now: Duration, overhead: usize) -> Option<u64> {
        let ready = self.tracked.iter().filter(|tracked| tracked.link.may_send(now));
        let bursts = ready.filter_map(|tracked| self.backlog.burst(tracked.cursor.position()));
        bursts.map(|burst| burst.link_bytes(overhead)).max()
    }

    /// Sends on each link the next burst that it is owed. It fails if the kernel refuses the
    /// packets of every link, since waiting does not cure that.
    pub(super) async fn step(&mut self, now: Duration, overhead: usize) -> Result<Sent, Error> {
        let mut sent = Sent::default();
        for tracked in self.tracked.iter_mut().filter(|tracked| tracked.link.may_send(now)) {
            let Some(burst) = self.backlog.burst(tracked.cursor.position()) else { continue };
            if !tracked.link.send(burst, now).await {
                continue;
            }
            tracked.cursor.advance(&self.backlog);
            sent.total_bytes += burst.link_bytes(overhead);
            if tracked.cursor.position() > self.furthest {
                self.furthest = tracked.cursor.position();
                sent.packets += burst.packets().len() as u64;
                sent.bytes += burst.link_bytes(overhead);
            }
        }
        let refusals: Option<Vec<Error>> =
            self.tracked.iter().map(|tracked| tracked.link.refusal()).collect();
        refusals.into_iter().flatten().next().map_or(Ok(sent), Err)
    }

    /// Sends the packets that close the session on the links that are up, ahead of all that is owed.
    pub(super) async fn send_farewell(
        &mut self,
        batches: &[Batch],
        now: Duration,
        overhead: usize,
    ) -> Sent {
        let mut sent = Sent::default();
        for burst in batches.iter().flat_map(Batch::bursts) {
            let mut copies = 0;
            for tracked in self.tracked.iter_mut().filter(|tracked| tracked.link.is_up()) {
                copies += u64::from(tracked.link.send(burst, now).await);
            }
            if copies > 0 {
                let bytes = burst.link_bytes(overhead);
                sent.add(Sent {
                    packets: burst.packets().len() as u64,
                    bytes,
                    total_bytes: copies * bytes,
                });
            }
        }
        sent
    }

    /// Whether every link is known to have carried every batch so far.
    pub(super) fn have_carried_all(&self) -> bool {
        let end = self.backlog.end();
        self.tracked.iter().all(|tracked| !tracked.has_gap && tracked.cursor.checked() == end)
    }

    /// Whether every link is known to have carried this edition of the offer once.
    pub(super) fn have_completed(&self, edition: u64) -> bool {
        self.tracked
            .iter()
            .all(|tracked| !tracked.has_gap && tracked.cursor.completed() == Some(edition))
    }

    /// Whether a link is up that has missed packets for good.
    pub(super) fn is_back_with_gap(&self) -> bool {
        self.tracked.iter().any(|tracked| tracked.has_gap && tracked.link.is_up())
    }

    /// Whether waiting is of no more use. Each link has carried all that it still can, or has been
    /// down for as long as `patience`.
    pub(super) fn are_exhausted(&self, now: Duration, patience: Option<Duration>) -> bool {
        let end = self.backlog.end();
        self.tracked.iter().all(|tracked| {
            let is_hopeless =
                !tracked.link.is_up() && (tracked.has_gap || is_overdue(tracked, now, patience));
            tracked.cursor.checked() == end || is_hopeless
        })
    }

    /// Whether every link has been down for as long as `patience`.
    pub(super) fn are_all_overdue(&self, now: Duration, patience: Option<Duration>) -> bool {
        self.tracked
            .iter()
            .all(|tracked| !tracked.link.is_up() && is_overdue(tracked, now, patience))
    }

    /// The error that names a link which is down or has missed packets, if there is one.
    pub(super) fn failure(&self) -> Option<Error> {
        self.tracked.iter().find_map(TrackedLink::failure)
    }

    /// Drops the batches that no link can be owed again and, for want of room, those that only
    /// links which are down are owed.
    fn trim_backlog(&mut self) {
        loop {
            let needed = if self.backlog.is_full() {
                let working = self.tracked.iter().filter(|tracked| tracked.link.is_up());
                working.map(|tracked| tracked.cursor.checked()).min()
            } else {
                self.tracked.iter().map(|tracked| tracked.cursor.settled()).min()
            };
            if !needed.is_some_and(|needed| self.backlog.has_batch_before(needed)) {
                return;
            }
            let Some(dropped) = self.backlog.pop() else { return };
            for tracked in &mut self.tracked {
                let was_owed = tracked.cursor.skip_to(self.backlog.start());
                let is_spare = self.is_carousel
                    && dropped.completes.is_some()
                    && dropped.completes == tracked.cursor.completed();
                if !was_owed || is_spare || tracked.has_gap {
                    continue;
                }
                tracked.has_gap = true;
                let message = format!(
                    "the link to {} is still down, and misses packets that the others carry",
                    tracked.link.name()
                );
                (self.observer)(&Event::Warning { message });
            }
        }
    }
}

fn is_overdue(tracked: &TrackedLink, now: Duration, patience: Option<Duration>) -> bool {
    match (&tracked.stall, patience) {
        (Some(stall), Some(patience)) => now >= stall.since + patience,
        _ => false,
    }
}
