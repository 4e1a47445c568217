//! A receiver that is running.

use std::fmt;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::error::Error;
use super::queue::Queue;
use super::receive_event::ReceiveEvent;
use super::receiver_builder::ReceiverBuilder;
use super::run::{Hooks, Outcome, Run, StopHandle};
use crate::recv;

/// A receiver that is running, as `rqcast recv --out` does. Dropping it stops it.
///
/// It receives whether or not its events are taken. A later receiver on the same directory resumes
/// what is unfinished. To be sure that the directory is free for it, stop this one with its
/// [handle](Self::stop_handle) and [wait](Self::wait).
///
/// ```no_run
/// # async fn example() -> Result<(), rqcast::Error> {
/// let mut receiver = rqcast::Receiver::builder("incoming").trust("release.pub").start()?;
/// while let Some(event) = receiver.next_event().await {
///     if let rqcast::ReceiveEvent::Delivered { path, .. } = event {
///         println!("{path:?}");
///     }
/// }
/// let outcome = receiver.wait().await?;
/// # Ok(()) }
/// ```
#[must_use = "a receiver stops when it is dropped"]
pub struct Receiver {
    run: Run<ReceiveEvent>,
}

impl Receiver {
    /// Begins the settings for a receiver into this directory, which is created if need be.
    pub fn builder(directory: impl Into<PathBuf>) -> ReceiverBuilder {
        ReceiverBuilder::new(directory.into())
    }

    /// Starts a receiver whose events go to the hooks alone.
    pub(crate) fn with_hooks(
        receiver: recv::Receiver,
        hooks: Hooks<recv::Event, recv::Status>,
    ) -> Result<Self, Error> {
        Self::spawn(receiver, hooks, Queue::new())
    }

    pub(super) fn with_queue(mut receiver: recv::Receiver) -> Result<Self, Error> {
        let events = Queue::new();

        let inlet = events.inlet();
        let directory = receiver.options.out.clone();
        receiver.delivery_observer = Some(Arc::new(move |event| {
            ReceiveEvent::of(event, &directory)
                .map_or(ControlFlow::Continue(()), |event| inlet.hand_over(event))
        }));

        let inlet = events.inlet();
        let directory = receiver.options.out.clone();
        let observer = Arc::new(move |event: &recv::Event| {
            if let Some(event) = ReceiveEvent::of(event, &directory) {
                inlet.offer(event);
            }
        });
        let hooks = Hooks { observer, status: Arc::default(), stop: CancellationToken::new() };
        Self::spawn(receiver, hooks, events)
    }

    fn spawn(
        receiver: recv::Receiver,
        hooks: Hooks<recv::Event, recv::Status>,
        events: Queue<ReceiveEvent>,
    ) -> Result<Self, Error> {
        let stop = hooks.stop.child_token();
        let run = Run::spawn(events, stop.clone(), async move {
            let ending = receiver.run(hooks.observer, hooks.status, stop).await;
            Ok(match ending.map_err(Error::of_receiver)? {
                recv::Ending::Complete => Outcome::Complete,
                recv::Ending::Failed => Outcome::Failed,
                recv::Ending::Incomplete => Outcome::Incomplete,
                recv::Ending::Stopped => Outcome::Stopped,
            })
        })?;
        Ok(Self { run })
    }

    /// Waits for the next event. There is none once the run has ended and all have been taken.
    ///
    /// No event is lost if the future is dropped, so it can be a branch of `tokio::select!`.
    pub async fn next_event(&mut self) -> Option<ReceiveEvent> {
        self.run.next_event().await
    }

    /// Returns a handle that stops the run.
    pub fn stop_handle(&self) -> StopHandle {
        self.run.stop_handle()
    }

    /// Waits for the end, and takes and discards the remaining events.
    ///
    /// # Errors
    ///
    /// If the directory could not be used or has another receiver, or a port could not be had.
    pub async fn wait(self) -> Result<Outcome, Error> {
        self.run.wait().await
    }
}

impl fmt::Debug for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").finish_non_exhaustive()
    }
}
