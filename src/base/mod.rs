//! Small types that every layer shares: time, digests, quantities, text and errors.

pub(crate) mod blocking;
pub(crate) mod digest;
pub(crate) mod error;
pub(crate) mod fields;
pub(crate) mod handover;
pub(crate) mod line_log;
pub(crate) mod locked_file;
pub(crate) mod mode;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod units;
pub(crate) mod zeros;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use fields::Fields;
use ring::rand::{SecureRandom, SystemRandom};

/// How a sender or a receiver was started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Command,
    /// A service waits for what is missing, such as a path, an interface or a key to trust.
    Service,
}

/// Bytes from the operating system's random source.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the kernel has a random source");
    bytes
}

/// Locks a mutex whose contents stay usable after another thread's panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a named thread.
pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<std::thread::JoinHandle<T>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}
