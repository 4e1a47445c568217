//! One `[[send]]` or `[[recv]]` table at work, and started again when it fails.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::board::{Figures, Panel};
use crate::base::text::Printable;
use crate::base::{json, lock};
use crate::{recv, send};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum Table {
    Send(Box<send::Job>),
    Recv(Box<recv::Job>),
}

impl Table {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Send(one), Self::Send(other)) => one.is_same(other),
            (Self::Recv(one), Self::Recv(other)) => one.is_same(other),
            _ => false,
        }
    }

    /// Its directory, or its first path.
    fn label(&self) -> String {
        let path = match self {
            Self::Send(job) => job.options.watch.as_ref().or(job.options.paths.first()),
            Self::Recv(job) => Some(&job.options.out),
        };
        path.map(|path| Printable::path(path).to_string()).unwrap_or_default()
    }

    async fn run(self, figures: Figures, stop: CancellationToken) -> Result<(), String> {
        fn observer<E: serde::Serialize + 'static>(
            prints_json: bool,
            log: fn(&E),
        ) -> Arc<dyn Fn(&E) + Send + Sync> {
            Arc::new(move |event| {
                log(event);
                if prints_json {
                    let _ = std::io::stdout().write_all(json::line(event).as_bytes());
                }
            })
        }
        match (self, figures) {
            (Self::Send(job), Figures::Send(status)) => {
                *lock(&status) = send::Status::default();
                let observer = observer(job.options.json, send::Event::log);
                job.run(observer, status, stop).await.map(drop).map_err(|error| error.to_string())
            }
            (Self::Recv(job), Figures::Recv(status)) => {
                let observer = observer(job.options.json, recv::Event::log);
                job.run(observer, status, stop).await.map(drop).map_err(|error| error.to_string())
            }
            _ => unreachable!("a table's figures are of its own kind"),
        }
    }
}

pub(super) struct Running {
    pub(super) table: Table,
    pub(super) panel: Arc<Panel>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Running {
    pub(super) fn start(table: Table) -> Self {
        let figures = match table {
            Table::Send(_) => Figures::Send(Arc::default()),
            Table::Recv(_) => Figures::Recv(Arc::default()),
        };
        let panel =
            Arc::new(Panel { label: table.label(), figures, state: Mutex::new("running".into()) });
        let stop = CancellationToken::new();
        let task = tokio::spawn(supervise(table.clone(), panel.clone(), stop.clone()));
        Self { table, panel, stop, task }
    }

    pub(super) async fn stop_all(tables: Vec<Self>) {
        tables.iter().for_each(|running| running.stop.cancel());
        for running in tables {
            let _ = running.task.await;
        }
    }
}

/// One table's trouble, such as an interface that is not there yet, is no reason to stop the rest.
async fn supervise(table: Table, panel: Arc<Panel>, stop: CancellationToken) {
    let mut last_error = String::new();
    while !stop.is_cancelled() {
        let mut attempt = tokio::spawn(table.clone().run(panel.figures.clone(), stop.clone()));
        let result = match tokio::time::timeout(RETRY, &mut attempt).await {
            Ok(result) => result,
            Err(_) => {
                last_error.clear();
                *lock(&panel.state) = "running".into();
                attempt.await
            }
        };
        panel.figures.come_to_rest();
        let Err(error) = result.unwrap_or_else(|panic| Err(panic.to_string())) else {
            return *lock(&panel.state) = "finished".into();
        };
        if error != last_error {
            tracing::error!("{}: {error} (will keep trying)", panel.label);
        }
        *lock(&panel.state) = format!("waiting: {error}");
        last_error = error;
        stop.run_until_cancelled(tokio::time::sleep(RETRY)).await;
    }
}
