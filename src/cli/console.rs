//! Standard output for results, and standard error for the log and the progress bars.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{LazyLock, Once};

use indicatif::MultiProgress;
use tracing::{Level, Subscriber};
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, fmt::FmtContext};

use crate::base::digest::Digest;
use crate::base::text::is_unsafe;

/// The bars, which make way for every line that is written. Off a terminal they are hidden.
pub(super) static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// A reader that has gone away is no reason to stop delivering.
pub(super) fn print(bytes: impl AsRef<[u8]>) {
    static COMPLAINT: Once = Once::new();
    let write = || io::stdout().write_all(bytes.as_ref());
    // A full pipe must not hold up the log.
    let result = if io::stdout().is_terminal() { BARS.suspend(write) } else { write() };
    if let Some(error) = result.err().filter(|error| error.kind() != io::ErrorKind::BrokenPipe) {
        COMPLAINT.call_once(|| tracing::error!("cannot write to standard output: {error}"));
    }
}

pub(super) fn fatal(message: &str) {
    let _ = Stderr.write_all(format!("error: {message}\n").as_bytes());
}

/// The line that `sha256sum` prints for a file, except that it never has a control character.
pub(super) fn checksum_line(digest: Digest, path: &Path, for_terminal: bool) -> Vec<u8> {
    let (raw, mut name) = (path.as_os_str().as_encoded_bytes(), Vec::new());
    for chunk in raw.utf8_chunks() {
        for c in chunk.valid().chars() {
            let text = if c == '\\' || is_unsafe(c) && (c != '\t' || for_terminal) {
                c.escape_default().to_string()
            } else {
                c.to_string()
            };
            name.extend(text.bytes());
        }
        name.extend(if for_terminal {
            chunk.invalid().escape_ascii().collect()
        } else {
            chunk.invalid().to_vec()
        });
    }
    [if name == raw { &b""[..] } else { b"\\" }, digest.to_string().as_bytes(), b"  ", &name, b"\n"]
        .concat()
}

pub(super) fn start_logging(verbose: u8, is_daemon: bool) {
    let default = ["rqcast=info", "rqcast=debug", "trace"][usize::from(verbose.min(2))];
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    let journal =
        (is_daemon && stderr_is_journal()).then(|| tracing_journald::layer().ok()).flatten();
    let format = Plain { with_time: verbose > 0 || is_daemon };
    let lines = journal
        .is_none()
        .then(|| tracing_subscriber::fmt::layer().event_format(format).with_writer(|| Stderr));
    tracing_subscriber::registry().with(filter).with(journal).with(lines).init();
}

/// As systemd.exec(5) says to test it.
fn stderr_is_journal() -> bool {
    let stderr = std::fs::metadata("/proc/self/fd/2")
        .map(|found| format!("{}:{}", found.dev(), found.ino()));
    std::env::var("JOURNAL_STREAM")
        .is_ok_and(|journal| stderr.is_ok_and(|stderr| stderr == journal))
}

struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let _ = BARS.suspend(|| io::stderr().write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Plain {
    with_time: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Plain
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> fmt::Result {
        if self.with_time {
            SystemTime.format_time(&mut out)?;
            out.write_char(' ')?;
        }
        out.write_str(match *event.metadata().level() {
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            _ => "",
        })?;
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
