//! The thread that encodes blocks ahead of need, on cores that would otherwise be idle.

use std::io;
use std::sync::{Arc, Weak, mpsc};

use super::repair::{Form, KeptRepair};
use crate::proto::sender::{BlockInSession, SourceObject};
use crate::sys;

pub(super) struct Prefetcher {
    requests: mpsc::Sender<Request>,
    results: mpsc::Receiver<Prefetched>,
}

/// A request is carried out only for as long as its interest is held.
pub(super) struct Interest {
    _token: Arc<()>,
}

struct Request {
    block: BlockInSession,
    object: SourceObject,
    form: Form,
    interest: Weak<()>,
}

pub(super) struct Prefetched {
    pub(super) block: BlockInSession,
    pub(super) repair: KeptRepair,
    interest: Weak<()>,
}

impl Prefetcher {
    /// The thread ends when this is dropped.
    pub(super) fn start() -> io::Result<Self> {
        let (requests, queue) = mpsc::channel();
        let (done, results) = mpsc::channel();
        crate::base::spawn("encode", move || serve(&queue, &done))?;
        Ok(Self { requests, results })
    }

    pub(super) fn request(
        &self,
        block: BlockInSession,
        object: &SourceObject,
        form: Form,
    ) -> Interest {
        let token = Arc::new(());
        // If the thread is gone, the block is encoded on the spot when it is needed.
        let _ = self.requests.send(Request {
            block,
            object: object.clone(),
            form,
            interest: Arc::downgrade(&token),
        });
        Interest { _token: token }
    }

    /// Returns the next result whose interest is still held.
    pub(super) fn poll(&self) -> Option<Prefetched> {
        self.results.try_iter().find(|result| result.interest.strong_count() > 0)
    }
}

fn serve(queue: &mpsc::Receiver<Request>, done: &mpsc::Sender<Prefetched>) {
    sys::process::run_when_idle();
    while let Ok(first) = queue.recv() {
        // The buffer is freed whenever there is nothing to do.
        let mut buffer = Vec::new();
        for Request { block, object, form, interest } in
            std::iter::once(first).chain(queue.try_iter())
        {
            if interest.strong_count() > 0
                && let Ok(encoder) = object.encode(block.sbn, &mut buffer)
            {
                let repair = KeptRepair::new(encoder, &object.oti, form);
                let _ = done.send(Prefetched { block, repair, interest });
            }
        }
    }
}
