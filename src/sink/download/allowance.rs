//! An amount of memory that several users share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The bytes that are still to be had. Its clones draw on the same bytes.
#[derive(Clone)]
pub(crate) struct Allowance {
    remaining: Arc<AtomicUsize>,
}

/// What one user has drawn from an allowance. It goes back when this is dropped.
pub(crate) struct Share {
    allowance: Allowance,
    bytes: usize,
}

impl Allowance {
    pub(crate) fn new(bytes: usize) -> Self {
        Self { remaining: Arc::new(AtomicUsize::new(bytes)) }
    }

    pub(crate) fn empty_share(&self) -> Share {
        Share { allowance: self.clone(), bytes: 0 }
    }
}

impl Share {
    /// Draws more bytes if the allowance has them, and returns whether it did.
    pub(crate) fn grow(&mut self, bytes: usize) -> bool {
        let subtract = |remaining: usize| remaining.checked_sub(bytes);
        let remaining = &self.allowance.remaining;
        let is_granted =
            remaining.fetch_update(Ordering::Relaxed, Ordering::Relaxed, subtract).is_ok();
        if is_granted {
            self.bytes += bytes;
        }
        is_granted
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.allowance.remaining.fetch_add(self.bytes, Ordering::Relaxed);
    }
}
