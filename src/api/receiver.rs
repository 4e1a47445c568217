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
use crate::base::Role;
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
        let options = recv::Options { out: directory.into(), ..recv::Options::default() };
        ReceiverBuilder::with_options(options)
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

/// A receiver whose settings are checked and whose keys are read. The daemon keeps one for each
/// table, and starts a copy of it at each try.
#[derive(Clone)]
pub(crate) struct CheckedReceiver(recv::Receiver);

impl CheckedReceiver {
    pub(super) fn new(options: recv::Options, role: Role) -> Result<Self, Error> {
        recv::Receiver::new(options, role).map(Self).map_err(Error::of_receiver)
    }

    pub(crate) fn options(&self) -> &recv::Options {
        &self.0.options
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.0.is_same(&other.0)
    }

    /// Has this share of the datagrams dropped on arrival, for the demo.
    pub(crate) fn simulate_loss(&mut self, share: f64) {
        self.0.simulated_loss = share;
    }

    /// Starts a receiver whose events go to the hooks alone.
    pub(crate) fn start(self, hooks: Hooks<recv::Event, recv::Status>) -> Result<Receiver, Error> {
        self.spawn(hooks, Queue::new())
    }

    /// Starts a receiver whose events wait for [`Receiver::next_event`].
    pub(super) fn start_with_queue(mut self) -> Result<Receiver, Error> {
        let events = Queue::new();

        let inlet = events.inlet();
        let directory = self.options().out.clone();
        self.0.delivery_observer = Some(Arc::new(move |event| {
            ReceiveEvent::of(event, &directory)
                .map_or(ControlFlow::Continue(()), |event| inlet.hand_over(event))
        }));

        let inlet = events.inlet();
        let directory = self.options().out.clone();
        let observer = Arc::new(move |event: &recv::Event| {
            if let Some(event) = ReceiveEvent::of(event, &directory) {
                inlet.offer(event);
            }
        });
        let hooks = Hooks { observer, status: Arc::default(), stop: CancellationToken::new() };
        self.spawn(hooks, events)
    }

    fn spawn(
        self,
        hooks: Hooks<recv::Event, recv::Status>,
        events: Queue<ReceiveEvent>,
    ) -> Result<Receiver, Error> {
        let Self(receiver) = self;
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
        Ok(Receiver { run })
    }
}
