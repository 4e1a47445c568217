//! The thread that has ssh-agent sign FDT instances, so that no packet waits for the agent.

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use tokio_util::sync::{CancellationToken, DropGuard};

use super::inbox::{Inbox, SessionInput};
use crate::auth::{Signature, SigningKey};
use crate::base::Role;
use crate::base::error::{Error, ErrorKind};
use crate::base::text::Printable;
use crate::event::{Observer, SendEvent};
use crate::proto::sender::SignatureRequest;
use crate::sys;

/// The agent may wait for its user to confirm. A command fails once it has not signed for this long.
const PATIENCE: Duration = Duration::from_secs(30);

/// An agent that has failed is asked again after this long.
const RETRY: Duration = Duration::from_millis(500);

/// The way to the thread, which ends when this is dropped.
pub(super) struct Agent {
    requests: mpsc::Sender<SignatureRequest>,
    _stop: DropGuard,
}

struct Worker {
    role: Role,
    observer: Observer<SendEvent>,
    stop: CancellationToken,
}

impl Agent {
    pub(super) fn start(
        role: Role,
        inbox: Inbox,
        observer: Observer<SendEvent>,
    ) -> io::Result<Self> {
        let (requests, queue) = mpsc::channel::<SignatureRequest>();
        let stop = CancellationToken::new();
        let worker = Worker { role, observer, stop: stop.clone() };
        crate::base::spawn("agent", move || {
            for request in queue.iter().filter(|request| request.key.strong_count() > 0) {
                match worker.sign(&request) {
                    Ok(Some(signature)) => {
                        inbox.send(SessionInput::Signature(request.instance, signature))
                    }
                    Ok(None) => {}
                    Err(error) => return inbox.send(SessionInput::Failure(error)),
                }
            }
        })?;
        Ok(Self { requests, _stop: stop.drop_guard() })
    }

    pub(super) fn request(&self, request: SignatureRequest) {
        // A thread that has ended has failed the run already.
        let _ = self.requests.send(request);
    }
}

impl Worker {
    /// Returns nothing if the run has ended, or has been given another key.
    fn sign(&self, request: &SignatureRequest) -> Result<Option<Signature>, Error> {
        let start = Instant::now();
        let mut has_warned = false;
        while let Some(held) = request.key.upgrade().filter(|_| !self.stop.is_cancelled()) {
            let SigningKey::InAgent { key, socket } = &*held else { break };
            let error = match sys::agent::sign(socket, key.0, &request.message, PATIENCE) {
                Ok(signature) => {
                    if has_warned {
                        (self.observer)(&SendEvent::Notice {
                            message: "ssh-agent signs again".into(),
                        });
                    }
                    return Ok(Some(signature));
                }
                Err(error) => error,
            };
            let message = format!(
                "the ssh-agent at {} does not sign: {error}; start it again, and add the key {key} with `ssh-add`",
                Printable::path(socket)
            );
            if self.role == Role::Command && start.elapsed() >= PATIENCE {
                return Err(Error::new(ErrorKind::System, message));
            }
            if !std::mem::replace(&mut has_warned, true) {
                (self.observer)(&SendEvent::Warning { message });
            }
            std::thread::sleep(RETRY);
        }
        Ok(None)
    }
}
