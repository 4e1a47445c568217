//! The receiver: a [`core`] without I/O, the [`engine`] thread that drives it against the disk,
//! and the tasks that [`listen`] for it.

pub(crate) mod core;
mod engine;
mod event;
mod exec;
mod follow_up;
mod listen;
mod options;
mod replay;
mod status;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use crate::auth::{KeyError, Secret, Trust};
use crate::base::text::Printable;
use crate::base::time::Clock;
use crate::net::Group;
use crate::store::{self, Rules, Store};
use engine::{Engine, Input};
pub(crate) use event::Event;
use exec::Hook;
pub(crate) use exec::wait_for_commands;
use follow_up::FollowUps;
pub(crate) use options::Options;
pub(crate) use status::{Counters, Status};

/// Hears every event, on any thread.
///
/// It may block on [`Event::Delivered`], which comes from a thread of its own and counts as
/// reported once the observer returns. It must not block on any other event.
pub(crate) type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Store(#[from] store::OpenError),
    #[error("cannot listen at {0}: {1}; choose a free port from 1024 up with --group")]
    Listen(Group, io::Error),
    #[error("cannot read {path}: {1}", path = Printable::path(.0))]
    Capture(PathBuf, io::Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] io::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Complete,
    /// All that could be delivered was, and something could not be.
    Failed,
    /// It timed out, or the capture ended.
    Incomplete,
    Stopped,
}

/// Options that have been checked, with the keys that they name.
#[derive(Clone)]
pub(crate) struct Receiver {
    pub(crate) options: Options,
    trust: Option<Trust>,
    secret: Option<Secret>,
    exec: Option<Vec<String>>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(crate) simulated_loss: f64,
}

impl Receiver {
    pub(crate) fn new(options: Options) -> Result<Self, Error> {
        options.check().map_err(Error::Usage)?;
        Ok(Self {
            trust: Trust::load(&options.trust)?,
            secret: crate::auth::load("--secret", options.secret.as_deref())?,
            exec: options.exec.as_deref().map(exec::split).transpose().map_err(Error::Usage)?,
            options,
            simulated_loss: 0.0,
        })
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        (&self.options, &self.trust, &self.secret) == (&other.options, &other.trust, &other.secret)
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
        let hook = self.exec.clone().map(|words| Hook::new(words, &out)).transpose()?;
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
                Some(false) if ending == Ending::Complete => Ending::Failed,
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
        let (opened, is_open) = tokio::sync::oneshot::channel();
        let (results, halt, clock) = (inputs.clone(), stop.clone(), Clock::start());
        let mut engine = tokio::task::spawn_blocking(move || {
            let engine =
                Engine::new(&self, store, (results, queue), observer, status, clock.now())?;
            match &self.options.pcap {
                Some(path) => replay::run(engine, path, &self.options, &halt),
                None => {
                    let _ = opened.send(());
                    Ok(engine.run(clock, &self.options))
                }
            }
        });
        let mut listening = Ok(());
        if is_open.await.is_ok() {
            tokio::select! {
                ending = &mut engine => return ending.expect("the engine does not panic"),
                error = listen::run(&options, inputs.clone()) => listening = Err(error),
                () = stop.cancelled() => {}
            }
            let _ = inputs.send(Input::Stop);
        }
        let ending = engine.await.expect("the engine does not panic");
        listening.and(ending)
    }
}
