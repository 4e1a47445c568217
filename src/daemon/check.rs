//! What is wrong with a valid config on this host: programs and paths that are not there.

use std::path::Path;

use nix::unistd::{AccessFlags, access};

use super::table::Table;
use crate::base::text::Printable;
use crate::net::Group;
use crate::{recv, send};

/// Where the C library looks for a program when `PATH` is not set.
const DEFAULT_SEARCH_PATH: &str = "/bin:/usr/bin";

/// Something that the user should know about one table.
pub(super) struct Finding {
    /// The key whose line is to be named.
    pub(super) key: &'static str,
    pub(super) message: String,
    /// Whether it fails `--check`. What a service waits for does not.
    pub(super) is_error: bool,
}

impl Finding {
    fn warning(key: &'static str, message: String) -> Self {
        Self { key, message, is_error: false }
    }
}

/// Examines `table`, which is one of `all`.
pub(super) fn examine(table: &Table, all: &[Table]) -> Vec<Finding> {
    match table {
        Table::Send(sender) => examine_sender(sender.options()),
        Table::Recv(receiver) => examine_receiver(receiver.options(), all),
    }
}

fn examine_sender(options: &send::Options) -> Vec<Finding> {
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

fn examine_receiver(options: &recv::Options, all: &[Table]) -> Vec<Finding> {
    let mut findings = Vec::new();
    if let Some(command) = &options.exec {
        findings.extend(missing_program(command));
    }
    if let Some(capture) = &options.pcap {
        findings.extend(missing_path("pcap", capture));
    }
    findings.extend(unusable_directory(&options.out));
    for table in all {
        if let Table::Send(sender) = table {
            findings.extend(own_sender(options, sender.options()));
        }
    }
    findings
}

fn missing_path(key: &'static str, path: &Path) -> Option<Finding> {
    let error = path.metadata().err()?;
    let path = Printable::path(path);
    Some(Finding::warning(key, format!("`{key}` {path}: {error}; the daemon waits for it")))
}

/// A missing `out` is created, but one whose parent is missing too may be a slip or an unmounted disk.
fn unusable_directory(out: &Path) -> Option<Finding> {
    let shown = Printable::path(out);
    if out.exists() && !out.is_dir() {
        return Some(Finding::warning("out", format!("`out` {shown} is not a directory")));
    }
    let parent = out.parent().filter(|parent| !parent.exists())?;
    let parent = Printable::path(parent);
    let message = format!("`out` {shown}: {parent} does not exist; the daemon tries to create it");
    Some(Finding::warning("out", message))
}

fn missing_program(command: &str) -> Option<Finding> {
    let program = &recv::CommandLine::parse(command).ok()?.program;
    let problem = if program.contains('/') {
        if is_executable(Path::new(program)) {
            return None;
        }
        "is not an executable file"
    } else {
        let search_path = std::env::var_os("PATH").unwrap_or_else(|| DEFAULT_SEARCH_PATH.into());
        let mut directories = std::env::split_paths(&search_path);
        if directories.any(|directory| is_executable(&directory.join(program))) {
            return None;
        }
        "is not found in PATH"
    };
    let program = Printable(program.as_bytes());
    let message = format!("`exec` runs {program}, which {problem}; give a program's full path");
    Some(Finding { key: "exec", message, is_error: true })
}

fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

/// Multicast loops back, so a receiver stores a second copy of all that its own host sends.
fn own_sender(receiver: &recv::Options, sender: &send::Options) -> Option<Finding> {
    let uses_capture = receiver.pcap.is_some() || sender.pcap.is_some();
    let names_interfaces = !receiver.interface.is_empty() && !sender.interface.is_empty();
    let shares_interface = receiver.interface.iter().any(|name| sender.interface.contains(name));
    if uses_capture || receiver.source.is_some() || (names_interfaces && !shares_interface) {
        return None;
    }
    let sent_to = Group::or_default(&sender.group);
    let heard = Group::or_default(&receiver.group);
    let group =
        heard.iter().find(|group| group.0.ip().is_multicast() && sent_to.contains(group))?;
    let message = format!(
        "this table hears this host's own [[send]] to {group}, and stores a copy of its files; \
         if that is not meant, remove one of the two or change its `group`"
    );
    Some(Finding::warning("group", message))
}
