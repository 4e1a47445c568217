//! The receiver: a [`core`] without I/O, the [`engine`] thread that drives it against the disk,
//! the tasks that [`listen`] for it, and the threads that [follow up](follow_up) each delivery.

pub(crate) mod core;
mod datagram_filter;
mod ending;
pub(crate) mod engine;
mod error;
mod event;
mod exec;
mod follow_up;
mod listen;
mod options;
mod replay;
mod setup;
mod status;

use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use crate::auth::{Secret, Trust};
use crate::base::text::Printable;
use crate::base::time::Clock;
use crate::base::{Role, lock};
use crate::store::download::Sink;
use crate::store::pipe::{self, Assembler, PipeOutput, PipeSink, Start, StreamEnd};
use crate::store::{Check, DeviceSink, DirectorySink, Disk, Rules, Store, Written};
use datagram_filter::DatagramFilter;
pub(crate) use ending::Ending;
use engine::{Engine, Input};
pub(crate) use error::Error;
pub(crate) use event::{DeliveryObserver, Event, Observer};
use exec::Hook;
pub(crate) use exec::{CommandLine, wait_for_commands};
use follow_up::{Coverage, FollowUps};
use options::InvalidOptions;
pub(crate) use options::Options;
use setup::Setup;
pub(crate) use status::{Counters, LastHeard, Status};

/// Options that have been checked, with the keys that they name.
#[derive(Clone)]
pub(crate) struct Receiver {
    pub(crate) options: Options,
    trust: Option<Trust>,
    secret: Option<Secret>,
    exec: Option<CommandLine>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(crate) simulated_loss: f64,
    /// If there is one, it hears of a directory's deliveries in place of the observer.
    pub(crate) delivery_observer: Option<DeliveryObserver>,
}

impl Receiver {
    pub(crate) fn new(options: Options, role: Role) -> Result<Self, Error> {
        options.validate()?;
        options.choice()?;
        let is_pipe = options.to.as_deref().is_some_and(PipeOutput::is_meant_by);
        if options.from_now && !is_pipe {
            return Err(InvalidOptions::FromNowWithoutPipe.into());
        }
        if options.pcap.is_some() && is_pipe {
            return Err(InvalidOptions::CaptureIntoPipe.into());
        }
        // A service must be able to revoke its last key.
        let trust = Trust::load(&options.trust, role == Role::Service)?;
        let secret = crate::auth::load_private("--secret", options.secret.as_deref())?;
        let exec = options.exec.as_deref().map(CommandLine::parse).transpose();
        let exec = exec.map_err(|error| Error::Usage(error.to_string()))?;
        Ok(Self { options, trust, secret, exec, simulated_loss: 0.0, delivery_observer: None })
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.options == other.options && self.trust == other.trust && self.secret == other.secret
    }

    /// Receives until there is nothing more to do, and then waits for the last events and commands.
    /// Once `stop` is cancelled it returns promptly, and leaves those for the next start.
    pub(crate) async fn run(
        self,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        match self.options.to.clone() {
            Some(pipe) if PipeOutput::is_meant_by(&pipe) => {
                self.run_into_pipe(&pipe, observer, status, stop).await
            }
            Some(device) => self.run_into_device(&device, observer, status, stop).await,
            None => self.run_into_directory(observer, status, stop).await,
        }
    }

    async fn run_into_pipe(
        self,
        path: &Path,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        let start = if self.options.from_now { Start::Now } else { Start::Beginning };
        let assembler = Arc::new(Assembler::new(start));
        let writer_observer = observer.clone();
        let warn = move |message| writer_observer(&Event::Warning { message });
        pipe::start_writing(PipeOutput::take(path)?, assembler.clone(), warn)?;
        let sink = PipeSink::new(assembler.clone());
        let ending = self
            .receive(sink, Some(assembler.clone()), observer.clone(), status.clone(), &stop)
            .await;
        lock(&status).resumable_bytes = 0;
        let Some(StreamEnd::Complete { name, size, sha256 }) = assembler.end() else {
            return ending;
        };
        observer(&Event::Delivered {
            location: name.location(),
            name,
            size,
            sha256,
            check: Check::Sha256,
        });
        let counters = &mut lock(&status).counters;
        counters.delivered = 1;
        counters.delivered_bytes = size;
        Ok(Ending::Complete)
    }

    async fn run_into_device(
        self,
        path: &Path,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        let written = Arc::default();
        let disk = Arc::new(Disk::open(path)?);
        let warn = |message| observer(&Event::Warning { message });
        if self.takes_anything() {
            warn(format!(
                "whatever file any sender offers will be written over {}; \
                 pick one with --name, or restrict the senders with --trust or --secret",
                Printable::path(path)
            ));
        }
        disk.read_back_warning().into_iter().for_each(warn);
        let sink = DeviceSink::new(disk.clone(), Arc::clone(&written));
        let ending = self.receive(sink, None, observer.clone(), status.clone(), &stop).await;
        // Nothing on a device records how far its download had come.
        lock(&status).resumable_bytes = 0;
        let written = lock(&written).clone();
        match written {
            Written::Nothing => ending,
            Written::Partly => {
                let detail = format!(
                    "{} holds an incomplete image in place of what it held; receive it again \
                     before you use the device",
                    Printable::path(path)
                );
                observer(&Event::Incomplete { detail });
                ending
            }
            Written::Image { name, size, sha256, check } => {
                disk.adopt_partitions().into_iter().for_each(warn);
                observer(&Event::Delivered {
                    location: name.location(),
                    name,
                    size,
                    sha256,
                    check,
                });
                Ok(Ending::Complete)
            }
        }
    }

    /// Whether nothing narrows down whose file, or which, is taken from the network.
    fn takes_anything(&self) -> bool {
        let Options { name, pcap, .. } = &self.options;
        name.is_none() && pcap.is_none() && self.trust.is_none() && self.secret.is_none()
    }

    async fn run_into_directory(
        self,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        let out = self.options.out.clone();
        let rules = Rules {
            max_size: self.options.max_size.0,
            world_readable: self.options.world_readable,
            remember: self.options.pcap.is_none() || self.trust.is_some(),
            runs_commands: self.exec.is_some(),
            reads_back: self.options.read_back,
        };
        let hook = self.exec.clone().map(|command| Hook::new(command, &out)).transpose()?;
        let opening = tokio::task::spawn_blocking(move || Store::open(&out, rules));
        let store = opening.await.expect("opening the store does not panic")?;
        if let Some(message) = store.read_back_warning() {
            observer(&Event::Warning { message });
        }
        let deliveries = self.delivery_observer.clone();
        let follow_ups = FollowUps::start(&store.pending(), hook, deliveries, &observer, &stop)?;

        let sink = DirectorySink::new(store, self.options.max_partial.map(|size| size.0));
        let work = async {
            let ending = self.receive(sink, None, observer, status, &stop).await?;
            if ending == Ending::Stopped {
                return Ok(ending);
            }
            Ok(match stop.run_until_cancelled(follow_ups.finish()).await {
                None => Ending::Stopped,
                Some(Coverage::Partial) if ending == Ending::Complete => Ending::Failed,
                Some(_) => ending,
            })
        };
        let ending = tokio::select! {
            ending = work => ending,
            never = follow_ups.warn_of_delays() => match never {},
        };
        follow_ups.leave().await;
        ending
    }

    /// Runs the engine to its end, which releases the sink.
    async fn receive(
        self,
        sink: impl Sink + Send + 'static,
        assembler: Option<Arc<Assembler>>,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: &CancellationToken,
    ) -> Result<Ending, Error> {
        let options = self.options.clone();
        let (inputs, queue) = mpsc::channel();
        // Sockets are opened only once the engine has started, and never when it reads a capture.
        let (ask_for_packets, wants_packets) = tokio::sync::oneshot::channel();
        let results = inputs.clone();
        let _stopper = StopOnDrop(inputs.clone());
        let halt = stop.clone();
        let clock = Clock::start();
        let filter = DatagramFilter::new(options.source, self.secret.clone(), self.simulated_loss);
        let capture_filter = filter.clone();
        let setup = Setup {
            choice: self.options.choice()?,
            assembler,
            options: self.options,
            trust: self.trust,
            secret: self.secret,
        };
        let mut engine = tokio::task::spawn_blocking(move || {
            let engine = Engine::new(
                &setup,
                Box::new(sink),
                (results, queue),
                observer,
                status,
                clock.now(),
            )?;
            match &setup.options.pcap {
                Some(path) => replay::run(engine, capture_filter, path, &setup.options, &halt),
                None => {
                    let _ = ask_for_packets.send(());
                    Ok(engine.run(clock, &setup.options))
                }
            }
        });
        let mut listening = Ok(());
        if wants_packets.await.is_ok() {
            tokio::select! {
                ending = &mut engine => return ending.expect("the engine does not panic"),
                error = listen::run(&options, filter, inputs.clone()) => listening = Err(error),
                () = stop.cancelled() => {}
            }
            // This fails only if the engine has ended by itself meanwhile.
            let _ = inputs.send(Input::Stop);
        }
        let ending = engine.await.expect("the engine does not panic");
        listening.and(ending)
    }
}

/// Stops the engine if its run is dropped. A runtime that shuts down drops its tasks and then waits
/// for the engine's thread, which would otherwise go on for ever.
struct StopOnDrop(mpsc::Sender<Input>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        let _ = self.0.send(Input::Stop);
    }
}
