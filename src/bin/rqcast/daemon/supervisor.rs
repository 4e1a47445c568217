//! Keeping one table running: a run that ends in an error is started again.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::table::Table;
use super::table_status::{State, TableStatus};

/// The pause between one run and the next.
const RETRY: Duration = Duration::from_secs(1);

/// A run that lasts this long has got past whatever the table was waiting for.
const SETTLING_TIME: Duration = Duration::from_secs(1);

pub(super) struct Supervisor {
    table: Table,
    status: Arc<TableStatus>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Supervisor {
    pub(super) fn start(table: Table) -> Self {
        let status = Arc::new(table.new_status());
        let stop = CancellationToken::new();
        let task = tokio::spawn(supervise(table.clone(), status.clone(), stop.clone()));
        Self { table, status, stop, task }
    }

    pub(super) fn table(&self) -> &Table {
        &self.table
    }

    pub(super) fn status(&self) -> Arc<TableStatus> {
        self.status.clone()
    }

    /// Stops the tables side by side, and returns when all have ended.
    pub(super) async fn stop_all(supervisors: Vec<Self>) {
        for supervisor in &supervisors {
            supervisor.stop.cancel();
        }
        for supervisor in supervisors {
            let _ = supervisor.task.await;
        }
    }
}

/// One table's trouble, such as an interface that is not there yet, is no reason to stop the rest.
async fn supervise(table: Table, status: Arc<TableStatus>, stop: CancellationToken) {
    let mut last_error = String::new();
    while !stop.is_cancelled() {
        // The run has a task of its own, so that even a panic ends nothing else.
        let mut run = tokio::spawn(table.clone().run(status.clone(), stop.clone()));
        let result = match tokio::time::timeout(SETTLING_TIME, &mut run).await {
            Ok(result) => result,
            Err(_) => {
                last_error.clear();
                status.set_state(State::Running);
                run.await
            }
        };
        let state = result.unwrap_or_else(|panic| State::Waiting(panic.to_string()));
        status.set_state(state.clone());
        let State::Waiting(error) = state else { return };
        if error != last_error {
            tracing::error!("{}: {error} (will keep trying)", status.label());
        }
        last_error = error;
        stop.run_until_cancelled(tokio::time::sleep(RETRY)).await;
    }
}
