//! The process's priority, allocator, signals and rights.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::libc::{self, c_int};
use nix::unistd::{AccessFlags, access};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Makes the calling thread, and those that it starts, yield to other work, as `nice` does.
pub(crate) fn lower_priority(steps: i32) {
    // To go on at the usual priority does no harm.
    let _ = rustix::process::nice(steps);
}

/// Makes all threads share one heap, so that what one frees another can use and the memory limits
/// hold for the process as a whole; and keeps packet buffers from going back to the kernel, only
/// to be faulted in again a millisecond later.
#[allow(unsafe_code)]
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    {
        /// Smaller buffers, such as those for packets, come from the heap and are used again.
        const MIN_MAPPED_BYTES: c_int = 4 << 20;
        /// The heap keeps this much free memory before it gives any back to the kernel.
        const KEPT_FREE_BYTES: c_int = 12 << 20;
        // SAFETY: `mallopt` takes integers only.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1);
            libc::mallopt(libc::M_MMAP_THRESHOLD, MIN_MAPPED_BYTES);
            libc::mallopt(libc::M_TRIM_THRESHOLD, KEPT_FREE_BYTES);
        }
    }
}

/// The signals that ask the program to stop, which are Ctrl-C and SIGTERM.
pub(crate) struct StopSignals {
    interrupts: Signal,
    terminations: Signal,
}

impl StopSignals {
    /// It has to be called within a runtime.
    pub(crate) fn catch() -> io::Result<Self> {
        // Once this is caught, a write beyond the file size limit is an error for that file alone.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self {
            interrupts: signal(SignalKind::interrupt())?,
            terminations: signal(SignalKind::terminate())?,
        })
    }

    pub(crate) async fn recv(&mut self) {
        tokio::select! {
            _ = self.interrupts.recv() => {}
            _ = self.terminations.recv() => {}
        }
    }
}

/// SIGHUP asks the daemon to read its config again.
pub(crate) fn catch_reload_signal() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}

pub(crate) fn may_execute(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// Makes a file that does not exist yet, and that never has a wider mode than this.
pub(crate) fn create_with_mode(path: &Path, mode: u32) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(mode).open(path)
}
