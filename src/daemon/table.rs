//! One `[[send]]` or `[[recv]]` table at work, and started again when it fails.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::board::{Figures, Panel, State};
use crate::base::text::Printable;
use crate::base::{json, lock, output};
use crate::{recv, send};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum Table {
    Send(Box<send::Sender>),
    Recv(Box<recv::Receiver>),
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

    /// Returns how the table ended, or that it has to wait.
    async fn run(self, figures: Figures, stop: CancellationToken) -> State {
        match (self, figures) {
            (Self::Send(job), Figures::Send(status)) => run_sender(*job, status, stop).await,
            (Self::Recv(job), Figures::Recv(status)) => run_receiver(*job, status, stop).await,
            _ => unreachable!("a table's figures are of its own kind"),
        }
    }
}

async fn run_sender(
    job: send::Sender,
    status: Arc<Mutex<send::Status>>,
    stop: CancellationToken,
) -> State {
    *lock(&status) = send::Status::default();
    let prints_json = job.options.json;
    let observer = move |event: &send::Event| {
        event.log();
        if prints_json {
            output::print(json::line(event));
        }
    };
    match job.run(Arc::new(observer), status, stop.clone()).await {
        Ok(_) if stop.is_cancelled() => State::Stopped,
        Ok(send::Ending::Complete) => State::Finished,
        Ok(send::Ending::Failed) => State::Failed,
        Ok(send::Ending::Incomplete) => State::Incomplete,
        Err(error) => State::Waiting(error.to_string()),
    }
}

async fn run_receiver(
    job: recv::Receiver,
    status: Arc<Mutex<recv::Status>>,
    stop: CancellationToken,
) -> State {
    let prints_json = job.options.json;
    let reads_capture = job.options.pcap.is_some();
    let observer = move |event: &recv::Event| {
        event.log();
        if !prints_json {
            return;
        }
        if matches!(event, recv::Event::Delivered { .. }) {
            // Deliveries are told on a thread of their own, which forgets each when this returns.
            output::print_and_wait(json::line(event));
        } else {
            output::print(json::line(event));
        }
    };
    match job.run(Arc::new(observer), status, stop).await {
        Ok(recv::Ending::Complete) => State::Finished,
        Ok(recv::Ending::Failed) => State::Failed,
        Ok(recv::Ending::Incomplete) if reads_capture => State::Incomplete,
        Ok(recv::Ending::Incomplete) => State::TimedOut,
        Ok(recv::Ending::Stopped) => State::Stopped,
        Err(error) => State::Waiting(error.to_string()),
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
            Arc::new(Panel { label: table.label(), figures, state: Mutex::new(State::Running) });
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
                *lock(&panel.state) = State::Running;
                attempt.await
            }
        };
        panel.figures.come_to_rest();
        let state = result.unwrap_or_else(|panic| State::Waiting(panic.to_string()));
        *lock(&panel.state) = state.clone();
        let State::Waiting(error) = state else {
            return;
        };
        if error != last_error {
            tracing::error!("{}: {error} (will keep trying)", panel.label);
        }
        last_error = error;
        stop.run_until_cancelled(tokio::time::sleep(RETRY)).await;
    }
}
