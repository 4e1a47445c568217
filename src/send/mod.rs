//! The sender: a [`catalog`] thread finds what to send, the [`core`] schedules it without I/O, the
//! [`producer`] makes the packets, and a task paces them onto the [`links`].

mod audience;
mod backlog;
mod catalog;
pub(crate) mod core;
mod event;
mod link;
mod links;
mod live;
mod options;
mod pacer;
mod producer;
pub(crate) mod profile;
mod record;
mod repair;
pub(crate) mod roster;
mod source;
mod status;
mod transmitter;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use crate::auth::{KeyError, SEAL_OVERHEAD, Secret, SigningKey};
use crate::base::text::Printable;
use crate::base::units::Rate;
use crate::base::{lock, random};
use crate::net::{Group, interface, ip_overhead, link_overhead};
use crate::wire::Tsi;
use crate::wire::fdt::Dialect;
use catalog::{Catalog, Change, Roots};
use core::Settings;
pub(crate) use event::Event;
pub(crate) use options::Options;
use producer::Producer;
use profile::Profile;
pub(crate) use status::Status;

/// Hears every event, on any of the sender's threads.
pub(crate) type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("cannot send {path}: {1}", path = Printable::path(.0))]
    Path(PathBuf, io::Error),
    #[error(transparent)]
    Interface(#[from] interface::Error),
    #[error("cannot open a socket for {0}: {1}")]
    Socket(Group, io::Error),
    #[error("the kernel refuses a packet of {1} bytes to {0}: {2}; check --mtu and the firewall")]
    Refused(Group, usize, io::Error),
    #[error("not everything was sent to {link}: {reason}")]
    Link { link: String, reason: String },
    #[error("cannot write {path}: {1}", path = Printable::path(.0))]
    Capture(PathBuf, io::Error),
    #[error("cannot start a thread or a timer: {0}")]
    System(#[from] io::Error),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Complete,
    /// Some file could not be sent.
    Failed,
    /// It ended before all was sent, or before enough receivers had confirmed.
    Incomplete,
}

/// Options that have been checked, with the keys that they name.
#[derive(Clone)]
pub(crate) struct Sender {
    pub(crate) options: Options,
    key: Option<Arc<SigningKey>>,
    secret: Option<Secret>,
    /// A service waits for paths and interfaces that are missing.
    is_service: bool,
}

/// What a run is made of, whichever way its packets leave.
struct Parts {
    producer: Producer,
    changes: mpsc::Receiver<Change>,
    catalog: catalog::Handle,
    settings: Settings,
    /// The headers below a packet on the link.
    overhead: usize,
}

impl Sender {
    pub(crate) fn new(options: Options, is_service: bool) -> Result<Self, Error> {
        options.check().map_err(Error::Usage)?;
        let roots = Roots::new(&options)?;
        if !is_service {
            roots.check()?;
        }
        Ok(Self {
            key: crate::auth::load("--sign-key", options.sign_key.as_deref())?.map(Arc::new),
            secret: crate::auth::load("--secret", options.secret.as_deref())?,
            options,
            is_service,
        })
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        let public = |job: &Self| job.key.as_ref().map(|key| key.public());
        (&self.options, &self.secret, public(self))
            == (&other.options, &other.secret, public(other))
    }

    pub(crate) async fn run(
        self,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        let Some(path) = self.options.pcap.clone() else {
            return live::run(self, observer, status, stop).await;
        };
        let recording = tokio::task::spawn_blocking(move || {
            record::run(&self, &path, &observer, &status, &stop)
        });
        recording.await.expect("recording does not panic")
    }

    /// `places` are the groups, each with its interface if it has one.
    fn start(
        &self,
        places: &[(Group, Option<&str>)],
        mtu: usize,
        observer: &Observer,
        status: &Arc<Mutex<Status>>,
    ) -> Result<Parts, Error> {
        let options = &self.options;
        let addresses = Group::or_default(&options.group).into_iter().map(|group| group.0.ip());
        let widest = addresses
            .max_by_key(|&address| ip_overhead(address))
            .expect("there is a default group");
        let seal = if self.secret.is_some() { SEAL_OVERHEAD } else { 0 };
        let settings = Settings {
            tsi: Tsi(u32::from_ne_bytes(random()).into()),
            rate: options.rate,
            packet_size: mtu - ip_overhead(widest) - seal,
            order: options.order(),
            repair: options.repair,
            dialect: if options.compat { Dialect::Of2005 } else { Dialect::Rfc6726 },
            key: self.key.clone(),
            reports: options.expect.map(|expected| roster::spread(expected.get())),
            is_standing: options.watch.is_some(),
        };
        let (profile, overhead) =
            (Profile::new(options, settings.packet_size), link_overhead(widest));
        for (group, interface) in places {
            observer(&Event::Sending {
                group: group.to_string(),
                interface: interface.map(String::from),
                bits_per_second: (options.rate != Rate::Max).then(|| options.rate.nominal()),
                fec: profile.scheme().to_string(),
                symbol_size: profile.symbol_size,
            });
        }
        let (catalog, changes) = Catalog::start(self, profile, observer.clone(), status.clone())?;
        let shape = (settings.clone(), profile, overhead + seal);
        let producer =
            Producer::new(self, shape, catalog.nudges(), observer.clone(), status.clone())?;
        Ok(Parts { producer, changes, catalog, settings, overhead })
    }

    fn ending(
        &self,
        was_stopped: bool,
        is_complete: bool,
        observer: &Observer,
        status: &Mutex<Status>,
    ) -> Ending {
        let has_failures = lock(status).failures > 0;
        if !is_complete && !has_failures && self.options.expect.is_none() {
            observer(&Event::Warning { message: "it ended before everything was sent".into() });
        }
        if was_stopped && self.options.is_endless() {
            Ending::Complete
        } else if has_failures {
            Ending::Failed
        } else if is_complete {
            Ending::Complete
        } else {
            Ending::Incomplete
        }
    }
}
