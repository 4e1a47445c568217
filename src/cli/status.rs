//! `rqcast status`.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::{Exit, Fatal, console};
use crate::base::json;
use crate::base::text::{self, Printable};
use crate::daemon::status::{SYSTEM_SOCKET, default_socket};

#[derive(clap::Args)]
pub(super) struct Options {
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// The daemon's `status-socket`, if its config sets one
    #[arg(long, value_name = "PATH")]
    status_socket: Option<PathBuf>,
}

pub(super) fn run(options: &Options) -> Result<Exit, Fatal> {
    let own = Some(default_socket()).filter(|path| path.exists());
    let path = options.status_socket.clone().or(own).unwrap_or_else(|| SYSTEM_SOCKET.into());
    let snapshot = fetch(&path).map_err(|error| {
        Fatal::failed(format!(
            "no daemon answers at {}: {error}; start it, or give --status-socket",
            Printable::path(&path)
        ))
    })?;
    console::print(if options.json { json::line(&snapshot) } else { render(&snapshot) });
    Ok(Exit::Done)
}

/// Untyped, so that it also reads a daemon of another version.
fn fetch(path: &Path) -> io::Result<Value> {
    let socket = UnixStream::connect(path)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok(serde_json::from_reader(io::BufReader::new(socket.take(64 << 20)))?)
}

fn render(snapshot: &Value) -> String {
    let mut lines = Vec::new();
    for table in list(&snapshot["send"]) {
        let number = |key: &str| table[key].as_u64().unwrap_or(0);
        lines.push(format!("send {}: {}", words(&table["path"]), words(&table["state"])));
        lines.extend(list(&table["sending"]).map(|link| format!("  to {}", words(link))));
        lines.push(format!(
            "  {}; {} on offer in {}, {} not yet sent once; {} failed",
            text::rate(number("bits_per_second")),
            text::size(number("offered_bytes")),
            text::count(number("transfer_count"), "transfer"),
            text::size(number("unsent_bytes")),
            number("failures"),
        ));
        lines.extend(list(&table["transfers"]).map(|name| format!("  sending {}", words(name))));
        lines.extend(
            list(&table["confirmed"]).map(|host| format!("  {} has everything", words(host))),
        );
        lines.extend(
            list(&table["unconfirmed"])
                .map(|host| format!("  {} does not have everything", words(host))),
        );
    }
    for table in list(&snapshot["recv"]) {
        let number = |key: &str| table[key].as_u64().unwrap_or(0);
        lines.push(format!("recv {}: {}", words(&table["path"]), words(&table["state"])));
        lines.extend(list(&table["listening"]).map(|link| format!("  on {}", words(link))));
        lines.push(format!(
            "  {}; loss {:.1}%; {}; {} delivered ({}), {} failed, {} refused",
            text::rate(number("bits_per_second")),
            100.0 * table["loss"].as_f64().unwrap_or(0.0),
            text::count(number("local_drops"), "local drop"),
            text::count(number("delivered"), "file"),
            text::size(number("delivered_bytes")),
            number("failures"),
            number("refused"),
        ));
        lines.extend(
            list(&table["senders"]).map(|sender| format!("  hears {}", words(&sender["address"]))),
        );
        lines.extend(list(&table["transfers"]).map(|transfer| {
            let [received, size] = ["received", "size"]
                .map(|key| transfer[key].as_u64().map_or("?".into(), text::size));
            format!("  receiving {}: {received} of {size}", words(&transfer["name"]))
        }));
    }
    lines.join("\n") + "\n"
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn words(value: &Value) -> Printable<'_> {
    Printable(value.as_str().unwrap_or_default().as_bytes())
}
