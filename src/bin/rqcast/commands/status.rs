//! `rqcast status`.

use std::path::PathBuf;

use rqcast::internals::text;
use rqcast::internals::text::Printable;
use serde_json::Value;

use super::ask_daemon::{ask, no_answer};
use crate::exit::{Exit, Fatal};
use crate::output::{self, json};
use crate::sys::socket;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// The daemon's `status-socket`, if its config sets one
    #[arg(long, value_name = "PATH")]
    status_socket: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<Exit, Fatal> {
    let path = socket::find(options.status_socket.as_deref());
    // The answer is left untyped, so that this also reads a daemon of another version.
    let snapshot: Value = ask(&path, "").map_err(|error| no_answer(&path, &error))?;
    output::print(if options.json { json::line(&snapshot) } else { render(&snapshot) });
    Ok(Exit::Done)
}

fn render(snapshot: &Value) -> String {
    let mut lines = Vec::new();
    if snapshot["reload_error"].is_string() {
        let reason = printable(&snapshot["reload_error"]);
        lines.push(format!("the last reload was rejected, and the old config runs: {reason}"));
    }
    if snapshot["metrics_error"].is_string() {
        lines.push(printable(&snapshot["metrics_error"]).to_string());
    }
    for table in list(&snapshot["send"]) {
        render_sender(table, &mut lines);
    }
    for table in list(&snapshot["recv"]) {
        render_receiver(table, &mut lines);
    }
    for table in list(&snapshot["relay"]) {
        render_relay(table, &mut lines);
    }
    lines.join("\n") + "\n"
}

fn render_sender(table: &Value, lines: &mut Vec<String>) {
    let number = |key: &str| table[key].as_u64().unwrap_or(0);
    lines.push(format!("send {}: {}", printable(&table["path"]), printable(&table["state"])));
    if table["paused"] == true {
        lines.push("  paused".into());
    }
    render_links(table, lines);
    lines.push(format!(
        "  {}; {} in {}, {} not yet sent once; {} failed",
        text::rate(number("bits_per_second")),
        text::size(number("offered_bytes")),
        text::count(number("transfer_count"), "transfer"),
        text::size(number("unsent_bytes")),
        number("failures"),
    ));
    // A daemon of the first release names only single files and bundles.
    for name in list(table.get("offering").unwrap_or(&table["transfers"])) {
        lines.push(format!("  sending {}", printable(name)));
    }
    for path in list(&table["waiting_for"]) {
        lines.push(format!(
            "  waiting for {}: {}",
            printable(&path["name"]),
            printable(&path["reason"])
        ));
    }
    render_failures(table, lines);
    for host in
        list(&table["hosts"]).filter(|host| host["state"] != "ok" && host["state"] != "incomplete")
    {
        let reason = if host["reason"].is_string() {
            format!(": {}", printable(&host["reason"]))
        } else {
            String::new()
        };
        lines.push(format!(
            "  host {}: {}{reason}",
            printable(&host["host"]),
            printable(&host["state"])
        ));
    }
    if table["state"] == "running" && number("transfer_count") == 0 {
        // There is nothing to confirm.
        return;
    }
    if let Some(expected) = table["expected"].as_u64() {
        lines.push(format!("  {} of {expected} confirmed", list(&table["confirmed"]).count()));
    }
    render_receivers(&table["receivers"], lines);
    let what = match number("failures") {
        0 => "everything".to_owned(),
        failures => format!("all but the {} left out", text::count(failures, "file")),
    };
    for host in list(&table["confirmed"]) {
        lines.push(format!("  {} has {what}", printable(host)));
    }
    for host in list(&table["unconfirmed"]) {
        lines.push(format!("  {} does not have everything", printable(host)));
    }
}

fn render_links(table: &Value, lines: &mut Vec<String>) {
    for link in list(&table["sending"]) {
        lines.push(format!("  to {}", printable(link)));
    }
    for link in list(&table["down"]) {
        lines.push(format!("  link down: {}", printable(link)));
    }
}

fn render_relay(table: &Value, lines: &mut Vec<String>) {
    let number = |key: &str| table[key].as_u64().unwrap_or(0);
    lines.push(format!("relay {}: {}", printable(&table["path"]), printable(&table["state"])));
    render_links(table, lines);
    lines.push(format!(
        "  {}; {}; {} passed on, and {} back",
        if table["connected"] == true { "connected" } else { "waiting for the sender" },
        text::rate(number("bits_per_second")),
        text::size(number("bytes")),
        text::count(number("reports"), "report"),
    ));
}

/// Says how the receivers that report to a sender stand.
fn render_receivers(receivers: &Value, lines: &mut Vec<String>) {
    let percent = |share: &Value| 100.0 * share.as_f64().unwrap_or(0.0);
    let Some(count) = receivers["count"].as_u64().filter(|&count| count > 0) else { return };
    lines.push(format!(
        "  {} reporting; median progress {:.0}%, worst loss {:.1}%",
        text::count(count, "receiver"),
        percent(&receivers["median_progress"]),
        percent(&receivers["worst_loss"]),
    ));
    if let Some(rate) = receivers["rate"].as_u64()
        && receivers["limited_by"].is_string()
    {
        lines.push(format!(
            "  held back to {} by {}",
            text::rate(rate),
            printable(&receivers["limited_by"])
        ));
    }
    let is_receiving = |host: &&Value| host["has_all"] == false && host["bits_per_second"] != 0;
    for host in list(&receivers["slowest"]).filter(is_receiving) {
        lines.push(format!(
            "    {} ({}): {:.0}%, {}, loss {:.1}%",
            printable(&host["address"]),
            printable(&host["host"]),
            percent(&host["progress"]),
            text::rate(host["bits_per_second"].as_u64().unwrap_or(0)),
            percent(&host["loss"]),
        ));
    }
}

fn render_receiver(table: &Value, lines: &mut Vec<String>) {
    let number = |key: &str| table[key].as_u64().unwrap_or(0);
    lines.push(format!("recv {}: {}", printable(&table["path"]), printable(&table["state"])));
    for link in list(&table["listening"]) {
        lines.push(format!("  on {}", printable(link)));
    }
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
    for sender in list(&table["senders"]) {
        let pause = if sender["paused"] == true { ", which has paused" } else { "" };
        lines.push(format!("  hears {}{pause}", printable(&sender["address"])));
    }
    for sender in list(&table["last_heard"]) {
        let seconds = sender["seconds"].as_u64().unwrap_or(0);
        lines.push(format!("  last heard {} {seconds} s ago", printable(&sender["address"])));
    }
    // A daemon of the first release has no totals.
    for item in list(table.get("totals").unwrap_or(&table["transfers"])) {
        let size = |key: &str| item[key].as_u64().map_or("?".into(), text::size);
        let name = printable(&item["name"]);
        lines.push(format!("  receiving {name}: {} of {}", size("received"), size("size")));
    }
    render_failures(table, lines);
    if number("missed") > 0 {
        lines.push(format!(
            "  {} missed; `rqcast audit` lists which",
            text::count(number("missed"), "file")
        ));
    }
    if number("omitted") > 0 {
        lines.push(format!("  its senders left out {}", text::count(number("omitted"), "file")));
    }
    if table["state"] != "running" && number("resumable_bytes") > 0 {
        lines.push(format!("  {} is kept to resume from", text::size(number("resumable_bytes"))));
    }
}

fn render_failures(table: &Value, lines: &mut Vec<String>) {
    for file in list(&table["failed"]) {
        let retry = if file["retrying"] == true { " (will try again)" } else { "" };
        lines.push(format!(
            "  failed {}: {}{retry}",
            printable(&file["name"]),
            printable(&file["reason"])
        ));
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn printable(value: &Value) -> Printable<'_> {
    Printable::bytes(value.as_str().unwrap_or_default().as_bytes())
}
