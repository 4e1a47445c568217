//! The figures of every table, from which the status and the metrics are both made.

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
    /// Keeps the totals of a table that has ended, and clears what was going on.
    pub(super) fn come_to_rest(&self) {
        match self {
            Self::Send(status) => lock(status).come_to_rest(),
            Self::Recv(status) => {
                let mut status = lock(status);
                *status = recv::Status { counters: status.counters, ..Default::default() };
            }
        }
    }
}

/// What one table shows.
pub(super) struct Panel {
    pub(super) label: String,
    pub(super) figures: Figures,
    pub(super) state: Mutex<String>,
}

#[derive(Default)]
pub(super) struct Board(pub(super) Mutex<Vec<Arc<Panel>>>);

/// `rqcast status --json` prints this, and the metrics are made from it.
#[derive(Serialize)]
pub(super) struct Snapshot {
    version: &'static str,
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
    pub(super) fn snapshot(&self) -> Snapshot {
        let mut snapshot =
            Snapshot { version: env!("CARGO_PKG_VERSION"), send: Vec::new(), recv: Vec::new() };
        for panel in lock(&self.0).iter() {
            let (path, state) = (panel.label.clone(), lock(&panel.state).clone());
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
