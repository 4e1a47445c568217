//! The receiver: a [`core`] without I/O, the [`engine`] thread that drives it against the disk,
//! and the tasks that [`listen`] for it.

pub(crate) mod core;
mod engine;
mod event;
mod exec;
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
pub(crate) use options::Options;
pub(crate) use status::{Counters, Status, TransferStatus};

/// Hears every event, on the engine's thread.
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
pub(crate) struct Job {
    pub(crate) options: Options,
    trust: Option<Trust>,
    secret: Option<Secret>,
    exec: Option<Vec<String>>,
    /// The share of datagrams to drop on arrival, for the demo.
    pub(crate) simulated_loss: f64,
}

impl Job {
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

    pub(crate) async fn run(
        self,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        let options = self.options.clone();
        let rules = Rules {
            max_size: options.max_size.0,
            world_readable: options.world_readable,
            remember: options.pcap.is_none() || self.trust.is_some(),
        };
        let (inputs, queue) = mpsc::channel();
        let (opened, is_open) = tokio::sync::oneshot::channel();
        let (results, halt, clock) = (inputs.clone(), stop.clone(), Clock::start());
        let mut engine = tokio::task::spawn_blocking(move || {
            let store = Store::open(&self.options.out, rules)?;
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

/// Waits for the `--exec` commands that are still running in this process.
pub(crate) async fn wait_for_commands() {}
