//! The thread that runs the core and carries out its actions.
//!
//! It writes symbols itself, a span at a time. All that is slow goes to other [`threads`].

mod announcer;
pub(crate) mod downloads;
mod ending;
mod input;
mod report_socket;
mod status_publisher;
mod threads;

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::core::{Action, Identity, Mode, Outcome, Policy, ReceiverCore};
use super::datagram_filter::{Content, Datagram};
use super::ending::Ending;
use super::event::Observer;
use super::options::Options;
use super::setup::Setup;
use super::status::Status;
use crate::base::digest::Tag;
use crate::base::random;
use crate::base::time::{Clock, ForwardClock, Now, Wall};
use crate::store::download::Sink;
use crate::store::pipe::Assembler;
use announcer::Announcer;
use downloads::{Downloads, FinishedTask};
use ending::EndingRules;
pub(super) use input::Input;
use report_socket::ReportSocket;
use status_publisher::StatusPublisher;
use threads::Threads;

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
    core: ReceiverCore,
    mode: Mode,
    inputs: mpsc::Receiver<Input>,
    downloads: Downloads,
    assembler: Option<Arc<Assembler>>,
    reports: ReportSocket,
    announcer: Announcer,
    publisher: StatusPublisher,
    next_tidy: Duration,
    /// Something has happened that could end the run. Deciding that is too slow for every packet.
    may_have_ended: bool,
}

impl Engine {
    /// The engine reads the channel, and its workers write to it.
    pub(super) fn new(
        setup: &Setup,
        sink: Box<dyn Sink>,
        channel: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
        observer: Observer,
        status: Arc<Mutex<Status>>,
        now: Now,
    ) -> io::Result<Self> {
        let options = &setup.options;
        let mode = mode(options);
        let announcer = Announcer::new(observer, mode);
        if mode == Mode::Standing && setup.trust.is_none() && setup.secret.is_none() {
            announcer.warn(OPEN_TO_ANYONE);
        }
        let sends_reports = !options.silent && mode != Mode::Capture;
        let policy = Policy {
            trust: setup.trust.clone(),
            max_size: options.max_size.0,
            identity: sends_reports.then(|| identity(options)),
            mode,
            choice: setup.choice.clone(),
            takes_segments: setup.assembler.is_some(),
        };
        let (to_engine, inputs) = channel;

        let decoders = Threads::decoders(&to_engine)?;
        let finishers = Threads::finishers(&to_engine)?;
        Ok(Self {
            core: ReceiverCore::new(policy, now, u64::from_ne_bytes(random())),
            mode,
            inputs,
            downloads: Downloads::new(sink, Box::new(decoders), Box::new(finishers)),
            assembler: setup.assembler.clone(),
            reports: ReportSocket::new(setup.secret.clone()),
            announcer,
            publisher: StatusPublisher::new(status),
            next_tidy: TIDY_INTERVAL,
            may_have_ended: false,
        })
    }

    /// Handles inputs until the run ends.
    pub(super) fn run(mut self, clock: Clock, options: &Options) -> Ending {
        let mut rules = EndingRules::new(
            self.mode,
            options.timeout.map(|timeout| timeout.0),
            self.assembler.clone(),
        );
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
                Ok(Input::Event(event)) => self.announcer.tell(event),
                Ok(Input::Stop) | Err(RecvTimeoutError::Disconnected) => break Ending::Stopped,
                Err(RecvTimeoutError::Timeout) => {}
            }
            self.tick(now);
            if std::mem::take(&mut self.may_have_ended)
                && let Some(ending) = rules.decide(now, &self.core, &self.announcer)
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
        self.core.deadline().map_or(wake, |deadline| deadline.min(wake))
    }

    /// The kernel has stamped the datagrams by the clock that `system_time` is a reading of.
    fn receive_all(&mut self, now: Now, system_time: Wall, datagrams: Vec<Datagram>, drops: u32) {
        if drops > 0 {
            self.core.counters_mut().local_drops += u64::from(drops);
            self.announcer.warn_of_drops(now);
        }
        for datagram in datagrams {
            let waited = datagram.time.map_or(0, |time| system_time.0.saturating_sub(time.0));
            self.core.set_waiting_time(Duration::from_micros(waited));
            self.receive(now, datagram);
        }
    }

    pub(super) fn receive(&mut self, now: Now, datagram: Datagram) {
        let Datagram { from, length, content, .. } = datagram;
        self.downloads.count_arrival(length);
        match content {
            Content::Packet(packet) => self.core.handle_datagram(now, from, packet),
            Content::Ignored => {}
            Content::Unauthentic(error) => {
                self.core.counters_mut().unauthentic += 1;
                self.announcer.tell_of_seal(now, from.ip(), error);
            }
        }
        self.drive_core(now);
    }

    /// Does whatever is due by now, and gives work to the workers that are free.
    pub(super) fn tick(&mut self, now: Now) {
        if self.core.deadline().is_some_and(|deadline| deadline <= now.elapsed) {
            if let Some(assembler) = &self.assembler {
                self.core.set_stream_progress(assembler.progress());
            }
            self.core.handle_timeout(now);
            if let Some(assembler) = &self.assembler
                && let Some(stream) = self.core.stream(now)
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
            self.publisher.publish(now, &self.core);
            self.may_have_ended = true;
        }
    }

    /// Carries out what the core asks, and tells it how that went, until neither has more to say.
    fn drive_core(&mut self, now: Now) {
        loop {
            while let Some(action) = self.core.poll_action() {
                match action {
                    Action::Request(attempt, request) => self.downloads.serve(attempt, request),
                    Action::SendReport { to, report } => self.reports.send(to, &report),
                    Action::Event(event) => self.announcer.tell(event),
                }
            }
            let Some((attempt, outcome)) = self.downloads.poll_outcome() else { return };
            self.may_have_ended |= matches!(outcome, Outcome::Compared { is_present: true });
            self.core.handle_outcome(now, attempt, outcome);
        }
    }

    fn start_tasks(&mut self, now: Now) {
        self.drive_core(now);
        self.downloads.start_tasks();
        // Starting a task writes its symbols first, which can fail.
        self.drive_core(now);
    }

    fn finish_task(&mut self, now: Now, task: FinishedTask) {
        if let Some(receipt) = self.downloads.finish_task(task) {
            let counters = self.core.counters_mut();
            counters.delivered += receipt.delivered_files;
            counters.delivered_bytes += receipt.delivered_bytes;
            self.announcer.tell_of_delivery(now, receipt);
            self.may_have_ended = true;
        }
        self.drive_core(now);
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
        self.announcer.warn(message);
    }

    pub(super) fn ending_after_capture(&self, now: Now) -> Ending {
        ending::after_capture(now, &self.core, &self.announcer)
    }

    /// Lets the tasks that have started finish, and keeps the downloads for the next run.
    pub(super) fn shut_down(mut self, now: Now) {
        while let Some(task) = self.wait_for_task() {
            self.finish_task(now, task);
        }
        self.downloads.checkpoint();
        let resumable_bytes = self.core.close_downloads(now);
        self.drive_core(now);
        self.publisher.set_resumable_bytes(resumable_bytes);
        self.publisher.publish(now, &self.core);
        tracing::debug!("{:?}", self.core.counters());
    }
}

fn mode(options: &Options) -> Mode {
    if options.pcap.is_some() {
        Mode::Capture
    } else if options.ends_by_itself() {
        Mode::Once
    } else {
        Mode::Standing
    }
}

/// A receiver's identity is the same after a restart, and different for each directory or device of a host.
fn identity(options: &Options) -> Identity {
    let host = nix::unistd::gethostname().unwrap_or_default().into_encoded_bytes();
    let out = options.to.as_ref().unwrap_or(&options.out).canonicalize().unwrap_or_default();
    let Tag(tag) = Tag::of(&[&host, out.as_os_str().as_encoded_bytes()]);
    Identity { number: u128::from_be_bytes(tag) as u64, host }
}
