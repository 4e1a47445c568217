//! The thread that runs the core and carries out its actions.
//!
//! It writes symbols itself, a run at a time. All that is slow goes to the [`workers`].

mod downloads;
mod figures;
mod gate;

mod workers;

use std::io;
use std::net::SocketAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::BytesMut;
use tokio::sync::OwnedSemaphorePermit;

use super::core::{
    Action, AttemptId, Completion, Identity, Mode, Outcome, Policy, ReceiverCore, Request,
};
use super::{Ending, Event, Observer, Options, Receiver, Status};
use crate::base::digest::Tag;
use crate::base::time::{Clock, Meter, Now, Throttle};
use crate::base::{lock, random, text};
use crate::net::receive_socket::{Arrival, WANTED_BUFFER};
use crate::store::{BlockInFile, Delivery, Store};
use downloads::Downloads;
use gate::Gate;

use workers::{Done, Product};

const IDLE_WAKE: Duration = Duration::from_secs(2);
/// A receiver that has heard nothing for this long says so.
const SILENCE: Duration = Duration::from_secs(10);
const NOTHING_HEARD: &str = "heard nothing yet; check that a sender is running with the same --group, \
    that the firewall lets its UDP port in, rp_filter, and the sender's --ttl (`rqcast doctor` helps)";

pub(super) enum Input {
    /// The permit holds the arrivals' place in the bounded queue.
    Arrivals {
        arrivals: Vec<Arrival>,
        drops: u32,
        _permit: OwnedSemaphorePermit,
    },
    Done(Done),
    Listening(Vec<String>),
    Event(Event),
    Stop,
}

pub(super) struct Engine {
    core: ReceiverCore,
    store: Arc<Store>,
    downloads: Downloads,
    gate: Gate,
    mode: Mode,
    resumable_bytes: u64,
    queue: mpsc::Receiver<Input>,
    observer: Observer,
    status: Arc<Mutex<Status>>,
    next_publish: Duration,
    /// Of bytes, symbols and lost symbols.
    meters: [Meter; 3],
    drop_warnings: Throttle,
    member_failures: Throttle,
    /// Whether anything but a packet has happened since the outlook was last taken.
    has_news: bool,
}

impl Engine {
    pub(super) fn new(
        job: &Receiver,
        store: Store,
        (inputs, queue): (mpsc::Sender<Input>, mpsc::Receiver<Input>),
        observer: Observer,
        status: Arc<Mutex<Status>>,
        now: Now,
    ) -> io::Result<Self> {
        let (options, store) = (&job.options, Arc::new(store));
        let is_capture = options.pcap.is_some();
        let mode = if is_capture {
            Mode::Replay
        } else if options.once {
            Mode::Once
        } else {
            Mode::Standing
        };
        let policy = Policy {
            trust: job.trust.clone(),
            max_size: options.max_size.0,
            identity: (!options.silent && !is_capture).then(|| identity(options)),
            mode,
        };
        if !options.once && !is_capture && job.trust.is_none() && job.secret.is_none() {
            let message = "accepting files from anyone who can reach this group; --trust or --secret restricts that";
            observer(&Event::Warning { message: message.into() });
        }
        Ok(Self {
            core: ReceiverCore::new(policy, now, u64::from_ne_bytes(random())),
            downloads: Downloads::new(
                store.clone(),
                options.max_partial.map(|size| size.0),
                inputs,
            )?,
            store,
            gate: Gate::new(job),
            mode,
            resumable_bytes: 0,
            queue,
            observer,
            status,
            next_publish: Duration::ZERO,
            meters: Default::default(),
            drop_warnings: Throttle::new(1, Duration::from_secs(600)),
            member_failures: Throttle::new(200, Duration::from_millis(500)),
            has_news: false,
        })
    }

    pub(super) fn run(mut self, clock: Clock, options: &Options) -> Ending {
        let (mut silence, mut now) = (Some(SILENCE), clock.now());
        let ending = loop {
            let is_active =
                self.core.counters().packets > 0 && lock(&self.status).bits_per_second > 0;
            let wake = if is_active || options.timeout.is_some() {
                self.next_publish
            } else {
                now.elapsed + IDLE_WAKE
            };
            let wake = self.core.deadline().map_or(wake, |deadline| deadline.min(wake));
            let input = self.queue.recv_timeout(wake.saturating_sub(clock.now().elapsed));
            now = clock.now();
            match input {
                Ok(Input::Stop) | Err(RecvTimeoutError::Disconnected) => break Ending::Stopped,
                Ok(input) => self.handle(now, input),
                Err(RecvTimeoutError::Timeout) => {}
            }
            self.tick(now);
            if !std::mem::take(&mut self.has_news) {
                continue;
            }
            match options.once.then(|| self.core.summary(now).completion()) {
                Some(Completion::Complete | Completion::Failed)
                    if self.core.summary(now).owes_reports() =>
                {
                    continue;
                }
                Some(Completion::Complete) => break Ending::Complete,
                Some(Completion::Failed) => {
                    self.list_incomplete(now);
                    break Ending::Failed;
                }
                _ => {}
            }
            let timeout =
                options.timeout.filter(|timeout| self.core.summary(now).stalled_for() >= timeout.0);
            let has_heard = self.core.counters().packets + self.core.counters().unauthentic > 0;
            if silence.take_if(|limit| now.elapsed >= *limit || timeout.is_some()).is_some()
                && !has_heard
            {
                self.tell(Event::Warning { message: NOTHING_HEARD.into() });
            }
            if let Some(timeout) = timeout {
                self.tell(Event::Warning {
                    message: format!("no progress for {}; giving up", text::span(timeout.0)),
                });
                self.list_incomplete(now);
                break Ending::Incomplete;
            }
        };
        self.shut_down(now);
        ending
    }

    fn handle(&mut self, now: Now, input: Input) {
        match input {
            Input::Arrivals { arrivals, drops, .. } => {
                self.count_drops(now, drops);
                for arrival in arrivals {
                    let from = arrival.from;
                    arrival.datagrams().for_each(|datagram| self.receive(now, from, datagram));
                }
            }
            Input::Done(done) => self.handle_done(now, done),
            Input::Listening(mut places) => {
                places.sort();
                lock(&self.status).listening = places;
            }
            Input::Event(event) => self.tell(event),
            Input::Stop => {}
        }
    }

    pub(super) fn receive(&mut self, now: Now, from: SocketAddr, datagram: BytesMut) {
        self.downloads.count_arrivals(datagram.len());
        match self.gate.admit(now, from, datagram) {
            Ok(Some(packet)) => self.core.handle_datagram(now, from, packet),
            Ok(None) => {}
            Err(hint) => {
                self.core.counters_mut().unauthentic += 1;
                hint.into_iter().for_each(|reason| {
                    self.tell(Event::Refused { sender: from.ip(), reason: reason.into() })
                });
            }
        }
        self.act(now);
    }

    fn count_drops(&mut self, now: Now, drops: u32) {
        self.core.counters_mut().local_drops += u64::from(drops);
        if drops > 0 && self.drop_warnings.allows(now.elapsed) {
            let cure = match crate::net::sysctl("net/core/rmem_max") {
                Some(limit) if limit >= WANTED_BUFFER as u64 => "lower the sender's --rate".into(),
                _ => format!(
                    "run `sysctl -w net.core.rmem_max={WANTED_BUFFER}` and restart, or lower the sender's --rate"
                ),
            };
            self.tell(Event::Warning {
                message: format!("this host is dropping packets, which slows delivery; {cure}"),
            });
        }
    }

    pub(super) fn tick(&mut self, now: Now) {
        if self.core.deadline().is_some_and(|deadline| deadline <= now.elapsed) {
            self.core.handle_timeout(now);
            self.has_news = true;
        }
        self.downloads.tick(now.elapsed);
        self.act(now);
        if now.elapsed >= self.next_publish {
            self.publish(now);
            self.has_news = true;
        }
    }

    /// Carries out what the core asks, and tells it how that went, until neither has more to say.
    fn act(&mut self, now: Now) {
        loop {
            match self.core.poll_action() {
                Some(Action::Request(attempt, request)) => self.serve(now, attempt, request),
                Some(Action::SendReport { to, report }) => self.gate.send_report(to, &report),
                Some(Action::Event(event)) => self.tell(event),
                None => {
                    let Some((attempt, failure)) = self.downloads.poll_failure() else { return };
                    self.core.handle_outcome(now, attempt, Outcome::Failed(failure));
                }
            }
        }
    }

    fn serve(&mut self, now: Now, attempt: AttemptId, request: Request) {
        match request {
            Request::Judge(file) => {
                let verdict = self.store.judge(attempt.key, &file.info, file.version);
                self.core.handle_outcome(now, attempt, Outcome::Judged(verdict));
            }
            Request::Open { file, mut resumption } => {
                if self.downloads.open(attempt, &file, |record| resumption.restore(record).is_ok())
                {
                    self.core.handle_outcome(now, attempt, Outcome::Opened(resumption));
                }
            }
            Request::Write(symbol) => {
                let owner =
                    (attempt, BlockInFile { part: symbol.layout.part.index, sbn: symbol.sbn });
                self.downloads.store(owner, |write| write.extend(&symbol));
                if let Some(index) = symbol.spool_index {
                    self.downloads.add_spare(owner, index);
                }
            }
            Request::Record(record) => self.downloads.note(attempt, record),
            Request::Compare(file) => {
                self.downloads.compare(attempt, Box::new(file.info), file.version)
            }
            Request::Decode(request) => self.downloads.decode(attempt, request),
            Request::Hash { end } => self.downloads.hash(attempt, end, None),
            Request::Deliver { size, file } => {
                self.downloads.hash(attempt, size, Some((Box::new(file.info), file.version)))
            }
            Request::PutAside => self.downloads.close(attempt, true),
            Request::Discard => self.downloads.close(attempt, false),
        }
    }

    fn handle_done(&mut self, now: Now, done: Done) {
        let attempt = done.attempt;
        let outcome = match self.downloads.returned(done) {
            None | Some(Product::Hashed(_)) => None,
            Some(Product::Compared(is_present)) => Some(Outcome::Compared { is_present }),
            Some(Product::Decoded { place, result, .. }) => {
                Some(Outcome::Decoded { block: place, result })
            }
            Some(Product::Delivered(Delivery::Mismatch, _)) => Some(Outcome::Mismatch),
            Some(Product::Delivered(Delivery::Done(placed, failures), bundle)) => {
                self.has_news = true;
                match self.announce(now, placed, failures, bundle) {
                    Ok(placement) => Some(Outcome::Delivered(placement)),
                    Err(failure) => {
                        self.downloads.fail_work(attempt, failure);
                        None
                    }
                }
            }
        };
        self.has_news |= matches!(outcome, Some(Outcome::Compared { is_present: true }));
        outcome.into_iter().for_each(|outcome| self.core.handle_outcome(now, attempt, outcome));
        self.act(now);
        self.downloads.dispatch();
    }

    pub(super) fn tell(&self, event: Event) {
        (self.observer)(&event);
    }

    /// Waits until the workers have nothing left to do.
    pub(super) fn finish_work(&mut self, now: Now) {
        self.downloads.dispatch();
        while self.downloads.is_working()
            && let Ok(input) = self.queue.recv()
        {
            if let Input::Done(done) = input {
                self.handle_done(now, done);
            }
        }
    }

    /// At the end of a capture: says what is missing.
    pub(super) fn conclude(&self, now: Now) -> Ending {
        if self.list_incomplete(now) {
            return Ending::Incomplete;
        }
        if !self.core.summary(now).knows_of_a_file() && self.core.counters().delivered == 0 {
            self.tell(Event::Incomplete {
                detail: "the capture holds no FLUTE file that could be accepted".into(),
            });
            return Ending::Incomplete;
        }
        Ending::Complete
    }

    fn list_incomplete(&self, now: Now) -> bool {
        let lines = self.core.summary(now).missing();
        let is_incomplete = !lines.is_empty();
        lines.into_iter().for_each(|detail| self.tell(Event::Incomplete { detail }));
        is_incomplete
    }

    pub(super) fn shut_down(mut self, now: Now) {
        self.downloads.stop_dispatching();
        self.finish_work(now);
        self.downloads.checkpoint();
        self.resumable_bytes = self.core.close_downloads(now);
        self.act(now);
        self.publish(now);
        tracing::debug!("{:?}", self.core.counters());
    }
}

/// The same after a restart, and different for each directory of a host.
fn identity(options: &Options) -> Identity {
    let host = nix::unistd::gethostname().unwrap_or_default().into_encoded_bytes();
    let out = options.out.canonicalize().unwrap_or_default();
    let Tag(tag) = Tag::of(&[&host, out.as_os_str().as_encoded_bytes()]);
    Identity { number: u128::from_be_bytes(tag) as u64, host }
}
