//! The thread that runs the state machine and carries out its actions.
//!
//! It writes symbols itself, a span at a time. All that is slow goes to other [`threads`].

pub(crate) mod downloads;
mod emitter;
mod ending;
mod input;
mod report_socket;
mod status_publisher;
mod threads;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

pub(crate) use downloads::{Downloads, FinishedTask};
use emitter::Emitter;
use ending::EndingRules;
pub(super) use input::Input;
use report_socket::ReportSocket;
use status_publisher::StatusPublisher;
use threads::Threads;

use super::ReceiveHooks;
use super::config::{Config, Target};
use super::datagram_filter::{Content, Datagram};
use crate::base::digest::Tag;
use crate::base::random;
use crate::base::time::{Clock, ForwardClock, Now, Wall};
use crate::event::Outcome;
use crate::proto::receiver::{Action, Identity, Mode, Policy, Receiver, Response};
use crate::sink::download::{Assembler, Sink};
use crate::sys;

/// An idle receiver wakes this seldom, so that it costs next to nothing.
const IDLE_WAKE: Duration = Duration::from_secs(2);
/// Tidying lists a directory, and nothing that it removes is urgent.
const TIDY_INTERVAL: Duration = Duration::from_secs(60);

const OPEN_TO_ANYONE: &str =
    "accepting files from anyone who can reach this group; --trust or --secret restricts that";

#[derive(PartialEq, Eq)]
pub(super) enum Work {
    Done,
    /// Some delivery waits for an older version's command.
    Postponed,
}

pub(super) struct Engine {
    receiver: Receiver,
    mode: Mode,
    inputs: mpsc::Receiver<Input>,
    downloads: Downloads,
    assembler: Option<Arc<Assembler>>,
    reports: ReportSocket,
    emitter: Emitter,
    publisher: StatusPublisher,
    next_tidy: Duration,
    /// Something has happened that could end the run. Deciding that is too slow for every packet.
    may_have_ended: bool,
}

impl Engine {
    /// The engine reads the channel, and its workers write to it.
    pub(super) fn new(
        config: &Config,
        sink: Box<dyn Sink>,
        channel: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
        caller: &ReceiveHooks,
        now: Now,
    ) -> io::Result<Self> {
        let mode = config.mode;
        let emitter = Emitter::new(caller.observer.clone(), mode);
        if mode == Mode::Continuous && config.is_open_to_anyone() {
            emitter.warn(OPEN_TO_ANYONE);
        }
        let sends_reports = !config.is_silent && mode != Mode::Capture;
        let assembler = sink.assembler();
        let policy = Policy {
            trust: config.trust.clone(),
            max_size: config.max_size,
            identity: sends_reports.then(|| identity(&config.target)),
            mode,
            choice: config.choice.clone(),
            takes_segments: assembler.is_some(),
        };
        let (to_engine, inputs) = channel;

        let decoders = Threads::decoders(&to_engine)?;
        let finishers = Threads::finishers(&to_engine)?;
        Ok(Self {
            receiver: Receiver::new(policy, now, u64::from_ne_bytes(random())),
            mode,
            inputs,
            downloads: Downloads::new(sink, Box::new(decoders), Box::new(finishers)),
            assembler,
            reports: ReportSocket::new(config.secret.clone()),
            emitter,
            publisher: StatusPublisher::new(caller.status.clone()),
            next_tidy: TIDY_INTERVAL,
            may_have_ended: false,
        })
    }

    /// Handles inputs until the run ends.
    pub(super) fn run(mut self, clock: Clock, timeout: Option<Duration>) -> Outcome {
        let mut rules = EndingRules::new(self.mode, timeout, self.assembler.clone());
        // Versions are dated by this, so a clock that is set back must not make new ones look old.
        let mut forward_clock = ForwardClock::default();
        let mut now = forward_clock.read(clock.now());
        let ending = loop {
            let wait = self.next_wake(now, &rules).saturating_sub(clock.now().elapsed);
            let input = self.inputs.recv_timeout(wait);
            let system_time = clock.now();
            now = forward_clock.read(system_time);
            match input {
                Ok(Input::Arrivals { datagrams, drops, _permit }) => {
                    self.receive_all(now, system_time.wall, datagrams, drops)
                }
                Ok(Input::Finished(task)) => self.finish_task(now, task),
                Ok(Input::Listening(places)) => self.publisher.set_listening(places),
                Ok(Input::Event(event)) => self.emitter.tell(event),
                Ok(Input::Stop) | Err(RecvTimeoutError::Disconnected) => break Outcome::Stopped,
                Err(RecvTimeoutError::Timeout) => {}
            }
            self.tick(now);
            if std::mem::take(&mut self.may_have_ended)
                && let Some(ending) = rules.decide(now, &self.receiver, &self.emitter)
            {
                break ending;
            }
        };
        self.shut_down(now);
        ending
    }

    fn next_wake(&self, now: Now, rules: &EndingRules) -> Duration {
        let wake = if self.publisher.has_traffic() || rules.has_timeout() {
            self.publisher.next_due()
        } else {
            now.elapsed + IDLE_WAKE
        };
        self.receiver.deadline().map_or(wake, |deadline| deadline.min(wake))
    }

    /// The kernel has stamped the datagrams by the clock that `system_time` is a reading of.
    fn receive_all(&mut self, now: Now, system_time: Wall, datagrams: Vec<Datagram>, drops: u32) {
        if drops > 0 {
            self.receiver.counters_mut().local_drops += u64::from(drops);
            self.emitter.warn_of_drops(now);
        }
        for datagram in datagrams {
            let waited = datagram.time.map_or(0, |time| system_time.0.saturating_sub(time.0));
            self.receiver.set_waiting_time(Duration::from_micros(waited));
            self.receive(now, datagram);
        }
    }

    pub(super) fn receive(&mut self, now: Now, datagram: Datagram) {
        let Datagram { from, length, content, .. } = datagram;
        self.downloads.count_arrival(length);
        match content {
            Content::Packet(packet) => self.receiver.handle_datagram(now, from, packet),
            Content::Ignored => {}
            Content::Unauthentic(error) => {
                self.receiver.counters_mut().unauthentic += 1;
                self.emitter.tell_of_seal(now, from.ip(), error);
            }
        }
        self.drive_receiver(now);
    }

    /// Does whatever is due by now, and gives work to the workers that are free.
    pub(super) fn tick(&mut self, now: Now) {
        if self.receiver.deadline().is_some_and(|deadline| deadline <= now.elapsed) {
            if let Some(assembler) = &self.assembler {
                self.receiver.set_stream_progress(assembler.progress());
            }
            self.receiver.handle_timeout(now);
            if let Some(assembler) = &self.assembler
                && let Some(stream) = self.receiver.stream(now)
            {
                assembler.follow(stream);
            }
            self.may_have_ended = true;
        }
        self.downloads.checkpoint_if_due(now.elapsed);
        if now.elapsed >= self.next_tidy {
            self.next_tidy = now.elapsed + TIDY_INTERVAL;
            self.downloads.tidy();
            if !self.downloads.has_open_download() {
                crate::fec::clear_caches();
            }
        }
        self.start_tasks(now);
        if now.elapsed >= self.publisher.next_due() {
            self.publisher.publish(now, &self.receiver);
            self.may_have_ended = true;
        }
    }

    /// Carries out what the state machine asks, and tells it how that went, until neither has more to say.
    fn drive_receiver(&mut self, now: Now) {
        loop {
            while let Some(action) = self.receiver.poll_action() {
                match action {
                    Action::Request(attempt, request) => self.downloads.serve(attempt, request),
                    Action::SendReport { to, report } => self.reports.send(to, &report),
                    Action::Event(event) => self.emitter.tell(event),
                }
            }
            let Some((attempt, response)) = self.downloads.poll_response() else { return };
            self.may_have_ended |= matches!(response, Response::Compared { is_present: true });
            self.receiver.handle_response(now, attempt, response);
        }
    }

    fn start_tasks(&mut self, now: Now) {
        self.drive_receiver(now);
        self.downloads.start_tasks();
        // Starting a task writes its symbols first, which can fail.
        self.drive_receiver(now);
    }

    fn finish_task(&mut self, now: Now, task: FinishedTask) {
        if let Some(receipt) = self.downloads.finish_task(task) {
            let counters = self.receiver.counters_mut();
            counters.delivered += receipt.delivered_files;
            counters.delivered_bytes += receipt.delivered_bytes;
            self.emitter.tell_of_delivery(now, receipt);
            self.may_have_ended = true;
        }
        self.drive_receiver(now);
    }

    /// Waits for the next task to finish, unless no worker has one. Other inputs are dropped.
    fn wait_for_task(&self) -> Option<FinishedTask> {
        while self.downloads.has_unfinished_tasks() {
            if let Input::Finished(task) = self.inputs.recv().ok()? {
                return Some(task);
            }
        }
        None
    }

    /// Returns once all the work that can be done now, and all that follows from it, is done.
    pub(super) fn finish_work(&mut self, now: Now) -> Work {
        self.downloads.retry_postponed();
        self.start_tasks(now);
        while let Some(task) = self.wait_for_task() {
            self.finish_task(now, task);
            self.start_tasks(now);
        }
        if self.downloads.has_postponed() { Work::Postponed } else { Work::Done }
    }

    pub(super) fn warn(&self, message: impl Into<String>) {
        self.emitter.warn(message);
    }

    pub(super) fn ending_after_capture(&self, now: Now) -> Outcome {
        ending::after_capture(now, &self.receiver, &self.emitter)
    }

    /// Lets the tasks that have started finish, and keeps the downloads for the next run.
    pub(super) fn shut_down(mut self, now: Now) {
        while let Some(task) = self.wait_for_task() {
            self.finish_task(now, task);
        }
        self.downloads.checkpoint();
        let resumable_bytes = self.receiver.close_downloads(now);
        self.drive_receiver(now);
        self.publisher.set_resumable_bytes(resumable_bytes);
        self.publisher.publish(now, &self.receiver);
        tracing::debug!("{:?}", self.receiver.counters());
    }
}

/// A receiver's identity is the same after a restart, and different for each directory or device of a host.
fn identity(target: &Target) -> Identity {
    let host = sys::process::host_name();
    let out = target.path().canonicalize().unwrap_or_default();
    let Tag(tag) = Tag::of(&[&host, out.as_os_str().as_encoded_bytes()]);
    Identity { number: u128::from_be_bytes(tag) as u64, host }
}
