//! What is said at the end of a run: how each host has fared, and the event `summary`.

use std::time::Duration;

use rqcast::internals::text;
use rqcast::{HostState, HostStatus, Outcome, ReceiveStatus, RelayStatus, SendStatus};
use serde_json::{Value, json};

use crate::output;

/// How a run has ended, or why it could not go on.
pub(crate) type Ending<'a> = Result<Outcome, &'a str>;

fn print_json(ending: Ending<'_>, mut fields: Value) {
    fields["outcome"] = match ending {
        Ok(Outcome::Complete) => "complete",
        Ok(Outcome::Failed) => "failed",
        Ok(Outcome::Stopped) => "stopped",
        Ok(_) => "incomplete",
        Err(_) => "error",
    }
    .into();
    fields["error"] = json!(ending.err());
    output::print(output::json::event("summary", None, fields));
}

pub(crate) fn print_json_of_sender(ending: Ending<'_>, status: &SendStatus) {
    print_json(
        ending,
        json!({ "hosts": status.hosts, "others": status.other_hosts, "compression_ratio": compression_ratio(status) }),
    );
}

/// There is none if nothing has been compressed.
fn compression_ratio(status: &SendStatus) -> Option<f64> {
    (status.compressed_bytes > 0)
        .then(|| status.compressed_plain_bytes as f64 / status.compressed_bytes as f64)
}

pub(crate) fn log_compression(status: &SendStatus) {
    if let Some(ratio) = compression_ratio(status) {
        let [plain, compressed] =
            [status.compressed_plain_bytes, status.compressed_bytes].map(text::size);
        tracing::info!("compressed {plain} to {compressed}, a ratio of {ratio:.1} to 1");
    }
}

pub(crate) fn print_json_of_receiver(ending: Ending<'_>, status: &ReceiveStatus) {
    print_json(
        ending,
        json!({ "files": status.counters.delivered, "bytes": status.counters.delivered_bytes }),
    );
}

pub(crate) fn print_json_of_relay(ending: Ending<'_>, status: &RelayStatus) {
    print_json(
        ending,
        json!({ "packets": status.packets, "bytes": status.bytes, "reports": status.reports }),
    );
}

pub(crate) fn print_json_of_doctor(ending: Ending<'_>) {
    print_json(ending, json!({}));
}

/// One line for each host, in columns.
pub(crate) fn host_table(hosts: &[HostStatus]) -> String {
    let width = hosts.iter().map(|host| host.host.chars().count()).max().unwrap_or(0);
    let mut table = String::new();
    for host in hosts {
        let time = host.seconds.map(|seconds| text::duration(Duration::from_secs_f64(seconds)));
        let detail = host.reason.clone().or(time).unwrap_or_default();
        table += format!("{:width$}  {:10}  {detail}", host.host, host.state).trim_end();
        table.push('\n');
    }
    table
}

pub(crate) fn log_lacking_hosts(hosts: &[HostStatus]) {
    for host in hosts.iter().filter(|host| host.state != HostState::Ok) {
        match (host.address, &host.reason) {
            (Some(address), Some(reason)) => {
                tracing::warn!("{address} ({}) does not have everything: {reason}", host.host)
            }
            _ => tracing::warn!("{} is {}", host.host, host.state),
        }
    }
}
