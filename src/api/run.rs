//! What a sender, a receiver and a relay have in common: a task on the caller's runtime, its events, and
//! the way to stop it.

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::queue::{Droppable, Queue};
use crate::base::error::{Error, ErrorKind};
use crate::event::Outcome;

/// Stops a sender or a receiver from any task or thread. Dropping the handle does nothing.
#[derive(Debug, Clone)]
pub struct StopHandle(pub(super) CancellationToken);

impl StopHandle {
    /// Asks for a stop in good order, and returns at once. To ask again does no harm.
    pub fn stop(&self) {
        self.0.cancel();
    }
}

/// Dropping a run stops it. Its task then ends by itself.
pub(super) struct Run<E> {
    events: Queue<E>,
    state: State,
    stop: CancellationToken,
}

enum State {
    Running(JoinHandle<Result<Outcome, Error>>),
    Ended(Result<Outcome, Error>),
}

impl<E: Droppable> Run<E> {
    /// Spawns `work`, which is to end soon after `stop` is cancelled.
    pub(super) fn spawn(
        events: Queue<E>,
        stop: CancellationToken,
        work: impl Future<Output = Result<Outcome, Error>> + Send + 'static,
    ) -> Result<Self, Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::new(ErrorKind::System, "there is no tokio runtime; call `start` inside one")
        })?;
        // A runtime that shuts down drops the task, and then waits for the threads that it started.
        let stop_threads = stop.clone().drop_guard();
        let task = runtime.spawn(async move {
            let result = work.await;
            stop_threads.disarm();
            result
        });
        Ok(Self { events, state: State::Running(task), stop })
    }

    pub(super) async fn next_event(&mut self) -> Option<E> {
        loop {
            if let Some(event) = self.events.take() {
                return Some(event);
            }
            let State::Running(task) = &mut self.state else { return None };
            let joined = tokio::select! {
                () = self.events.await_news() => continue,
                joined = task => joined,
            };
            self.state = State::Ended(joined.unwrap_or_else(|error| {
                Err(Error::new(ErrorKind::System, format!("the run was cut off: {error}")))
            }));
        }
    }

    pub(super) async fn wait(mut self) -> Result<Outcome, Error> {
        while self.next_event().await.is_some() {}
        match std::mem::replace(&mut self.state, State::Ended(Ok(Outcome::Stopped))) {
            State::Ended(result) => result,
            State::Running(_) => unreachable!("the events end only after the task has"),
        }
    }
}

impl<E> Drop for Run<E> {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
