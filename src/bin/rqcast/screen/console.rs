//! The form of results on standard output, and of the log on standard error.

use std::fmt;
use std::io::{self, Write};
use std::path::Path;

use rqcast::internals::text::is_unsafe;
use tracing::{Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::FmtContext;
use tracing_subscriber::fmt::format::{FormatEvent, FormatFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use super::hex;
use crate::output;
use crate::sys::streams::stderr_is_journal;

/// The line that `sha256sum` prints for a file, except that it never has a control character.
pub(crate) fn checksum_line(digest: &[u8], path: &Path, for_terminal: bool) -> Vec<u8> {
    let raw_name = path.as_os_str().as_encoded_bytes();
    let name = escape_name(raw_name, for_terminal);
    let mut line = Vec::new();
    if name != raw_name {
        // This is how `sha256sum` marks a line whose name has escapes.
        line.push(b'\\');
    }
    line.extend(format!("{}  ", hex(digest)).bytes());
    line.extend(name);
    line.push(b'\n');
    line
}

/// Tabs and bytes that are not UTF-8 are escaped only for a terminal, because `sha256sum --check`
/// knows no escape for them.
fn escape_name(raw_name: &[u8], for_terminal: bool) -> Vec<u8> {
    let mut name = Vec::new();
    for chunk in raw_name.utf8_chunks() {
        for character in chunk.valid().chars() {
            let needs_escape = match character {
                '\\' => true,
                '\t' => for_terminal,
                _ => is_unsafe(character),
            };
            if needs_escape {
                name.extend(character.escape_default().to_string().bytes());
            } else {
                name.extend(character.to_string().bytes());
            }
        }
        if for_terminal {
            name.extend(chunk.invalid().escape_ascii());
        } else {
            name.extend(chunk.invalid());
        }
    }
    name
}

pub(crate) struct LogOptions {
    /// How often `--verbose` was given.
    pub(crate) verbosity: u8,
    pub(crate) is_quiet: bool,
    pub(crate) is_daemon: bool,
}

pub(crate) fn start_logging(options: LogOptions) {
    let LogOptions { verbosity, is_quiet, is_daemon } = options;
    let default = match verbosity {
        _ if is_quiet => "rqcast=warn",
        0 => "rqcast=info",
        1 => "rqcast=debug",
        _ => "trace",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    let format = if is_daemon && stderr_is_journal() {
        LogFormat::Journal
    } else if is_daemon || verbosity > 0 {
        LogFormat::Timed
    } else {
        LogFormat::Plain
    };
    let lines = tracing_subscriber::fmt::layer().event_format(format).with_writer(|| Stderr);
    tracing_subscriber::registry().with(filter).with(lines).init();
}

/// Hands the log's lines to the queue for standard error.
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
