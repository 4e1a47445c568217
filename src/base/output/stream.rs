//! The two standard streams, and the blocking writes to them.

use std::fmt;
use std::io::{self, IsTerminal};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::MultiProgress;
use nix::errno::Errno;
use nix::sys::stat::fstat;

/// The progress bars, which make way for every line that is written. Off a terminal they are
/// hidden. They write to the terminal themselves, so touch them only inside [`draw`](super::draw).
pub(crate) static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// The pause before writing again to a full stream that another program has made non-blocking.
const RETRY: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    /// Whether both lead to the same terminal, pipe or file.
    pub(super) fn are_one_file() -> bool {
        match (fstat(io::stdout()), fstat(io::stderr())) {
            (Ok(out), Ok(err)) => out.st_dev == err.st_dev && out.st_ino == err.st_ino,
            _ => false,
        }
    }

    pub(super) fn write(self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Stdout => write_above_bars(io::stdout().as_fd(), bytes),
            Self::Stderr => write_above_bars(io::stderr().as_fd(), bytes),
        }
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

fn write_above_bars(file: BorrowedFd<'_>, bytes: &[u8]) -> io::Result<()> {
    // Suspending takes the bars' lock, which a write to a full pipe must not hold.
    if file.is_terminal() {
        BARS.suspend(|| write_all(file, bytes))
    } else {
        write_all(file, bytes)
    }
}

/// Writes past the standard library's buffer, so that success means that the kernel has it all.
fn write_all(file: BorrowedFd<'_>, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match nix::unistd::write(file, bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => std::thread::sleep(RETRY),
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}
