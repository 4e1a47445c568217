//! The Prometheus endpoint.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::board::{Board, Row, Snapshot};
use super::clients;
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

pub(super) struct Server {
    pub(super) address: SocketAddr,
    task: JoinSet<()>,
}

impl Server {
    pub(super) fn start(address: SocketAddr, board: Arc<Board>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let (listener, mut task) = (TcpListener::from_std(listener)?, JoinSet::new());
        task.spawn(async move {
            let accept = || async { Ok(answer(listener.accept().await?.0, board.clone())) };
            clients::serve(accept).await
        });
        Ok(Self { address, task })
    }

    /// Returns once the address is free.
    pub(super) async fn stop(mut self) {
        self.task.shutdown().await;
    }
}

/// Answers one request, of which only the first line matters.
async fn answer(mut client: TcpStream, board: Arc<Board>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut client).take(8192)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, kind, body) = match request.split([' ', '?']).collect::<Vec<_>>()[..] {
        ["GET", "/metrics" | "/", ..] => {
            let (mut registry, mut body) = (Registry::default(), String::new());
            registry.register_collector(Box::new(Figures(board.snapshot())));
            prometheus_client::encoding::text::encode(&mut body, &registry)
                .map_err(io::Error::other)?;
            ("200 OK", "application/openmetrics-text; version=1.0.0; charset=utf-8", body)
        }
        _ => ("404 Not Found", "text/plain", "GET /metrics\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    client.write_all((head + &body).as_bytes()).await
}
