//! The metrics, in the text form that Prometheus reads.

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::overview::{Row, Snapshot};
use crate::{recv, send};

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
const SEND: &[Metric<send::Status>] = &[
    counter("packets", "Packets sent", |s| s.packets as f64),
    counter("bytes", "Bytes sent on the link", |s| s.bytes as f64),
    gauge("bits_per_second", "The rate on the link", |s| s.bits_per_second as f64),
    gauge("transfers", "Files and bundles on offer", |s| s.transfer_count as f64),
    gauge("offered_bytes", "Bytes on offer", |s| s.offered_bytes as f64),
    gauge("unsent_bytes", "Bytes that have not yet gone once", |s| s.unsent_bytes as f64),
    gauge("failures", "Files that cannot be sent", |s| s.failures as f64),
    gauge("links_down", "Links that cannot carry packets", |s| s.down.len() as f64),
    gauge("confirmed", "Receivers that have everything", |s| s.confirmed.len() as f64),
    gauge("unconfirmed", "Receivers that report lacking something", |s| s.unconfirmed.len() as f64),
];

#[rustfmt::skip]
const RECV: &[Metric<recv::Status>] = &[
    counter("packets", "Packets heard", |s| s.counters.packets as f64),
    counter("bytes", "Bytes of UDP payload heard", |s| s.counters.bytes as f64),
    counter("symbols", "Symbols kept", |s| s.counters.symbols as f64),
    counter("lost", "Symbols that never came, local drops included", |s| s.counters.lost as f64),
    counter("local_drops", "Reads that this host's socket buffer dropped", |s| s.counters.local_drops as f64),
    counter("duplicates", "Symbols that came again", |s| s.counters.duplicates as f64),
    counter("malformed", "Datagrams that are not ALC packets", |s| s.counters.malformed as f64),
    counter("invalid", "Packets that do not fit their object", |s| s.counters.invalid as f64),
    counter("unauthentic", "Datagrams that the secret does not open", |s| s.counters.unauthentic as f64),
    counter("refused", "File tables and files refused", |s| s.counters.refused as f64),
    counter("delivered", "Files delivered", |s| s.counters.delivered as f64),
    counter("delivered_bytes", "Bytes delivered", |s| s.counters.delivered_bytes as f64),
    counter("mismatches", "Downloads that failed their digest", |s| s.counters.mismatches as f64),
    counter("failures", "Files that could not be stored", |s| s.counters.failures as f64),
    gauge("bits_per_second", "The rate of UDP payload", |s| s.bits_per_second as f64),
    gauge("loss_ratio", "The share of symbols lost lately", |s| s.loss),
    gauge("transfers", "Downloads under way", |s| s.transfer_count as f64),
];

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
        encode(&mut encoder, "send", SEND, &self.0.send)?;
        encode(&mut encoder, "recv", RECV, &self.0.recv)
    }
}

fn encode<S>(
    encoder: &mut DescriptorEncoder<'_>,
    side: &str,
    metrics: &[Metric<S>],
    rows: &[Row<S>],
) -> std::fmt::Result {
    if rows.is_empty() {
        return Ok(());
    }
    for metric in metrics {
        let name = format!("rqcast_{side}_{}", metric.name);
        let mut family = encoder.encode_descriptor(&name, metric.help, None, metric.kind)?;
        for (index, row) in rows.iter().enumerate() {
            let labels = [("table", (index + 1).to_string()), ("path", row.path.clone())];
            let mut sample = family.encode_family(&labels)?;
            let value = (metric.read)(&row.status);
            match metric.kind {
                Counter => sample.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)?,
                _ => sample.encode_gauge(&value)?,
            }
        }
    }
    Ok(())
}
