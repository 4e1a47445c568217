//! The queue through which other threads reach a session.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::config::Steering;
use crate::auth::Signature;
use crate::base::error::Error;
use crate::proto::sender::{Cause, Change, Origin};
use crate::wire::InstanceId;

/// This many datagrams may wait to be read.
const MAX_WAITING_DATAGRAMS: usize = 16_384;

pub(super) enum SessionInput {
    Change(Change),
    /// A datagram has come to one of the sender's sockets.
    Datagram {
        origin: Origin,
        datagram: Vec<u8>,
    },
    Steer(Box<Steering>),
    Signature(InstanceId, Signature),
    /// The run cannot go on.
    Failure(Error),
    /// A send queue wants a batch.
    Room,
    End(Cause),
}

/// The way to a session, from any thread.
#[derive(Clone)]
pub(super) struct Inbox {
    inputs: mpsc::Sender<SessionInput>,
    waiting_datagrams: Arc<AtomicUsize>,
}

/// The session's end of its [`Inbox`].
pub(super) struct Inputs {
    inbox: Inbox,
    queue: mpsc::Receiver<SessionInput>,
}

impl Inputs {
    pub(super) fn new() -> Self {
        let (inputs, queue) = mpsc::channel();
        Self { inbox: Inbox { inputs, waiting_datagrams: Arc::default() }, queue }
    }

    pub(super) fn inbox(&self) -> Inbox {
        self.inbox.clone()
    }

    /// Returns the next input, unless none comes in that time.
    pub(super) fn wait(&self, time: Duration) -> Option<SessionInput> {
        self.queue.recv_timeout(time).ok()
    }

    /// Takes the inputs that have come already.
    pub(super) fn waiting(&self) -> impl Iterator<Item = SessionInput> {
        self.queue.try_iter()
    }

    /// Makes room for another datagram.
    pub(super) fn note_datagram_read(&self) {
        self.inbox.waiting_datagrams.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Inbox {
    pub(super) fn send(&self, input: SessionInput) {
        // Once the session has ended, nothing needs an answer.
        let _ = self.inputs.send(input);
    }

    /// A datagram that finds no room is dropped, and its source will send another.
    pub(super) fn enqueue_datagram(&self, origin: Origin, datagram: &[u8]) {
        if self.waiting_datagrams.load(Ordering::Relaxed) < MAX_WAITING_DATAGRAMS {
            self.waiting_datagrams.fetch_add(1, Ordering::Relaxed);
            self.send(SessionInput::Datagram { origin, datagram: datagram.to_vec() });
        }
    }
}
