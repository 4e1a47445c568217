//! The status of the whole daemon, from which `rqcast status` and the metrics are both made.

use std::sync::{Arc, Mutex};

use serde::Serialize;

use super::table_status::{RunStatus, TableStatus};
use crate::base::lock;
use crate::{recv, send};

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
    pub(super) send: Vec<Row<send::Status>>,
    pub(super) recv: Vec<Row<recv::Status>>,
}

/// One table in a [`Snapshot`].
#[derive(Serialize)]
pub(super) struct Row<S> {
    pub(super) path: String,
    pub(super) state: String,
    #[serde(flatten)]
    pub(super) status: S,
}

impl Overview {
    pub(super) fn set_tables(&self, tables: Vec<Arc<TableStatus>>) {
        *lock(&self.tables) = tables;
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
        };
        for table in lock(&self.tables).iter() {
            let path = table.label().to_owned();
            let state = table.describe_state();
            match table.run() {
                RunStatus::Send(status) => {
                    snapshot.send.push(Row { path, state, status: lock(status).clone() });
                }
                RunStatus::Recv(status) => {
                    snapshot.recv.push(Row { path, state, status: lock(status).clone() });
                }
            }
        }
        snapshot
    }

    /// Takes and releases each table's lock, so it never returns if a table hangs with its own.
    pub(super) fn wait_for_locks(&self) {
        for table in lock(&self.tables).iter() {
            match table.run() {
                RunStatus::Send(status) => drop(lock(status)),
                RunStatus::Recv(status) => drop(lock(status)),
            }
        }
    }
}
