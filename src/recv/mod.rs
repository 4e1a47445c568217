//! The receiver: a [`core`] without I/O, the [`engine`] thread that drives it against the disk,
//! and the tasks that [`listen`] for it.

pub(crate) mod core;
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

use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use crate::auth::{Secret, Trust};
use crate::base::time::Clock;
use crate::store::{Rules, Store};
pub(crate) use ending::Ending;
use engine::{Engine, Input};
pub(crate) use error::Error;
pub(crate) use event::{Event, Observer};
pub(crate) use exec::wait_for_commands;
use exec::{CommandLine, Hook};
use follow_up::{Coverage, FollowUps};
pub(crate) use options::Options;
use setup::Setup;
pub(crate) use status::{Counters, Status};

/// Options that have been checked, with the keys that they name.
#[derive(Clone)]
pub(crate) struct Receiver {
    pub(crate) options: Options,
    trust: Option<Trust>,
    secret: Option<Secret>,
    exec: Option<CommandLine>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(crate) simulated_loss: f64,
}

impl Receiver {
    pub(crate) fn new(options: Options) -> Result<Self, Error> {
        options.validate()?;
        let trust = Trust::load(&options.trust)?;
        let secret = crate::auth::load("--secret", options.secret.as_deref())?;
        let exec = options.exec.as_deref().map(CommandLine::parse).transpose();
        let exec = exec.map_err(|error| Error::Usage(error.to_string()))?;
        Ok(Self { options, trust, secret, exec, simulated_loss: 0.0 })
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
        let out = self.options.out.clone();
        let rules = Rules {
            max_size: self.options.max_size.0,
            world_readable: self.options.world_readable,
            remember: self.options.pcap.is_none() || self.trust.is_some(),
            runs_commands: self.exec.is_some(),
        };
        let hook = self.exec.clone().map(|command| Hook::new(command, &out)).transpose()?;
        let opening = tokio::task::spawn_blocking(move || Store::open(&out, rules));
        let store = opening.await.expect("opening the store does not panic")?;
        let follow_ups = FollowUps::start(&store.pending(), hook, &observer, &stop)?;

        let work = async {
            let ending = self.receive(store, observer, status, &stop).await?;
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

    /// Runs the engine to its end, which releases the directory.
    async fn receive(
        self,
        store: Store,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: &CancellationToken,
    ) -> Result<Ending, Error> {
        let options = self.options.clone();
        let (inputs, queue) = mpsc::channel();
        // Sockets are opened only for an engine that has started, and reads no capture.
        let (ask_for_packets, wants_packets) = tokio::sync::oneshot::channel();
        let results = inputs.clone();
        let halt = stop.clone();
        let clock = Clock::start();
        let setup = Setup {
            options: self.options,
            trust: self.trust,
            secret: self.secret,
            simulated_loss: self.simulated_loss,
        };
        let mut engine = tokio::task::spawn_blocking(move || {
            let engine =
                Engine::new(&setup, store, (results, queue), observer, status, clock.now())?;
            match &setup.options.pcap {
                Some(path) => replay::run(engine, path, &setup.options, &halt),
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
                error = listen::run(&options, inputs.clone()) => listening = Err(error),
                () = stop.cancelled() => {}
            }
            // This fails only if the engine has ended by itself meanwhile.
            let _ = inputs.send(Input::Stop);
        }
        let ending = engine.await.expect("the engine does not panic");
        listening.and(ending)
    }
}
