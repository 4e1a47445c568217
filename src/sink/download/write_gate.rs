//! Turning away the writes of workers that have outlasted their download.

use std::io;
use std::sync::{PoisonError, RwLock};

/// Every write to a download passes through its gate, which is open until the download is closed.
#[derive(Default)]
pub(crate) struct WriteGate {
    /// Each write holds this while it lasts.
    is_closed: RwLock<bool>,
}

impl WriteGate {
    /// Does the write, unless the gate is closed.
    pub(crate) fn pass(&self, write: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let is_closed = self.is_closed.read().unwrap_or_else(PoisonError::into_inner);
        if *is_closed {
            return Err(io::Error::other("its download has been closed"));
        }
        write()
    }

    /// Waits for the writes that are under way, and turns all later ones away.
    pub(crate) fn close(&self) {
        *self.is_closed.write().unwrap_or_else(PoisonError::into_inner) = true;
    }
}
