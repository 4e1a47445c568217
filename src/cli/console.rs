//! The form of results on standard output, and of the log on standard error.

use std::fmt;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tracing::{Level, Subscriber};
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, fmt::FmtContext};

use crate::base::digest::Digest;
use crate::base::output;
use crate::base::text::is_unsafe;

/// Prints results, without waiting for their reader.
pub(super) fn print(bytes: impl AsRef<[u8]>) {
    output::print(bytes.as_ref());
}

pub(super) fn fatal(message: &str) {
    output::log(format!("error: {message}\n"));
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

pub(super) fn start_logging(verbose: u8, is_quiet: bool, is_daemon: bool) {
    let default = match verbose {
        _ if is_quiet => "rqcast=warn",
        0 => "rqcast=info",
        1 => "rqcast=debug",
        _ => "trace",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    let format = if is_daemon && stderr_is_journal() {
        LogFormat::Journal
    } else if is_daemon || verbose > 0 {
        LogFormat::Timed
    } else {
        LogFormat::Plain
    };
    let lines = tracing_subscriber::fmt::layer().event_format(format).with_writer(|| Stderr);
    tracing_subscriber::registry().with(filter).with(lines).init();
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
        output::log(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LogFormat {
    Plain,
    Timed,
    /// Each line starts with its priority, as sd-daemon(3) describes. The journal adds the time.
    Journal,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for LogFormat
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &tracing::Event<'_>,
    ) -> fmt::Result {
        if *self == Self::Timed {
            SystemTime.format_time(&mut out)?;
            out.write_char(' ')?;
        }
        let is_journal = *self == Self::Journal;
        out.write_str(match *event.metadata().level() {
            Level::ERROR if is_journal => "<3>",
            Level::WARN if is_journal => "<4>",
            Level::INFO if is_journal => "<5>",
            Level::DEBUG if is_journal => "<6>",
            Level::TRACE if is_journal => "<7>",
            Level::ERROR => "error: ",
            Level::WARN => "warning: ",
            _ => "",
        })?;
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
