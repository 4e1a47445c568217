//! The config file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::check::{self, Finding};
use super::table::Table;
use crate::base::home;
use crate::base::text::{self, Printable};
use crate::{recv, send};

/// It names the file and, where there is one, the line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Document {
    status_socket: Option<Spanned<PathBuf>>,
    metrics: Option<SocketAddr>,
    #[serde(default)]
    send: Vec<Spanned<send::Options>>,
    #[serde(default)]
    recv: Vec<Spanned<recv::Options>>,
}

pub(crate) struct Config {
    pub(super) status_socket: Option<PathBuf>,
    pub(super) metrics: Option<SocketAddr>,
    pub(crate) tables: Vec<Table>,
    /// What this host lacks for the tables. Each message starts with its file and line.
    findings: Vec<Finding>,
}

/// Something wrong with the text.
struct Fault {
    offset: Option<usize>,
    reason: String,
}

/// The file's name and, for an offset in its text, the line.
fn location(path: &Path, text: &str, offset: Option<usize>) -> String {
    let path = Printable::path(path);
    match offset {
        Some(offset) => format!("{path}, line {}", text[..offset].matches('\n').count() + 1),
        None => path.to_string(),
    }
}

impl Config {
    /// Reads and checks the file, and the keys that it names.
    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        let shown = Printable::path(path);
        let text = text::read_file(path)
            .map_err(|error| Error(format!("cannot read {shown}: {error}")))?;
        Self::parse(&text, path).map_err(|fault| {
            Error(format!("{}: {}", location(path, &text, fault.offset), fault.reason))
        })
    }

    pub(crate) fn log_findings(&self) {
        for finding in &self.findings {
            if finding.is_error {
                tracing::error!("{}", finding.message);
            } else {
                tracing::warn!("{}", finding.message);
            }
        }
    }

    /// Whether this host lacks something that waiting will not bring. The daemon runs even so, as
    /// files are better received without their command than not at all.
    pub(crate) fn has_errors(&self) -> bool {
        self.findings.iter().any(|finding| finding.is_error)
    }

    /// Parses the text of the file at `path`.
    fn parse(text: &str, path: &Path) -> Result<Self, Fault> {
        let document: Document = toml::from_str(text).map_err(|error| {
            let offset = error.span().map(|span| text.floor_char_boundary(span.start));
            let mut reason = explain(error.message());
            reason.extend(offset.and_then(|offset| explain_look_alike(text, offset)));
            Fault { offset, reason }
        })?;
        let absolute = std::path::absolute(path).unwrap_or_default();
        let directory = absolute.parent().unwrap_or(Path::new(""));

        let mut tables = Vec::new();
        let mut starts = Vec::new();
        for table in document.send {
            let start = table.span().start;
            let table = sender(table.into_inner(), directory);
            tables.push(table.map_err(|error| blame(text, start, &error.to_string()))?);
            starts.push(start);
        }
        for table in document.recv {
            let start = table.span().start;
            let table = receiver(table.into_inner(), directory, &tables);
            tables.push(table.map_err(|error| blame(text, start, &error.to_string()))?);
            starts.push(start);
        }
        if tables.is_empty() {
            let reason = "there is nothing to do; add a [[send]] or a [[recv]] table".into();
            return Err(Fault { offset: None, reason });
        }

        let mut status_socket = None;
        if let Some(socket) = document.status_socket {
            let offset = Some(socket.span().start);
            let socket = status_socket.insert(socket.into_inner());
            resolve("status-socket", [socket], directory)
                .map_err(|error| Fault { offset, reason: error.to_string() })?;
        }

        let mut findings = Vec::new();
        for (table, start) in tables.iter().zip(starts) {
            for mut finding in check::examine(table, &tables) {
                let offset = blame(text, start, &format!("`{}`", finding.key)).offset;
                finding.message = format!("{}: {}", location(path, text, offset), finding.message);
                findings.push(finding);
            }
        }
        Ok(Self { status_socket, metrics: document.metrics, tables, findings })
    }
}

/// Why a table cannot be used.
#[derive(Debug, thiserror::Error)]
enum TableError {
    #[error("`paths` cannot have `-`: a daemon has no standard input")]
    Stdin,
    #[error("`out` is that of an earlier table; give one table a list of groups instead")]
    SharedOut,
    #[error("`{key}`: {error}")]
    Home { key: &'static str, error: home::Error },
    #[error(transparent)]
    Send(#[from] send::Error),
    #[error(transparent)]
    Recv(#[from] recv::Error),
}

fn sender(mut options: send::Options, directory: &Path) -> Result<Table, TableError> {
    if options.reads_stdin() {
        return Err(TableError::Stdin);
    }
    resolve("paths", &mut options.paths, directory)?;
    resolve("watch", &mut options.watch, directory)?;
    resolve("sign-key", &mut options.sign_key, directory)?;
    resolve("secret", &mut options.secret, directory)?;
    resolve("pcap", &mut options.pcap, directory)?;
    Ok(Table::Send(send::Sender::new(options, true)?.into()))
}

fn receiver(
    mut options: recv::Options,
    directory: &Path,
    earlier: &[Table],
) -> Result<Table, TableError> {
    resolve("out", [&mut options.out], directory)?;
    resolve("trust", &mut options.trust, directory)?;
    resolve("secret", &mut options.secret, directory)?;
    resolve("pcap", &mut options.pcap, directory)?;
    let has_same_out =
        |table: &Table| matches!(table, Table::Recv(job) if job.options.out == options.out);
    if earlier.iter().any(has_same_out) {
        return Err(TableError::SharedOut);
    }
    Ok(Table::Recv(recv::Receiver::new(options)?.into()))
}

/// Makes the paths of one key absolute. `~` is the home directory, and other relative paths start
/// from `directory`.
fn resolve<'a>(
    key: &'static str,
    paths: impl IntoIterator<Item = &'a mut PathBuf>,
    directory: &Path,
) -> Result<(), TableError> {
    for path in paths {
        // An empty path stays so, to be reported as missing.
        if !path.as_os_str().is_empty() {
            let expanded = home::expand(path).map_err(|error| TableError::Home { key, error })?;
            *path = directory.join(expanded).components().collect();
        }
    }
    Ok(())
}

/// Puts a fault in the table at `start` on the line of the first key that it speaks of.
fn blame(text: &str, start: usize, reason: &str) -> Fault {
    let (mut offset, mut keys) = (start, Vec::new());
    for (index, line) in text[start..].split_inclusive('\n').enumerate() {
        if index > 0 && line.trim_start().starts_with("[[") {
            break;
        }
        let key = line.split_once('=').map_or("", |(key, _)| key.trim());
        let mention =
            [format!("--{key} "), format!("`{key}`")].iter().find_map(|form| reason.find(form));
        keys.extend(mention.filter(|_| !key.is_empty()).map(|place| (place, offset)));
        offset += line.len();
    }
    Fault { offset: Some(keys.into_iter().min().map_or(start, |key| key.1)), reason: reason.into() }
}

/// The parser's message on one line, with the cure where it lacks one.
fn explain(message: &str) -> String {
    let cure = match message {
        _ if message.starts_with("invalid type: map, expected a sequence") => {
            "; write [[send]] and [[recv]] with two brackets"
        }
        _ if message.contains("socket address") => {
            "; give an address and a port, such as \"127.0.0.1:9464\""
        }
        _ if message.contains("expected u8") => "; give a number from 0 to 255, without quotes",
        _ if message.contains("expected u16") => "; give a number up to 65535, without quotes",
        _ if message.contains("nonzero") => "; give a number from 1 up, without quotes",
        _ if message.contains("expected a boolean") => "; write true or false, without quotes",
        _ => "",
    };
    format!(
        "{}{cure}",
        Printable(
            message.trim().replace('\n', "; ").replace("unknown field", "unknown key").as_bytes()
        )
    )
}

/// Text that is pasted from a web page can have spaces and quotes that only look like TOML's.
/// Names the first of them on the line at `offset`.
fn explain_look_alike(text: &str, offset: usize) -> Option<String> {
    let line_start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[line_start..].lines().next()?;
    line.chars().find_map(|character| {
        let kind = match character {
            '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => "quote",
            _ if character.is_whitespace() && !character.is_ascii() => "space",
            _ => return None,
        };
        let code = u32::from(character);
        Some(format!("; the line has a typographic {kind} (U+{code:04X}), so type a plain one"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str) -> Result<Config, String> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("c.toml");
        std::fs::write(&path, text).unwrap();
        Config::load(&path).map_err(|error| error.to_string())
    }

    #[test]
    fn a_fault_names_its_line_and_its_cure() {
        for (text, line, cure) in [
            ("[[recv]]\nout = 'a'\ngruop = '239.1.1.1'", 3, "`group`"),
            ("[[send]]\npaths = 'a'\n\nrate = 200", 4, "such as 800k"),
            ("[[send]]\npaths = ['a']\ngroup = ['239.1.1.1',\n'x']", 4, "such as 239.1.1.1"),
            ("[[send]]\nwatch = 'a'\nttl = 300", 3, "0 to 255"),
            ("[[send]]\nwatch = 'a'\nfec = 'rs'", 3, "`raptorq`"),
            ("[[send]]\nwatch = 'a'\n[[send]]\nwatch = 'b'\ndscp = 64", 5, "0 to 63"),
            ("[[send]]\nwatch = 'a'\nsign-key = 'absent'", 3, "No such file"),
            ("# note\n[[recv]]\nsilent = true", 2, "name the directory"),
            ("[[recv]]\nout = 'a'\n[[recv]]\nout = './a/'", 4, "list of groups"),
            ("[[recv]]\nsilent = true\nout = '~ann/in'", 3, "give the full path"),
            ("[[recv]]\nout =\u{a0}'a'", 2, "typographic space (U+00A0)"),
            ("[[recv]]\nout = \u{201c}a\u{201d}", 2, "typographic quote"),
            ("[recv]\nout = 'a'", 1, "two brackets"),
            ("metrics = 'localhost'", 1, "127.0.0.1:9464"),
        ] {
            let error = load(text).err().unwrap();
            assert!(error.contains(&format!(", line {line}: ")) && error.contains(cure), "{error}");
            assert!(!error.contains('\n'));
        }
    }

    #[test]
    fn a_byte_order_mark_and_crlf_change_nothing() {
        let text = "[[recv]]\nout = '/srv/a'\nexec = \"\"\"\nlogger\n-t x\"\"\"\n";
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert!(load(text).unwrap().tables[0].is_same(&load(&saved).unwrap().tables[0]));
    }

    #[test]
    fn every_flag_is_a_key() {
        fn flags<T: clap::Args>() -> Vec<String> {
            let command = T::augment_args(clap::Command::new("x"));
            command
                .get_arguments()
                .map(|flag| flag.get_long().unwrap_or("paths").to_owned())
                .collect()
        }
        for (table, flags) in
            [("send", flags::<send::Options>()), ("recv", flags::<recv::Options>())]
        {
            let keys = load(&format!("[[{table}]]\nunheard-of = 1")).err().unwrap();
            assert!(flags.iter().all(|flag| keys.contains(&format!("`{flag}`"))), "{keys}");
        }
    }
}
