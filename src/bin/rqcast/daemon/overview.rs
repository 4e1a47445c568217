//! The status of the whole daemon, from which `rqcast status` and the metrics are both made.

use std::sync::{Arc, Mutex};

use rqcast::{ReceiveStatus, RelayStatus, SendStatus};
use serde::Serialize;

use super::table_status::{RunHandle, TableStatus};
use crate::threads::lock;

/// The daemon writes here, and its two servers read.
#[derive(Default)]
pub(super) struct Overview {
    tables: Mutex<Vec<Arc<TableStatus>>>,
    reload_error: Mutex<Option<String>>,
    metrics_error: Mutex<Option<String>>,
}

/// `rqcast status --json` prints this, and the metrics are made from it.
#[derive(Serialize)]
pub(super) struct Snapshot {
    version: &'static str,
    /// Why the last reload was rejected, if it was.
    reload_error: Option<String>,
    /// Why the metrics are not being served, while their address is waited for.
    metrics_error: Option<String>,
    pub(super) send: Vec<Row<SendStatus>>,
    pub(super) recv: Vec<Row<ReceiveStatus>>,
    pub(super) relay: Vec<Row<RelayStatus>>,
}

/// One table in a [`Snapshot`].
#[derive(Serialize)]
pub(crate) struct Row<S> {
    pub(super) path: String,
    pub(super) state: String,
    #[serde(flatten)]
    pub(super) status: S,
}

impl Overview {
    pub(super) fn set_tables(&self, tables: Vec<Arc<TableStatus>>) {
        *lock(&self.tables) = tables;
    }

    pub(super) fn senders(&self) -> Vec<Arc<TableStatus>> {
        lock(&self.tables)
            .iter()
            .filter(|table| matches!(table.run(), RunHandle::Send(_)))
            .cloned()
            .collect()
    }

    pub(super) fn set_reload_error(&self, error: Option<String>) {
        *lock(&self.reload_error) = error;
    }

    pub(super) fn set_metrics_error(&self, error: Option<String>) {
        *lock(&self.metrics_error) = error;
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot {
            version: env!("CARGO_PKG_VERSION"),
            reload_error: lock(&self.reload_error).clone(),
            metrics_error: lock(&self.metrics_error).clone(),
            send: Vec::new(),
            recv: Vec::new(),
            relay: Vec::new(),
        };
        for table in lock(&self.tables).iter() {
            let path = table.label().to_owned();
            let state = table.describe_state();
            match table.run() {
                RunHandle::Send(handle) => {
                    let status = handle.map(|handle| handle.status()).unwrap_or_default();
                    snapshot.send.push(Row { path, state, status });
                }
                RunHandle::Recv(handle) => {
                    let status = handle.map(|handle| handle.status()).unwrap_or_default();
                    snapshot.recv.push(Row { path, state, status });
                }
                RunHandle::Relay(handle) => {
                    let status = handle.map(|handle| handle.status()).unwrap_or_default();
                    snapshot.relay.push(Row { path, state, status });
                }
            }
        }
        snapshot
    }
}
