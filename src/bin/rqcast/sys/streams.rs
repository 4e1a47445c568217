//! The standard streams.

use std::fs::{File, Metadata};
use std::io;
use std::io::{Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use nix::errno::Errno;

fn duplicate(stream: impl AsFd) -> io::Result<File> {
    Ok(stream.as_fd().try_clone_to_owned()?.into())
}

fn metadata(stream: impl AsFd) -> io::Result<Metadata> {
    duplicate(stream)?.metadata()
}

fn is_same_file(first: io::Result<Metadata>, second: io::Result<Metadata>) -> bool {
    first.is_ok_and(|first| {
        second.is_ok_and(|second| first.dev() == second.dev() && first.ino() == second.ino())
    })
}

/// Whether the path is any name of standard output, such as `/dev/stdout`.
pub(crate) fn is_stdout(path: &Path) -> bool {
    is_same_file(path.metadata(), metadata(io::stdout()))
}

/// Returns standard output, and points the process's own at standard error.
pub(crate) fn take_stdout() -> io::Result<File> {
    let own = duplicate(io::stdout())?;
    nix::unistd::dup2_stdout(io::stderr())?;
    Ok(own)
}

/// Every call gives the same file.
pub(crate) fn stderr_as_file() -> Option<Arc<File>> {
    static FILE: LazyLock<Option<Arc<File>>> =
        LazyLock::new(|| duplicate(io::stderr()).ok().map(Arc::new));
    FILE.clone()
}

/// Returns how many bytes standard input will give, if it is a file or a disk.
pub(crate) fn size_of_stdin() -> Option<u64> {
    let has_size =
        |metadata: Metadata| metadata.is_file() || metadata.file_type().is_block_device();
    let mut file =
        duplicate(io::stdin()).ok().filter(|file| file.metadata().is_ok_and(has_size))?;
    let start = file.stream_position().ok()?;
    let end = file.seek(SeekFrom::End(0)).ok()?;
    file.seek(SeekFrom::Start(start)).ok()?;
    end.checked_sub(start)
}

/// Whether standard output and standard error lead to the same terminal, pipe or file.
pub(crate) fn are_one_file() -> bool {
    is_same_file(metadata(io::stdout()), metadata(io::stderr()))
}

/// systemd names the journal's device and inode in a variable (systemd.exec(5)).
pub(crate) fn stderr_is_journal() -> bool {
    let Ok(journal) = std::env::var("JOURNAL_STREAM") else { return false };
    metadata(io::stderr())
        .is_ok_and(|stderr| journal == format!("{}:{}", stderr.dev(), stderr.ino()))
}

/// Writes past the standard library's buffer, so that success means that the kernel has it all.
pub(crate) fn write_all(stream: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    /// The pause before writing again to a full stream that another program has made non-blocking.
    const RETRY: Duration = Duration::from_millis(10);
    while !bytes.is_empty() {
        match nix::unistd::write(&stream, bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => std::thread::sleep(RETRY),
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

pub(crate) fn is_fifo(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| found.file_type().is_fifo())
}
