//! The threads that drive a [`proto::Receiver`](crate::proto::receiver::Receiver).
//!
//! ```text
//! sockets ──datagrams──▶ engine ──symbols──▶ sink ──delivered files──▶ events and commands
//!                         │  ▲
//!                   tasks ▼  │
//!                        workers
//! ```
//!
//! Tasks [`listen`] on the sockets, or a capture is [`replay`]ed. The [`engine`] has a thread of its
//! own, and gives decoding, hashing and committing to workers. The [`hook_runner`] has two more
//! threads, which give the events and run the commands for each delivery.

mod auditor;
mod caller;
mod config;
mod datagram_filter;
mod engine;
mod hook_runner;
mod listen;
mod replay;
mod socket_control;

use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, mpsc};

pub(crate) use caller::{DeliveryObserver, ReceiveCaller};
pub(crate) use config::{CommandLine, Config, DirectoryTarget, Target};
use datagram_filter::DatagramFilter;
#[cfg(any(test, fuzzing))]
pub(crate) use engine::downloads::{Downloads, FinishedTask, Task, Workers};
use engine::{Engine, Input};
pub(crate) use hook_runner::wait_for_commands;
use hook_runner::{Coverage, HookThreads, OnComplete};
use socket_control::SocketControl;
use tokio::sync::watch;

use crate::base::error::{Error, ErrorKind};
use crate::base::lock;
use crate::base::text::Printable;
use crate::base::time::Clock;
use crate::event::{Caller, DigestCheck, Outcome, ReceiveEvent};
use crate::net::Group;
use crate::proto::receiver::Choice;
use crate::sink::download::{Assembler, Start, StreamEnd};
use crate::sink::pipe::{PipeOutput, PipeSink, is_fifo, start_writing};
use crate::sink::{
    BasisSearch, DeviceSink, DirectorySink, Disk, NoSink, Rules, Sink, Store, Written,
};
use crate::wire::report::Reason;

/// Receives until there is nothing more to do, and then waits for the last events and commands.
/// Once it is stopped it returns promptly, and leaves those for the next start.
pub(crate) async fn run(
    updates: watch::Receiver<Config>,
    caller: ReceiveCaller,
    deliveries: DeliveryObserver,
) -> Result<Outcome, Error> {
    let config = updates.borrow().clone();
    let groups = Group::resolve_all(&config.groups).await?;
    let run = Run { config, groups, updates, caller };
    match &run.config.target {
        Target::Directory(directory) => run.to_directory(directory, deliveries).await,
        // A service may have waited for the path, so only now can its kind be told.
        Target::Device(path) if is_fifo(path) && run.config.capture.is_none() => {
            run.to_pipe(&PipeOutput::Fifo(path.clone()), Start::Beginning).await
        }
        Target::Device(path) => run.to_device(path).await,
        Target::Pipe(output, start) => run.to_pipe(output, *start).await,
    }
}

/// What a receiver has, whatever its target.
struct Run {
    /// This is the config as it was at the start.
    config: Config,
    /// These are its groups, with their names looked up.
    groups: Vec<Group>,
    updates: watch::Receiver<Config>,
    caller: ReceiveCaller,
}

impl Run {
    async fn to_pipe(&self, output: &PipeOutput, start: Start) -> Result<Outcome, Error> {
        let Self { config, caller, .. } = self;
        let assembler = Arc::new(Assembler::new(start));
        let observer = caller.observer.clone();
        start_writing(output, assembler.clone(), move |message| {
            observer(&ReceiveEvent::warning(message))
        })?;
        let on_complete = OnComplete::new(config, None, caller);
        let outcome = self.receive(PipeSink::new(assembler.clone()), on_complete).await;
        lock(&caller.status).resumable_bytes = 0;
        let Some(StreamEnd::Complete { name, size, sha256 }) = assembler.end() else {
            return outcome;
        };
        caller.emit(ReceiveEvent::delivered(
            config.target.path().into(),
            name,
            size,
            sha256,
            DigestCheck::Sha256,
            assembler.signer(),
        ));
        let counters = &mut lock(&caller.status).counters;
        counters.delivered = 1;
        counters.delivered_bytes = size;
        self.outcome_with_only_file(outcome)
    }

    /// Once the one file is written, only its command can still keep the run from being complete.
    fn outcome_with_only_file(&self, outcome: Result<Outcome, Error>) -> Result<Outcome, Error> {
        if self.config.on_complete.is_some() { outcome } else { Ok(Outcome::Complete) }
    }

    async fn to_device(&self, path: &Path) -> Result<Outcome, Error> {
        let Self { config, caller, .. } = self;
        let written = Arc::default();
        let disk = match Disk::open(path) {
            Ok(disk) => Arc::new(disk),
            Err(error) => {
                self.decline(Reason::BadDevice { needed: 0, capacity: 0 }).await;
                return Err(Error::new(ErrorKind::File, error));
            }
        };
        let warn = |message| caller.emit(ReceiveEvent::warning(message));
        let shown = Printable::path(path);
        if config.choice == Choice::OnlyFile && config.is_open_to_anyone() {
            warn(format!(
                "whatever file any sender sends will be written over {shown}; \
             pick one with --name, or restrict the senders with --trust or --secret"
            ));
        }
        disk.read_back_warning().into_iter().for_each(warn);
        let on_complete = OnComplete::new(config, None, caller);
        let outcome = self
            .receive(
                DeviceSink::new(disk, Arc::clone(&written), BasisSearch::new(config.basis.clone())),
                on_complete,
            )
            .await;
        // Nothing on a device records how far its download had come.
        lock(&caller.status).resumable_bytes = 0;
        let written = lock(&written).clone();
        match written {
            Written::Nothing => outcome,
            Written::Partly => {
                caller.emit(ReceiveEvent::incomplete(format!(
                "{shown} holds an incomplete image in place of what it held; receive it again before you use the device"
            )));
                outcome
            }
            Written::Image { name, size, sha256, check, signer, warnings } => {
                warnings.into_iter().for_each(warn);
                caller.emit(ReceiveEvent::delivered(
                    path.into(),
                    name,
                    size,
                    sha256,
                    check,
                    signer,
                ));
                self.outcome_with_only_file(outcome)
            }
        }
    }

    async fn to_directory(
        &self,
        directory: &DirectoryTarget,
        deliveries: DeliveryObserver,
    ) -> Result<Outcome, Error> {
        let Self { config, caller, .. } = self;
        let rules = Rules {
            max_size: config.max_size,
            world_readable: directory.world_readable,
            remember: config.capture.is_none() || config.trust.is_some(),
            runs_commands: directory.command.is_some(),
            reads_back: directory.reads_back,
            excludes: directory.excludes.clone(),
            powers: directory.powers,
        };
        let out = directory.path.clone();
        let opening = tokio::task::spawn_blocking(move || Store::open(&out, rules));
        let store = opening
            .await
            .expect("opening the store does not panic")
            .map_err(|error| Error::new(ErrorKind::File, error))?;
        if let Some(message) = store.read_back_warning() {
            caller.emit(ReceiveEvent::warning(message));
        }
        let hook_threads = HookThreads::start(&store.pending(), directory, deliveries, caller)
            .map_err(Error::thread)?;

        let on_complete =
            OnComplete::new(config, Some((store.completion.clone(), store.pending())), caller);
        let work = async {
            let sink = DirectorySink::new(
                store,
                directory.max_partial,
                BasisSearch::new(config.basis.clone()),
            );
            let outcome = self.receive(sink, on_complete).await?;
            if outcome == Outcome::Stopped {
                return Ok(outcome);
            }
            Ok(match caller.stop.run_until_cancelled(hook_threads.finish()).await {
                None => Outcome::Stopped,
                Some(Coverage::Partial) if outcome == Outcome::Complete => Outcome::Failed,
                Some(_) => outcome,
            })
        };
        let outcome = tokio::select! {
            outcome = work => outcome,
            never = hook_threads.warn_of_delays() => match never {},
        };
        hook_threads.leave().await;
        outcome
    }

    /// Tells the senders that are there why this receiver cannot start.
    async fn decline(&self, reason: Reason) {
        let Self { config, caller, .. } = self;
        if config.is_silent || config.capture.is_some() {
            return;
        }
        let muted = Caller {
            observer: Arc::new(|_| {}),
            status: Arc::default(),
            stop: caller.stop.clone(),
        };
        let work = move |engine: Engine, clock| {
            engine.decline(clock, reason);
            Outcome::Failed
        };
        // The user is about to hear of a worse error than any that this may meet.
        let _ = self.run_engine(NoSink, None, &muted, work).await;
    }

    /// Runs the engine to its end, which releases the sink.
    async fn receive(
        &self,
        sink: impl Sink + Send + 'static,
        on_complete: Option<Arc<OnComplete>>,
    ) -> Result<Outcome, Error> {
        let timeout = self.config.timeout;
        self.run_engine(sink, on_complete, &self.caller, move |engine, clock| {
            engine.run(clock, timeout)
        })
        .await
    }

    /// Has an engine read the capture, or else do `work` while the sockets are listened on.
    async fn run_engine(
        &self,
        sink: impl Sink + Send + 'static,
        on_complete: Option<Arc<OnComplete>>,
        caller: &ReceiveCaller,
        work: impl FnOnce(Engine, Clock) -> Outcome + Send + 'static,
    ) -> Result<Outcome, Error> {
        let config = &self.config;
        let (inputs, queue) = mpsc::channel();
        // Sockets are opened only once the engine has started, and never when it reads a capture.
        let (ask_for_packets, wants_packets) = tokio::sync::oneshot::channel();
        let stopper = StopOnDrop(inputs.clone());
        let filter = DatagramFilter::new(self.updates.clone());
        let sockets = Arc::new(SocketControl::default());
        let mut engine = tokio::task::spawn_blocking({
            let (groups, sockets) = (self.groups.clone(), sockets.clone());
            let (config, caller, filter, results) =
                (config.clone(), caller.clone(), filter.clone(), inputs.clone());
            move || {
                let clock = Clock::start();
                let engine = Engine::new(
                    &config,
                    Box::new(sink),
                    on_complete,
                    (results, queue),
                    sockets,
                    &caller,
                    clock.now(),
                )
                .map_err(Error::thread)?;
                if let Some(path) = &config.capture {
                    return replay::run(engine, filter, path, &groups, &caller.stop);
                }
                let _ = ask_for_packets.send(());
                Ok(work(engine, clock))
            }
        });
        let mut listening = Ok(());
        if wants_packets.await.is_ok() {
            // The sockets stay open after a stop, since the engine waits for its last report to be acknowledged.
            let pass_on_stop = async move {
                caller
                    .stop
                    .run_until_cancelled(pass_on_updates(self.updates.clone(), &stopper.0))
                    .await;
                drop(stopper);
                std::future::pending::<Infallible>().await
            };
            tokio::select! {
                outcome = &mut engine => return outcome.expect("the engine does not panic"),
                error = listen::run(config, &self.groups, filter, &sockets, inputs) => listening = Err(error),
                never = pass_on_stop => match never {},
            }
        }
        let outcome = engine.await.expect("the engine does not panic");
        listening.and(outcome)
    }
}

async fn pass_on_updates(
    mut updates: watch::Receiver<Config>,
    inputs: &mpsc::Sender<Input>,
) -> Infallible {
    while updates.changed().await.is_ok() {
        // An engine that has ended needs no config.
        let _ = inputs.send(Input::Reconfigure(Box::new(updates.borrow_and_update().clone())));
    }
    std::future::pending().await
}

/// Stops the engine when it is dropped, as it is with its run. A runtime that shuts down drops its tasks and then waits
/// for the engine's thread, which would otherwise go on for ever.
struct StopOnDrop(mpsc::Sender<Input>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        let _ = self.0.send(Input::Stop);
    }
}
