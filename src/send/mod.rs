//! The sender. A [`catalog`] thread finds what to send. The [`session`] has the [`core`] schedule it
//! without I/O and the [`producer`] make its packets. The [`transmitter`] paces those onto the
//! [`links`].

mod audience;
mod backlog;
mod carried;
mod catalog;
mod clearance;
mod clock_watch;
mod convoy;
pub(crate) mod core;
mod ending;
mod event;
pub(crate) mod feedback;
mod index_desk;
mod items;
mod link;
mod links;
mod live;
mod options;
mod pacer;
pub(crate) mod producer;
pub(crate) mod profile;
pub(crate) mod rate;
mod record;
mod roll_call;
mod session;
mod session_thread;
mod source;
mod status;
pub(crate) mod steering;
mod stream_flow;
mod transmitter;
mod window;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use crate::auth::{KeyError, Secret, SigningKey};
use crate::base::Role;
use crate::base::text::Printable;
use crate::net::{Group, interface};
pub(crate) use catalog::MemoryFile;
use catalog::{Disposal, OldVersions, Roots, UnusableOldVersion};
pub(crate) use ending::Ending;
pub(crate) use event::Event;
pub(crate) use options::Options;
use rate::SharedRate;
use session::Context;
pub(crate) use status::{Receivers, Status};

/// Hears every event, on any of the sender's threads.
pub(crate) type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Options(#[from] options::InvalidOptions),
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    MoveSent(#[from] catalog::UnusableArchive),
    #[error(transparent)]
    Since(#[from] UnusableOldVersion),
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

/// Options that have been checked, with the keys that they name.
#[derive(Clone)]
pub(crate) struct Sender {
    pub(crate) options: Options,
    key: Option<Arc<SigningKey>>,
    secret: Option<Secret>,
    is_service: bool,
}

impl Sender {
    pub(crate) fn new(options: Options, role: Role) -> Result<Self, Error> {
        let is_service = role == Role::Service;
        options::validate(&options)?;
        let roots = Roots::new(&options)?;
        if !is_service {
            roots.check()?;
        }
        match OldVersions::of(&options, &roots) {
            Ok(_) => {}
            // The service looks again each time that it tries to run.
            Err(Error::Path(..) | Error::Since(UnusableOldVersion::Unreadable(..)))
                if is_service => {}
            Err(error) => return Err(error),
        }
        Disposal::check(&options)?;
        Ok(Self {
            key: crate::auth::load_private("--sign-key", options.sign_key.as_deref())?
                .map(Arc::new),
            secret: crate::auth::load_private("--secret", options.secret.as_deref())?,
            options,
            is_service,
        })
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        let public_key = |sender: &Self| sender.key.as_ref().map(|key| key.public());
        self.options == other.options
            && self.secret == other.secret
            && public_key(self) == public_key(other)
    }

    pub(crate) async fn run(
        self,
        observer: Observer,
        status: Arc<Mutex<Status>>,
        stop: CancellationToken,
    ) -> Result<Ending, Error> {
        // A service that waits for an old version must not announce itself at each try.
        OldVersions::of(&self.options, &Roots::new(&self.options)?)?;
        let rate = SharedRate::new(self.options.rate_policy(None).blind_rate());
        let context = Context { rate, observer, status };
        let Some(path) = self.options.pcap.clone() else {
            return live::run(self, context, stop).await;
        };
        let recording =
            tokio::task::spawn_blocking(move || record::run(&self, &path, &context, &stop));
        recording.await.expect("recording does not panic")
    }
}
