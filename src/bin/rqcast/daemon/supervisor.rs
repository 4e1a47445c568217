//! Keeping one table running: a run that ends in an error is started again.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::table::Table;
use super::table_status::{State, Steering, TableStatus};

/// The pause between one run and the next.
const RETRY: Duration = Duration::from_secs(1);

/// A run that lasts this long has got past whatever the table was waiting for.
const SETTLING_TIME: Duration = Duration::from_secs(1);

pub(super) struct Supervisor {
    /// Each run starts with the table as it is then.
    table: watch::Sender<Table>,
    status: Arc<TableStatus>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Supervisor {
    pub(super) fn start(table: Table, steering: Steering) -> Self {
        let status = Arc::new(table.new_status());
        status.set_steering(steering);
        let (table, current) = watch::channel(table);
        let stop = CancellationToken::new();
        let task = tokio::spawn(supervise(current, status.clone(), stop.clone()));
        Self { table, status, stop, task }
    }

    pub(super) fn table(&self) -> Table {
        self.table.borrow().clone()
    }

    /// Makes this the supervisor of the table, if that needs no new run. Returns whether it does.
    pub(super) fn adopt(&self, table: &Table) -> bool {
        let old = self.table();
        let is_adopted = table.take_over(&old, &self.status) || old == *table;
        if is_adopted {
            self.status.set_steering(self.steering_for(table));
            self.table.send_replace(table.clone());
        }
        is_adopted
    }

    /// What holds for the table that takes the place of this one. A rate that was set by command gives way to a new one in the config.
    pub(super) fn steering_for(&self, table: &Table) -> Steering {
        let steering = self.status.steering();
        Steering {
            rate: steering.rate.filter(|_| table.has_rate_of(&self.table.borrow())),
            ..steering
        }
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
async fn supervise(
    table: watch::Receiver<Table>,
    status: Arc<TableStatus>,
    stop: CancellationToken,
) {
    let mut last_error = String::new();
    while !stop.is_cancelled() {
        // The run has a task of its own, so that even a panic ends nothing else.
        let mut run = tokio::spawn(table.borrow().clone().run(status.clone(), stop.clone()));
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
