//! The metrics, in the text form that Prometheus reads.

use std::collections::BTreeMap;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use rqcast::{
    HostState, HostStatus, LastHeard, ReceiveStatus, ReceiverProgress, RelayStatus, ReportSummary,
    SendStatus,
};

use super::overview::{Row, Snapshot};

/// One metric, which is read from a status of type `S`.
struct Metric<S> {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    read: fn(&S) -> f64,
}

const fn counter<S>(name: &'static str, help: &'static str, read: fn(&S) -> f64) -> Metric<S> {
    Metric { name, kind: Counter, help, read }
}

const fn gauge<S>(name: &'static str, help: &'static str, read: fn(&S) -> f64) -> Metric<S> {
    Metric { name, kind: Gauge, help, read }
}

#[rustfmt::skip]
const SEND: &[Metric<SendStatus>] = &[
    counter("packets", "Packets sent", |s| s.packets as f64),
    counter("bytes", "Bytes sent on the link", |s| s.bytes as f64),
    gauge("bits_per_second", "The rate on the link", |s| s.bits_per_second as f64),
    gauge("transfers", "Files, and bundles of small files, that are being sent", |s| s.transfer_count as f64),
    gauge("offered_bytes", "The size of all that is being sent", |s| s.offered_bytes as f64),
    gauge("unsent_bytes", "Bytes that have not yet gone once", |s| s.unsent_bytes as f64),
    gauge("failures", "Files that cannot be sent", |s| s.failures as f64),
    gauge("paused", "1 while the sender is paused", |s| f64::from(s.is_paused)),
    gauge("links_down", "Links that cannot carry packets", |s| s.down.len() as f64),
    gauge("confirmed", "Receivers that have everything", |s| s.confirmed.len() as f64),
    gauge("unconfirmed", "Receivers that report lacking something", |s| s.unconfirmed.len() as f64),
];

/// A sender has these if it asks for reports.
#[rustfmt::skip]
const RECEIVERS: &[Metric<ReportSummary>] = &[
    gauge("receivers", "Receivers that have reported", |r| r.count as f64),
    gauge("receivers_median_progress_ratio", "The share of the files that half of the receivers have", |r| r.median_progress),
    gauge("receivers_worst_loss_ratio", "The largest share of packets that a receiver loses", |r| r.worst_loss),
    gauge("allowed_bits_per_second", "The rate that the sender allows itself, or 0 for no limit", |r| r.rate.unwrap_or(0) as f64),
];

/// Only the slowest few receivers have these, so that the number of series stays small.
#[rustfmt::skip]
const RECEIVER: &[Metric<ReceiverProgress>] = &[
    gauge("receiver_progress_ratio", "The share of the files that a receiver has", |h| h.progress),
    gauge("receiver_bits_per_second", "The rate at which packets reach a receiver", |h| h.bits_per_second as f64),
    gauge("receiver_loss_ratio", "The share of packets that a receiver loses", |h| h.loss),
];

#[rustfmt::skip]
const RECV: &[Metric<ReceiveStatus>] = &[
    counter("packets", "Packets heard", |s| s.counters.packets as f64),
    counter("bytes", "Bytes of UDP payload heard", |s| s.counters.bytes as f64),
    counter("symbols", "Packets of data that were kept", |s| s.counters.symbols as f64),
    counter("lost", "Packets of data that never came, local drops included", |s| s.counters.lost as f64),
    counter("local_drops", "Packets, or bursts of them, that this host's socket buffer dropped", |s| s.counters.local_drops as f64),
    counter("duplicates", "Packets of data that came again", |s| s.counters.duplicates as f64),
    counter("malformed", "Datagrams that are not ALC packets", |s| s.counters.malformed as f64),
    counter("invalid", "Packets that do not fit their file", |s| s.counters.invalid as f64),
    counter("unauthentic", "Datagrams that the secret does not open", |s| s.counters.unauthentic as f64),
    counter("refused", "Lists of files, and files, that were refused", |s| s.counters.refused as f64),
    counter("delivered", "Files delivered", |s| s.counters.delivered as f64),
    counter("delivered_bytes", "Bytes delivered", |s| s.counters.delivered_bytes as f64),
    counter("mismatches", "Downloads that failed their digest", |s| s.counters.mismatches as f64),
    counter("failures", "Files that could not be stored", |s| s.counters.failures as f64),
    gauge("bits_per_second", "The rate of UDP payload", |s| s.bits_per_second as f64),
    gauge("missed_files", "Files of hot folders that are missed, and have been neither sent again nor written off", |s| s.missed as f64),
    gauge("loss_ratio", "The share of packets lost lately", |s| s.loss),
    gauge("transfers", "Downloads under way", |s| s.transfer_count as f64),
];

#[rustfmt::skip]
const RELAY: &[Metric<RelayStatus>] = &[
    counter("packets", "Packets passed on", |s| s.packets as f64),
    counter("bytes", "Bytes of UDP payload passed on", |s| s.bytes as f64),
    counter("reports", "Reports passed back", |s| s.reports as f64),
    gauge("connected", "1 while the sender has a channel open to the relay", |s| f64::from(s.is_connected)),
    gauge("links_down", "Links that cannot carry packets", |s| s.down.len() as f64),
];

const HOST_COUNT: &[Metric<usize>] =
    &[gauge("hosts", "Hosts in each `state`", |&count| count as f64)];
const HOST: &[Metric<HostStatus>] = &[gauge(
    "host_state",
    "1 for each of the first 20 hosts that are not `ok`, with its `host` and `state`",
    |_| 1.0,
)];
const HOST_STATES: [HostState; 5] = [
    HostState::Ok,
    HostState::Failed,
    HostState::Incomplete,
    HostState::Silent,
    HostState::Unheard,
];
const MAX_NAMED_HOSTS: usize = 20;

const LAST_HEARD: &[Metric<LastHeard>] =
    &[gauge("sender_silence_seconds", "The time since a sender was last heard", |s| {
        s.seconds as f64
    })];

/// Lists the name and the meaning of every metric, for the manual.
#[cfg(test)]
pub(crate) fn descriptions() -> Vec<(String, &'static str)> {
    fn describe<S>(side: &str, metrics: &[Metric<S>]) -> Vec<(String, &'static str)> {
        let describe_one = |metric: &Metric<S>| {
            let suffix = if matches!(metric.kind, Counter) { "_total" } else { "" };
            (format!("rqcast_{side}_{}{suffix}", metric.name), metric.help)
        };
        metrics.iter().map(describe_one).collect()
    }
    [
        describe("send", SEND),
        describe("send", RECEIVERS),
        describe("send", RECEIVER),
        describe("send", HOST_COUNT),
        describe("send", HOST),
        describe("recv", RECV),
        describe("recv", LAST_HEARD),
        describe("relay", RELAY),
    ]
    .concat()
}

pub(super) fn render(snapshot: Snapshot) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(SnapshotCollector(snapshot)));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}

struct SnapshotCollector(Snapshot);

impl std::fmt::Debug for SnapshotCollector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SnapshotCollector")
    }
}

impl Collector for SnapshotCollector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let senders = series_of_tables(&self.0.send);
        let mut audiences = Vec::new();
        let mut hosts = Vec::new();
        for sender in &senders {
            let Some(receivers) = &sender.status.receivers else { continue };
            audiences.push(Series { labels: sender.labels.clone(), status: receivers });
            for host in &receivers.slowest {
                let mut labels = sender.labels.clone();
                labels.push(("address", host.address.to_string()));
                labels.push(("host", host.host.clone()));
                labels.push(("id", host.id.clone()));
                hosts.push(Series { labels, status: host });
            }
        }
        encode(&mut encoder, "send", SEND, &senders)?;
        encode(&mut encoder, "send", RECEIVERS, &audiences)?;
        encode(&mut encoder, "send", RECEIVER, &hosts)?;
        encode_host_states(&mut encoder, &senders)?;
        let receivers = series_of_tables(&self.0.recv);
        let mut heard = Vec::new();
        for receiver in &receivers {
            for sender in &receiver.status.last_heard {
                let mut labels = receiver.labels.clone();
                labels.push(("address", sender.address.to_string()));
                heard.push(Series { labels, status: sender });
            }
        }
        encode(&mut encoder, "recv", RECV, &receivers)?;
        encode(&mut encoder, "recv", LAST_HEARD, &heard)?;
        encode(&mut encoder, "relay", RELAY, &series_of_tables(&self.0.relay))
    }
}

fn encode_host_states(
    encoder: &mut DescriptorEncoder<'_>,
    senders: &[Series<'_, SendStatus>],
) -> std::fmt::Result {
    let mut counts = Vec::new();
    let mut named = Vec::new();
    for sender in senders
        .iter()
        .filter(|sender| sender.status.expected.is_some() || sender.status.receivers.is_some())
    {
        let labels_for =
            |state: HostState| [&sender.labels[..], &[("state", state.to_string())]].concat();
        let hosts = &sender.status.hosts;
        for state in HOST_STATES {
            counts
                .push((labels_for(state), hosts.iter().filter(|host| host.state == state).count()));
        }
        // Two receivers may have one name, and two series cannot have the same labels.
        let lacking = hosts.iter().filter(|host| host.state != HostState::Ok);
        let distinct: BTreeMap<_, _> =
            lacking.map(|host| ((host.state, &host.host), host)).collect();
        for host in distinct.into_values().take(MAX_NAMED_HOSTS) {
            let mut labels = labels_for(host.state);
            labels.push(("host", host.host.clone()));
            named.push(Series { labels, status: host });
        }
    }
    let counts: Vec<_> = counts
        .iter()
        .map(|(labels, count)| Series { labels: labels.clone(), status: count })
        .collect();
    encode(encoder, "send", HOST_COUNT, &counts)?;
    encode(encoder, "send", HOST, &named)
}

/// What one sample of each metric is read from, and its labels.
struct Series<'a, S> {
    labels: Vec<(&'static str, String)>,
    status: &'a S,
}

fn series_of_tables<S>(rows: &[Row<S>]) -> Vec<Series<'_, S>> {
    let mut all = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let labels = vec![("table", (index + 1).to_string()), ("path", row.path.clone())];
        all.push(Series { labels, status: &row.status });
    }
    all
}

fn encode<S>(
    encoder: &mut DescriptorEncoder<'_>,
    side: &str,
    metrics: &[Metric<S>],
    all_series: &[Series<'_, S>],
) -> std::fmt::Result {
    if all_series.is_empty() {
        return Ok(());
    }
    for metric in metrics {
        let name = format!("rqcast_{side}_{}", metric.name);
        let mut family = encoder.encode_descriptor(&name, metric.help, None, metric.kind)?;
        for series in all_series {
            let mut sample = family.encode_family(&series.labels)?;
            let value = (metric.read)(series.status);
            match metric.kind {
                Counter => sample.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)?,
                _ => sample.encode_gauge(&value)?,
            }
        }
    }
    Ok(())
}
