//! The two standard streams, and the blocking writes to them.

use std::fmt;
use std::io::{self, IsTerminal};
use std::sync::LazyLock;

use indicatif::MultiProgress;

use crate::sys::streams;

/// The progress bars, which make way for every line that is written. Off a terminal they are
/// hidden. They write to the terminal themselves, so touch them only inside [`draw`](super::draw).
pub(crate) static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    pub(super) fn write(self, bytes: &[u8]) -> io::Result<()> {
        let write = || match self {
            Self::Stdout => streams::write_all(io::stdout(), bytes),
            Self::Stderr => streams::write_all(io::stderr(), bytes),
        };
        let is_terminal = match self {
            Self::Stdout => io::stdout().is_terminal(),
            Self::Stderr => io::stderr().is_terminal(),
        };
        // Suspending takes the bars' lock, which a write to a full pipe must not hold.
        if is_terminal { BARS.suspend(write) } else { write() }
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stdout => "standard output",
            Self::Stderr => "standard error",
        })
    }
}
