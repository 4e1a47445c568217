//! The config file.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use rqcast::internals::text;
use rqcast::internals::text::Printable;
use toml::Spanned;

use super::check::{self, Remark};
use super::table::Table;
use crate::flags::{FILE_PREFIX, ReceiveOptions, RelayOptions, SendOptions, home};
use crate::sys::systemd;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot read {}: {error}", Printable::path(.path))]
    Unreadable { path: PathBuf, error: io::Error },
    /// The location is the file's name and, where there is one, the line.
    #[error("{location}: {reason}")]
    Invalid { location: String, reason: String },
}

/// The file as it is written.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Document {
    status_socket: Option<Spanned<PathBuf>>,
    metrics: Option<SocketAddr>,
    #[serde(default)]
    send: Vec<SendOptions>,
    #[serde(default)]
    recv: Vec<ReceiveOptions>,
    #[serde(default)]
    relay: Vec<RelayOptions>,
}

/// The same file, read only for where each table's keys stand in it.
#[derive(serde::Deserialize)]
struct Layout {
    #[serde(default)]
    send: Vec<TableLayout>,
    #[serde(default)]
    recv: Vec<TableLayout>,
    #[serde(default)]
    relay: Vec<TableLayout>,
}

#[derive(serde::Deserialize)]
#[serde(transparent)]
struct TableLayout(Spanned<BTreeMap<String, Spanned<toml::Value>>>);

impl TableLayout {
    /// The offset of a key's value in the text, or that of the table if it lacks the key.
    fn offset_of(&self, key: &str) -> usize {
        match self.0.get_ref().get(key) {
            Some(value) => value.span().start,
            None => self.0.span().start,
        }
    }

    fn locate(&self, error: TableError) -> Fault {
        Fault { offset: Some(self.offset_of(&error.key)), reason: error.reason }
    }
}

/// A config that has been checked, with absolute paths and with its keys loaded.
pub(crate) struct Config {
    pub(super) status_socket: Option<PathBuf>,
    pub(super) metrics: Option<SocketAddr>,
    pub(crate) tables: Vec<Table>,
    /// What this host lacks for the tables. Each message starts with its file and line.
    findings: Vec<Remark>,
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
        let text = text::read_file(path)
            .map_err(|error| Error::Unreadable { path: path.into(), error })?;
        Self::parse(&text, path).map_err(|fault| Error::Invalid {
            location: location(path, &text, fault.offset),
            reason: fault.reason,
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
        let document: Document = parse_toml(text)?;
        let layout: Layout = parse_toml(text)?;
        let absolute = std::path::absolute(path).unwrap_or_default();
        let directory = absolute.parent().unwrap_or(Path::new(""));

        let mut tables = Vec::new();
        for (options, layout) in document.send.into_iter().zip(&layout.send) {
            let table = sender(options, directory).map_err(|error| layout.locate(error))?;
            tables.push(table);
        }
        for (options, layout) in document.recv.into_iter().zip(&layout.recv) {
            let table =
                receiver(options, directory, &tables).map_err(|error| layout.locate(error))?;
            tables.push(table);
        }
        for (options, layout) in document.relay.into_iter().zip(&layout.relay) {
            tables.push(relay(options).map_err(|error| layout.locate(error))?);
        }
        if tables.is_empty() {
            let reason =
                "there is nothing to do; add a [[send]], a [[recv]] or a [[relay]] section".into();
            return Err(Fault { offset: None, reason });
        }

        let mut status_socket = None;
        if let Some(socket) = document.status_socket {
            let offset = Some(socket.span().start);
            let socket = status_socket.insert(socket.into_inner());
            resolve("status-socket", [socket], directory)
                .map_err(|error| Fault { offset, reason: error.reason })?;
        }

        let mut findings = Vec::new();
        let layouts = layout.send.iter().chain(&layout.recv).chain(&layout.relay);
        for (table, layout) in tables.iter().zip(layouts) {
            for mut finding in check::examine(table, &tables) {
                let offset = Some(layout.offset_of(finding.key));
                finding.message = format!("{}: {}", location(path, text, offset), finding.message);
                findings.push(finding);
            }
        }
        Ok(Self { status_socket, metrics: document.metrics, tables, findings })
    }
}

fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Fault> {
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map(|span| text.floor_char_boundary(span.start));
        let mut reason = explain(error.message());
        if let Some(hint) = offset.and_then(|offset| explain_look_alike(text, offset)) {
            reason += &hint;
        }
        Fault { offset, reason }
    })
}

/// Why a table cannot be used, and the key that is to blame.
struct TableError {
    key: String,
    reason: String,
}

impl TableError {
    fn new(key: &str, reason: impl ToString) -> Self {
        Self { key: key.into(), reason: reason.to_string() }
    }
}

fn sender(mut options: SendOptions, directory: &Path) -> Result<Table, TableError> {
    if options.reads_stdin() {
        return Err(TableError::new(
            "paths",
            "`paths` cannot have `-`: a daemon has no standard input",
        ));
    }
    resolve("paths", &mut options.paths, directory)?;
    for hosts in &mut options.hosts {
        if let Some(mut file) = hosts.strip_prefix(FILE_PREFIX).map(PathBuf::from) {
            resolve("hosts", [&mut file], directory)?;
            *hosts = format!("{FILE_PREFIX}{}", file.display());
        }
    }
    resolve("watch", &mut options.watch, directory)?;
    resolve("move-sent", &mut options.move_sent, directory)?;
    resolve("state", &mut options.state, directory)?;
    resolve("since", &mut options.since, directory)?;
    resolve("exclude-from", &mut options.exclude_from, directory)?;
    resolve_keys("sign-key", &mut options.sign_key, directory)?;
    resolve_keys("secret", &mut options.secret, directory)?;
    resolve("pcap", &mut options.pcap, directory)?;
    match options.builder().service().build() {
        Ok(config) => Ok(Table::Send(options.into(), config.into())),
        Err(error) => Err(TableError::new(error.setting().unwrap_or("paths"), &error)),
    }
}

fn receiver(
    mut options: ReceiveOptions,
    directory: &Path,
    earlier: &[Table],
) -> Result<Table, TableError> {
    if options.to.is_some() && !options.out.as_os_str().is_empty() {
        return Err(TableError::new("to", "give `out` or `to`, not both"));
    }
    if options.writes_stdout() {
        return Err(TableError::new(
            "to",
            "`to` cannot be the daemon's standard output; give a FIFO",
        ));
    }
    resolve("to", &mut options.to, directory)?;
    resolve("out", [&mut options.out], directory)?;
    resolve("exclude-from", &mut options.exclude_from, directory)?;
    resolve("basis", &mut options.basis, directory)?;
    resolve_keys("trust", &mut options.trust, directory)?;
    resolve_keys("secret", &mut options.secret, directory)?;
    resolve("pcap", &mut options.pcap, directory)?;
    let has_same_out = |table: &Table| match table {
        Table::Recv(other, _) => other.place() == options.place(),
        Table::Send(..) | Table::Relay(..) => false,
    };
    if earlier.iter().any(has_same_out) {
        let key = if options.to.is_some() { "to" } else { "out" };
        return Err(TableError::new(
            key,
            format!(
                "`{key}` is that of an earlier section; give one section a list of groups instead"
            ),
        ));
    }
    let builder = options.builder().map_err(|error| TableError::new("out", error))?;
    match builder.service().build() {
        Ok(config) => Ok(Table::Recv(options.into(), config.into())),
        Err(error) => Err(TableError::new(error.setting().unwrap_or("out"), &error)),
    }
}

fn relay(options: RelayOptions) -> Result<Table, TableError> {
    match options.builder().service().build() {
        Ok(config) => Ok(Table::Relay(options.into(), config.into())),
        Err(error) => Err(TableError::new(error.setting().unwrap_or("connect"), &error)),
    }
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
            let expanded = home::expand(path)
                .map_err(|error| TableError::new(key, format!("`{key}`: {error}")))?;
            *path = directory.join(expanded).components().collect();
        }
    }
    Ok(())
}

/// Does the same for key files. One that is given by its name alone may be a systemd credential.
fn resolve_keys<'a>(
    key: &'static str,
    paths: impl IntoIterator<Item = &'a mut PathBuf>,
    directory: &Path,
) -> Result<(), TableError> {
    for path in paths {
        match systemd::credential(path, directory) {
            Some(credential) => *path = credential,
            None => resolve(key, [path], directory)?,
        }
    }
    Ok(())
}

/// The parser's message on one line, with the cure where it lacks one.
fn explain(message: &str) -> String {
    let cure = match message {
        _ if message.starts_with("invalid type: map, expected a sequence") => {
            "; write [[send]], [[recv]] and [[relay]] with two brackets"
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
    let line = message.trim().replace('\n', "; ").replace("unknown field", "unknown key");
    format!("{}{cure}", Printable::bytes(line.as_bytes()))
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
            (
                "[[send]]\npaths = ['a']\ngroup = ['239.1.1.1',\n'239.1.1']",
                3,
                "give an address or a name",
            ),
            (
                "[[send]]\nwatch = 'a'\nrepair = '5%'\nlisten = '0.0.0.0'",
                4,
                "cannot go with --repair",
            ),
            ("[[recv]]\nout = 'a'\nconnect = '239.1.1.1'", 3, "the sender's own name"),
            ("\n[[relay]]\ngroup = '239.1.1.1'", 2, "`connect`: give a host's name"),
            ("[[send]]\nwatch = 'a'\ndelete-sent = true", 3, "give --repair or --expect"),
            ("[[send]]\nwatch = 'a'\nexpect = 1\nmove-sent = 'a/b'", 4, "outside it"),
            ("[[send]]\npaths = '/usr'\nsince = 'c.toml'", 3, "must be the old version"),
            ("[[send]]\nwatch = 'a'\nttl = 300", 3, "0 to 255"),
            ("[[send]]\nwatch = 'a'\nfec = 'rs'", 3, "`raptorq`"),
            ("[[send]]\nwatch = 'a'\n[[send]]\nwatch = 'b'\ndscp = 64", 5, "0 to 63"),
            ("[[send]]\nwatch = 'a'\nsign-key = 'absent'", 3, "No such file"),
            ("[[send]]\nwatch = 'a'\n\n'mtu' = 9", 4, "at least 256"),
            ("[[send]]\nname = '''\nmtu = 1'''\npaths = 'a'\nmtu = 9", 5, "at least 256"),
            ("[[send]]\nwatch = 'a'\nsecret = 'absent'", 3, "No such file"),
            ("[[recv]]\nout = 'a'\nsecret = 'absent'", 3, "No such file"),
            ("[[recv]]\nout = 'a'\ntrust = 'absent'", 3, "No such file"),
            ("[[recv]]\nout = 'a'\nsilent = true\nexec = ''", 4, "give a program"),
            ("[[recv]]\nout = 'a'\nsource = '::1'", 3, "both be IPv4"),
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
    fn relative_paths_start_from_the_config_and_missing_ones_are_waited_for() {
        let text = "[[send]]\npaths = 'new'\nsince = 'old'\nrepair = '5%'\npcap = 'sent'\n\
                    [[send]]\nwatch = 'hot'\nexpect = 1\nmove-sent = 'done'\n\
                    [[recv]]\nout = 'in'\npcap = 'heard'";
        let config = Config::parse(text, Path::new("/absent/c.toml")).ok().unwrap();
        let [Table::Send(update, _), Table::Send(folder, _), Table::Recv(receiver, _)] =
            &config.tables[..]
        else {
            panic!("the tables are in order");
        };
        for (path, name) in [
            (update.paths.first(), "new"),
            (update.since.as_ref(), "old"),
            (update.pcap.as_ref(), "sent"),
            (folder.watch.as_ref(), "hot"),
            (folder.move_sent.as_ref(), "done"),
            (Some(&receiver.out), "in"),
            (receiver.pcap.as_ref(), "heard"),
        ] {
            assert_eq!(path, Some(&Path::new("/absent").join(name)));
        }
        let of_since = config.findings.iter().find(|finding| finding.key == "since").unwrap();
        assert!(of_since.message.contains("line 3") && !config.has_errors());
    }

    #[test]
    fn a_byte_order_mark_and_crlf_change_nothing() {
        let text = "[[recv]]\nout = '/srv/a'\nexec = \"\"\"\nlogger\n-t x\"\"\"\n";
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert!(load(text).unwrap().tables == load(&saved).unwrap().tables);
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
        for (table, flags) in [
            ("send", flags::<SendOptions>()),
            ("recv", flags::<ReceiveOptions>()),
            ("relay", flags::<RelayOptions>()),
        ] {
            let keys = load(&format!("[[{table}]]\nunheard-of = 1")).err().unwrap();
            for flag in flags {
                assert!(keys.contains(&format!("`{flag}`")), "{flag}: {keys}");
            }
        }
    }
}
