//! The metrics, in the text form that Prometheus reads.

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::board::{Row, Snapshot};
use crate::{recv, send};

/// A name, a kind, a description, and how to read it.
type Metric<S> = (&'static str, MetricType, &'static str, fn(&S) -> f64);

#[rustfmt::skip]
const SEND: &[Metric<send::Status>] = &[
    ("packets", Counter, "Packets sent", |s| s.packets as f64),
    ("bytes", Counter, "Bytes sent on the link", |s| s.bytes as f64),
    ("bits_per_second", Gauge, "The rate on the link", |s| s.bits_per_second as f64),
    ("transfers", Gauge, "Files and bundles on offer", |s| s.transfer_count as f64),
    ("offered_bytes", Gauge, "Bytes on offer", |s| s.offered_bytes as f64),
    ("unsent_bytes", Gauge, "Bytes that have not yet gone once", |s| s.unsent_bytes as f64),
    ("failures", Gauge, "Files that cannot be sent", |s| s.failures as f64),
    ("links_down", Gauge, "Links that cannot carry packets", |s| s.down.len() as f64),
    ("confirmed", Gauge, "Receivers that have everything", |s| s.confirmed.len() as f64),
    ("unconfirmed", Gauge, "Receivers that report lacking something", |s| s.unconfirmed.len() as f64),
];

#[rustfmt::skip]
const RECV: &[Metric<recv::Status>] = &[
    ("packets", Counter, "Packets heard", |s| s.counters.packets as f64),
    ("bytes", Counter, "Bytes of UDP payload heard", |s| s.counters.bytes as f64),
    ("symbols", Counter, "Symbols kept", |s| s.counters.symbols as f64),
    ("lost", Counter, "Symbols that never came, local drops included", |s| s.counters.lost as f64),
    ("local_drops", Counter, "Reads that this host's socket buffer dropped", |s| s.counters.local_drops as f64),
    ("duplicates", Counter, "Symbols that came again", |s| s.counters.duplicates as f64),
    ("malformed", Counter, "Datagrams that are not ALC packets", |s| s.counters.malformed as f64),
    ("invalid", Counter, "Packets that do not fit their object", |s| s.counters.invalid as f64),
    ("unauthentic", Counter, "Datagrams that the secret does not open", |s| s.counters.unauthentic as f64),
    ("refused", Counter, "File tables and files refused", |s| s.counters.refused as f64),
    ("delivered", Counter, "Files delivered", |s| s.counters.delivered as f64),
    ("delivered_bytes", Counter, "Bytes delivered", |s| s.counters.delivered_bytes as f64),
    ("mismatches", Counter, "Downloads that failed their digest", |s| s.counters.mismatches as f64),
    ("failures", Counter, "Files that could not be stored", |s| s.counters.failures as f64),
    ("bits_per_second", Gauge, "The rate of UDP payload", |s| s.bits_per_second as f64),
    ("loss_ratio", Gauge, "The share of symbols lost lately", |s| s.loss),
    ("transfers", Gauge, "Downloads under way", |s| s.transfer_count as f64),
];

pub(super) fn render(snapshot: Snapshot) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Figures(snapshot)));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)?;
    Ok(text)
}

struct Figures(Snapshot);

impl std::fmt::Debug for Figures {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Figures")
    }
}

impl Collector for Figures {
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
    for &(name, kind, help, read) in metrics.iter().filter(|_| !rows.is_empty()) {
        let name = format!("rqcast_{side}_{name}");
        let mut family = encoder.encode_descriptor(&name, help, None, kind)?;
        for (index, row) in rows.iter().enumerate() {
            let labels = [("table", (index + 1).to_string()), ("path", row.path.clone())];
            let mut sample = family.encode_family(&labels)?;
            match kind {
                Counter => sample
                    .encode_counter::<prometheus_client::encoding::NoLabelSet, _, u64>(
                        &(read(&row.status) as u64),
                        None,
                    )?,
                _ => sample.encode_gauge(&read(&row.status))?,
            }
        }
    }
    Ok(())
}
