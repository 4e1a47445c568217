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

use super::auditor::Auditor;
use super::caller::ReceiveCaller;
use super::config::{Config, Target};
use super::datagram_filter::{Content, Datagram};
use super::hook_runner::OnComplete;
use super::socket_control::SocketControl;
use crate::auth::PublicKey;
use crate::base::digest::Tag;
use crate::base::random;
use crate::base::time::{Clock, ForwardClock, Now, Wall};
use crate::event::Outcome;
use crate::net::dial::Uplink;
use crate::proto::receiver::{Action, Dialled, Identity, Mode, Policy, Receiver, Response};
use crate::sink::Sink;
use crate::sink::download::Assembler;
use crate::sink::pipe::PipeOutput;
use crate::sys;
use crate::wire::report::{MIN_REPORT_INTERVAL, Reason, RunId};

/// An idle receiver wakes this seldom, so that it costs next to nothing.
const IDLE_WAKE: Duration = Duration::from_secs(2);
/// Tidying lists a directory, and nothing that it removes is urgent.
const TIDY_INTERVAL: Duration = Duration::from_secs(60);

const OPEN_TO_ANYONE: &str =
    "accepting files from anyone who can reach this group; --trust or --secret restricts that";

const COMMAND_FOR_ANYONE: &str = "anyone who can reach this group can make --on-complete run on their files; --trust or --secret restricts that";
/// A receiver that exits without some delivery waits this long for its sender to acknowledge that.
const LEAVING_TIME: Duration = Duration::from_millis(600);
/// One that cannot start listens this long for a sender to tell. A sender asks twice a second.
const LISTENING_TIME: Duration = Duration::from_millis(700);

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
    auditor: Option<Auditor>,
    reports: ReportSocket,
    sockets: Arc<SocketControl>,
    emitter: Emitter,
    publisher: StatusPublisher,
    next_tidy: Duration,
    /// Something has happened that could end the run. Deciding that is too slow for every packet.
    may_have_ended: bool,
    on_complete: Option<Arc<OnComplete>>,
    to_engine: mpsc::Sender<Input>,
}

impl Engine {
    /// The engine reads the channel, and its workers write to it.
    pub(super) fn new(
        config: &Config,
        sink: Box<dyn Sink>,
        on_complete: Option<Arc<OnComplete>>,
        channel: (mpsc::Sender<Input>, mpsc::Receiver<Input>),
        sockets: Arc<SocketControl>,
        caller: &ReceiveCaller,
        now: Now,
    ) -> io::Result<Self> {
        let mode = config.mode;
        let emitter = Emitter::new(caller.observer.clone(), mode);
        if mode == Mode::Continuous && config.is_open_to_anyone() && !config.groups.is_empty() {
            emitter.warn(OPEN_TO_ANYONE);
        }
        if on_complete.is_some() && config.is_open_to_anyone() && !config.groups.is_empty() {
            emitter.warn(COMMAND_FOR_ANYONE);
        }
        let sends_reports = !config.is_silent && mode != Mode::Capture;
        let assembler = sink.assembler();
        let auditor =
            sink.audit().map(|audit| Auditor::start(audit, caller.observer.clone())).transpose()?;
        let policy = Policy {
            trust: config.trust.clone(),
            max_size: config.max_size,
            identity: sends_reports.then(|| identity(config)),
            dialled: config.connect.as_ref().map(|sender| Dialled {
                name: sender.to_string(),
                has_group: !config.groups.is_empty(),
            }),
            mode,
            choice: config.choice.clone(),
            takes_segments: assembler.is_some(),
            has_command: on_complete.is_some(),
            has_powers: matches!(&config.target, Target::Directory(directory) if directory.powers.are_any()),
        };
        let (to_engine, inputs) = channel;

        let decoders = Threads::decoders(&to_engine)?;
        let finishers = Threads::finishers(&to_engine)?;
        let mut engine = Self {
            receiver: Receiver::new(policy, now, u64::from_ne_bytes(random())),
            mode,
            inputs,
            downloads: Downloads::new(sink, Box::new(decoders), Box::new(finishers)),
            assembler,
            auditor,
            reports: ReportSocket::default(),
            sockets,
            emitter,
            publisher: StatusPublisher::new(caller.status.clone()),
            next_tidy: TIDY_INTERVAL,
            may_have_ended: false,
            on_complete,
            to_engine,
        };
        engine.reconfigure(now, config);
        Ok(engine)
    }

    fn reconfigure(&mut self, now: Now, config: &Config) {
        self.reports.must_seal = !config.secrets.is_empty();
        self.downloads.reconfigure(config.trust.clone(), config.restores);
        self.receiver.reconfigure(now, config.trust.clone(), config.restores);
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
                Ok(Input::Dialled(uplink)) => self.set_uplink(now, uplink),
                Ok(Input::Event(event)) => self.emitter.tell(event),
                Ok(Input::CommandEnded(result)) => self.receiver.handle_command_end(now, result),
                Ok(Input::Reconfigure(config)) => self.reconfigure(now, &config),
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
        self.finish_started_tasks(now);
        let reason = rules.reason_for(ending, self.receiver.summary(now).choice());
        self.leave(clock, reason, Duration::ZERO);
        self.shut_down(clock.now());
        ending
    }

    /// Tells the senders that are heard just now why this receiver takes nothing.
    pub(super) fn decline(mut self, clock: Clock, reason: Reason) {
        self.leave(clock, reason, LISTENING_TIME);
    }

    /// Reports that this receiver exits, until that is acknowledged and for at least `listening_time`.
    fn leave(&mut self, clock: Clock, reason: Reason, listening_time: Duration) {
        let start = clock.now().elapsed;
        loop {
            let now = clock.now();
            self.receiver.leave(now, reason);
            self.drive_receiver(now);
            let patience = if self.receiver.summary(now).owes_reports() {
                LEAVING_TIME
            } else {
                Duration::ZERO
            };
            if now.elapsed >= start + listening_time + patience {
                return;
            }
            let next_look = now.elapsed + MIN_REPORT_INTERVAL;
            while let Some(wait) = next_look.checked_sub(clock.now().elapsed)
                && let Ok(input) = self.inputs.recv_timeout(wait)
            {
                match input {
                    Input::Arrivals { datagrams, _permit, .. } => {
                        self.receive_all(clock.now(), clock.now().wall, datagrams, 0)
                    }
                    Input::Dialled(uplink) => self.set_uplink(clock.now(), uplink),
                    _ => {}
                }
            }
        }
    }

    fn set_uplink(&mut self, now: Now, uplink: Uplink) {
        self.receiver.handle_dial_socket(now, uplink.address);
        self.reports.uplink = Some(uplink);
    }

    fn start_command(&mut self, now: Now, signer: Option<PublicKey>) {
        let Some(command) = self.on_complete.clone() else { return };
        if command.needs_the_device() {
            self.downloads.release_sink();
        }
        let engine = self.to_engine.clone();
        // An engine that has ended needs no answer.
        let run = move || drop(engine.send(Input::CommandEnded(command.run(signer))));
        if let Err(error) = crate::base::spawn("on-complete", run) {
            self.emitter.warn(format!("cannot start a thread for --on-complete: {error}"));
            self.receiver.handle_command_end(now, Err(Reason::CommandNotStarted));
        }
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
            Content::Packet(packet, secret) => {
                self.reports.note_secret(from, secret);
                self.receiver.handle_datagram(now, from, packet);
            }
            Content::Answer(answer) => self.receiver.handle_answer(now, answer),
            Content::Ignored => {}
            Content::Unauthentic(error) => {
                self.receiver.handle_unauthentic(now, from);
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
            self.publisher.publish(
                now,
                &self.receiver,
                self.auditor.as_ref().map_or(0, Auditor::missed),
            );
            self.may_have_ended = true;
        }
    }

    /// Carries out what the state machine asks, and tells it how that went, until neither has more to say.
    fn drive_receiver(&mut self, now: Now) {
        loop {
            while let Some(action) = self.receiver.poll_action() {
                match action {
                    Action::Request(attempt, request) => self.downloads.serve(attempt, request),
                    Action::SendReport { to, report } => self.reports.send(to, report),
                    Action::SendHello(hello) => {
                        self.reports.uplink.iter().for_each(|uplink| uplink.send(&hello))
                    }
                    Action::Redial => self.sockets.redial(),
                    Action::JoinGroups(joins) => self.sockets.join_groups(joins),
                    Action::RunCommand { signer } => self.start_command(now, signer),
                    Action::Audit(news) => {
                        if let Some(auditor) = &self.auditor {
                            auditor.add(news);
                        }
                    }
                    Action::Event(event) => self.emitter.tell(event),
                }
            }
            let Some((attempt, response)) = self.downloads.poll_response() else { return };
            self.may_have_ended |= matches!(response, Response::Compared(Some(_)));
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
        if let Some(delivery) = self.downloads.finish_task(task) {
            let counters = self.receiver.counters_mut();
            counters.delivered += delivery.delivered_files;
            counters.delivered_bytes += delivery.delivered_bytes;
            self.emitter.tell_of_delivery(now, delivery);
            self.may_have_ended = true;
        }
        self.drive_receiver(now);
    }

    /// Waits for the next task to finish, unless no worker has one. Packets are dropped meanwhile.
    fn wait_for_task(&mut self, now: Now) -> Option<FinishedTask> {
        while self.downloads.has_unfinished_tasks() {
            match self.inputs.recv().ok()? {
                Input::Finished(task) => return Some(task),
                Input::CommandEnded(result) => self.receiver.handle_command_end(now, result),
                _ => {}
            }
        }
        None
    }

    fn finish_started_tasks(&mut self, now: Now) {
        while let Some(task) = self.wait_for_task(now) {
            self.finish_task(now, task);
        }
    }

    /// Returns once all the work that can be done now, and all that follows from it, is done.
    pub(super) fn finish_work(&mut self, now: Now) -> Work {
        self.downloads.retry_postponed();
        self.start_tasks(now);
        while let Some(task) = self.wait_for_task(now) {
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
        self.finish_started_tasks(now);
        self.downloads.checkpoint();
        let resumable_bytes = self.receiver.close_downloads(now);
        self.drive_receiver(now);
        self.publisher.set_resumable_bytes(resumable_bytes);
        self.publisher.publish(
            now,
            &self.receiver,
            self.auditor.as_ref().map_or(0, Auditor::missed),
        );
        tracing::debug!("{:?}", self.receiver.counters());
    }
}

/// A receiver's number is the same after a restart, and different for each directory or device of a host.
/// A pipe has nothing to be known by.
fn identity(config: &Config) -> Identity {
    let host = config.host_name.clone().map_or_else(sys::process::host_name, String::into_bytes);
    let run = RunId(u64::from_ne_bytes(random()));
    if matches!(config.target, Target::Pipe(PipeOutput::Writer(_), _)) {
        return Identity { number: run.0, run, host };
    }
    let out = config.target.path().canonicalize().unwrap_or_default();
    let Tag(tag) = Tag::of(&[&host, out.as_os_str().as_encoded_bytes()]);
    Identity { number: u128::from_be_bytes(tag) as u64, run, host }
}
