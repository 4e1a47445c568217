//! What is wrong with a valid config on this host: programs and paths that are not there.

use std::net::SocketAddr;
use std::path::Path;

use rqcast::internals::text::Printable;
use rqcast::internals::{DEFAULT_GROUP, parse_address};

use super::table::Table;
use crate::flags::{ReceiveOptions, SendOptions};
use crate::sys::process;

/// Where the C library looks for a program when `PATH` is not set.
const DEFAULT_SEARCH_PATH: &str = "/bin:/usr/bin";

/// Something that the user should know about one table.
pub(super) struct Remark {
    /// The key whose line is to be named.
    pub(super) key: &'static str,
    pub(super) message: String,
    /// Whether it fails `--check`. What a service waits for does not.
    pub(super) is_error: bool,
}

impl Remark {
    fn warning(key: &'static str, message: String) -> Self {
        Self { key, message, is_error: false }
    }
}

/// Examines `table`, which is one of `all`.
pub(super) fn examine(table: &Table, all: &[Table]) -> Vec<Remark> {
    match table {
        Table::Send(options, _) => examine_sender(options),
        Table::Recv(options, _) => examine_receiver(options, all),
        Table::Relay(..) => Vec::new(),
    }
}

fn examine_sender(options: &SendOptions) -> Vec<Remark> {
    let mut findings = Vec::new();
    for path in &options.paths {
        findings.extend(missing_path("paths", path));
    }
    if let Some(folder) = &options.watch {
        findings.extend(missing_path("watch", folder));
    }
    if let Some(old_version) = &options.since {
        findings.extend(missing_path("since", old_version));
    }
    findings
}

fn examine_receiver(options: &ReceiveOptions, all: &[Table]) -> Vec<Remark> {
    let mut findings = Vec::new();
    for (key, command) in [("exec", &options.exec), ("on-complete", &options.on_complete)] {
        findings.extend(command.as_ref().and_then(|command| missing_program(key, command)));
    }
    if let Some(capture) = &options.pcap {
        findings.extend(missing_path("pcap", capture));
    }
    findings.extend(match &options.to {
        Some(path) => missing_path("to", path),
        None => unusable_directory(&options.out),
    });
    for table in all {
        if let Table::Send(sender, _) = table {
            findings.extend(own_sender(options, sender));
        }
    }
    findings
}

fn missing_path(key: &'static str, path: &Path) -> Option<Remark> {
    let error = path.metadata().err()?;
    let path = Printable::path(path);
    Some(Remark::warning(key, format!("`{key}` {path}: {error}; the daemon waits for it")))
}

/// A missing `out` is created, but one whose parent is missing too may be a slip or an unmounted disk.
fn unusable_directory(out: &Path) -> Option<Remark> {
    let shown = Printable::path(out);
    if out.exists() && !out.is_dir() {
        return Some(Remark::warning("out", format!("`out` {shown} is not a directory")));
    }
    let parent = out.parent().filter(|parent| !parent.exists())?;
    let parent = Printable::path(parent);
    let message = format!("`out` {shown}: {parent} does not exist; the daemon tries to create it");
    Some(Remark::warning("out", message))
}

fn missing_program(key: &'static str, command: &str) -> Option<Remark> {
    let program = &shlex::Shlex::new(command).next()?;
    let problem = if program.contains('/') {
        if process::may_execute(Path::new(program)) {
            return None;
        }
        "is not an executable file"
    } else {
        let search_path = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_SEARCH_PATH.into());
        let mut directories = std::env::split_paths(&search_path);
        if directories.any(|directory| process::may_execute(&directory.join(program))) {
            return None;
        }
        "is not found in PATH"
    };
    let program = Printable::bytes(program.as_bytes());
    let message = format!("`{key}` runs {program}, which {problem}; give a program's full path");
    Some(Remark { key, message, is_error: true })
}

/// Multicast loops back, so a receiver stores a second copy of all that its own host sends.
fn own_sender(receiver: &ReceiveOptions, sender: &SendOptions) -> Option<Remark> {
    let uses_capture = receiver.pcap.is_some() || sender.pcap.is_some();
    let names_interfaces = !receiver.interface.is_empty() && !sender.interface.is_empty();
    let shares_interface = receiver.interface.iter().any(|name| sender.interface.contains(name));
    if uses_capture
        || receiver.connect.is_some() && receiver.group.is_empty()
        || receiver.to.is_some()
        || receiver.source.is_some()
        || (names_interfaces && !shares_interface)
    {
        return None;
    }
    let addresses = |groups: &[String]| -> Vec<SocketAddr> {
        let given = groups.iter().filter_map(|group| parse_address(group, DEFAULT_GROUP.port()));
        given.chain(groups.is_empty().then_some(DEFAULT_GROUP)).collect()
    };
    let sent_to = addresses(&sender.group);
    let group = addresses(&receiver.group)
        .into_iter()
        .find(|group| group.ip().is_multicast() && sent_to.contains(group))?;
    let message = format!(
        "this section hears this host's own [[send]] to {group}, and stores a copy of its files; \
         if that is not meant, remove one of the two or change its `group`"
    );
    Some(Remark::warning("group", message))
}
