//! The config file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use toml::Spanned;

use super::table::Table;
use crate::base::text::{self, Printable};
use crate::{recv, send};

/// It names the file and, where there is one, the line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Error(String);

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Document {
    status_socket: Option<PathBuf>,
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
}

impl Config {
    /// Reads and checks the file, and the keys that it names.
    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        let shown = Printable::path(path);
        let text = text::read_file(path)
            .map_err(|error| Error(format!("cannot read {shown}: {error}")))?;
        let directory =
            std::path::absolute(path).ok().and_then(|path| Some(path.parent()?.to_owned()));
        Self::parse(&text, &directory.unwrap_or_default()).map_err(
            |(offset, reason)| match offset {
                Some(offset) => Error(format!(
                    "{shown}, line {}: {reason}",
                    text[..offset].matches('\n').count() + 1
                )),
                None => Error(format!("{shown}: {reason}")),
            },
        )
    }

    /// Relative paths start from `directory`. An error comes with its offset in the text.
    fn parse(text: &str, directory: &Path) -> Result<Self, (Option<usize>, String)> {
        let document: Document = toml::from_str(text).map_err(|error| {
            let offset = error.span().map(|span| text.floor_char_boundary(span.start));
            (offset, explain(error.message()))
        })?;
        let resolve = |path: &mut PathBuf| {
            if !path.as_os_str().is_empty() {
                *path = directory.join(&*path).components().collect();
            }
        };
        let mut tables = Vec::new();
        for table in document.send {
            let (span, mut options) = (table.span(), table.into_inner());
            let blame = |reason: String| blame(text, span.start, &reason);
            if options.reads_stdin() {
                return Err(blame(
                    "`paths` cannot have `-`: a daemon has no standard input".into(),
                ));
            }
            let send::Options { paths, watch, sign_key, secret, pcap, .. } = &mut options;
            paths
                .iter_mut()
                .chain([watch, sign_key, secret, pcap].into_iter().flatten())
                .for_each(resolve);
            tables.push(Table::Send(
                send::Job::new(options, true).map_err(|error| blame(error.to_string()))?.into(),
            ));
        }
        for table in document.recv {
            let (span, mut options) = (table.span(), table.into_inner());
            let blame = |reason: String| blame(text, span.start, &reason);
            let recv::Options { out, trust, secret, pcap, .. } = &mut options;
            [secret, pcap].into_iter().flatten().chain(trust).chain([out]).for_each(resolve);
            if tables
                .iter()
                .any(|other| matches!(other, Table::Recv(job) if job.options.out == options.out))
            {
                return Err(blame(
                    "`out` is that of an earlier table; give one table a list of groups instead"
                        .into(),
                ));
            }
            tables.push(Table::Recv(
                recv::Job::new(options).map_err(|error| blame(error.to_string()))?.into(),
            ));
        }
        if tables.is_empty() {
            return Err((
                None,
                "there is nothing to do; add a [[send]] or a [[recv]] table".into(),
            ));
        }
        let mut status_socket = document.status_socket;
        status_socket.iter_mut().for_each(resolve);
        Ok(Self { status_socket, metrics: document.metrics, tables })
    }
}

/// Puts a fault in the table at `start` on the line of the first key that it speaks of.
fn blame(text: &str, start: usize, reason: &str) -> (Option<usize>, String) {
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
    (Some(keys.into_iter().min().map_or(start, |key| key.1)), reason.into())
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
