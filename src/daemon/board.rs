//! The figures of every table, from which the status and the metrics are both made.

use std::fmt;
use std::sync::{Arc, Mutex};

use serde::Serialize;

use crate::base::lock;
use crate::{recv, send};

#[derive(Clone)]
pub(super) enum Figures {
    Send(Arc<Mutex<send::Status>>),
    Recv(Arc<Mutex<recv::Status>>),
}

impl Figures {
    /// Keeps the totals and the failures of a table that has ended, and clears what was going on.
    pub(super) fn come_to_rest(&self) {
        match self {
            Self::Send(status) => lock(status).come_to_rest(),
            Self::Recv(status) => {
                let mut status = lock(status);
                let mut failed = std::mem::take(&mut status.failed);
                for file in &mut failed {
                    file.retrying = false;
                }
                *status = recv::Status {
                    counters: status.counters,
                    failed,
                    omitted: status.omitted,
                    resumable_bytes: status.resumable_bytes,
                    ..Default::default()
                };
            }
        }
    }
}

/// What a table is doing, or how it ended. `status` shows it as text.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum State {
    Running,
    /// It cannot run, for this reason, and is tried again.
    Waiting(String),
    /// It has done all that it was to do.
    Finished,
    /// It ended, and some file could not be sent or stored.
    Failed,
    /// It ended before all was sent, confirmed or received.
    Incomplete,
    /// A receiver's `timeout` passed with no progress.
    TimedOut,
    /// A reload or a signal ended it.
    Stopped,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Running => f.write_str("running"),
            Self::Waiting(reason) => write!(f, "waiting: {reason}"),
            Self::Finished => f.write_str("finished"),
            Self::Failed => f.write_str("failed"),
            Self::Incomplete => f.write_str("incomplete"),
            Self::TimedOut => f.write_str("timed out"),
            Self::Stopped => f.write_str("stopped"),
        }
    }
}

/// What one table shows.
pub(super) struct Panel {
    pub(super) label: String,
    pub(super) figures: Figures,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct Board {
    panels: Mutex<Vec<Arc<Panel>>>,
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

#[derive(Serialize)]
pub(super) struct Row<S> {
    pub(super) path: String,
    pub(super) state: String,
    #[serde(flatten)]
    pub(super) status: S,
}

impl Board {
    pub(super) fn set_panels(&self, panels: Vec<Arc<Panel>>) {
        *lock(&self.panels) = panels;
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
        for panel in lock(&self.panels).iter() {
            let path = panel.label.clone();
            let state = lock(&panel.state).to_string();
            match &panel.figures {
                Figures::Send(status) => {
                    snapshot.send.push(Row { path, state, status: lock(status).clone() })
                }
                Figures::Recv(status) => {
                    snapshot.recv.push(Row { path, state, status: lock(status).clone() })
                }
            }
        }
        snapshot
    }
}
