//! A sender that is running.

use std::fmt;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::error::Error;
use super::queue::Queue;
use super::run::{Hooks, Outcome, Run, StopHandle};
use super::send_event::SendEvent;
use super::sender_builder::SenderBuilder;
use crate::base::Role;
use crate::send;

/// A sender that is running, as `rqcast send` does. Dropping it stops it.
///
/// It sends whether or not its events are taken.
///
/// ```no_run
/// # async fn example() -> Result<(), rqcast::Error> {
/// let sender = rqcast::Sender::builder().path("lab.img").auto_rate().expect(30).start()?;
/// let have_all = sender.wait().await? == rqcast::Outcome::Complete;
/// # Ok(()) }
/// ```
#[must_use = "a sender stops when it is dropped"]
pub struct Sender {
    run: Run<SendEvent>,
}

impl Sender {
    /// Begins the settings for a sender, which needs at least something to send.
    pub fn builder() -> SenderBuilder {
        SenderBuilder::with_options(send::Options::default())
    }

    /// Waits for the next event. There is none once the run has ended and all have been taken.
    ///
    /// No event is lost if the future is dropped, so it can be a branch of `tokio::select!`.
    pub async fn next_event(&mut self) -> Option<SendEvent> {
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
    /// If an interface or a socket could not be had, or a link did not carry everything.
    pub async fn wait(self) -> Result<Outcome, Error> {
        self.run.wait().await
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

/// A sender whose settings are checked and whose keys are read. The daemon keeps one for each table,
/// and starts a copy of it at each try.
#[derive(Clone)]
pub(crate) struct CheckedSender(send::Sender);

impl CheckedSender {
    pub(super) fn new(options: send::Options, role: Role) -> Result<Self, Error> {
        send::Sender::new(options, role).map(Self).map_err(Error::of_sender)
    }

    pub(crate) fn options(&self) -> &send::Options {
        &self.0.options
    }

    /// Whether the other would behave just the same.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.0.is_same(&other.0)
    }

    /// Starts a sender whose events go to the hooks alone.
    pub(crate) fn start(self, hooks: Hooks<send::Event, send::Status>) -> Result<Sender, Error> {
        self.spawn(hooks, Queue::new())
    }

    /// Starts a sender whose events wait for [`Sender::next_event`].
    pub(super) fn start_with_queue(self) -> Result<Sender, Error> {
        let events = Queue::new();
        let inlet = events.inlet();
        let observer = Arc::new(move |event: &send::Event| {
            if let Some(event) = SendEvent::of(event) {
                inlet.offer(event);
            }
        });
        let hooks = Hooks { observer, status: Arc::default(), stop: CancellationToken::new() };
        self.spawn(hooks, events)
    }

    fn spawn(
        self,
        hooks: Hooks<send::Event, send::Status>,
        events: Queue<SendEvent>,
    ) -> Result<Sender, Error> {
        let Self(sender) = self;
        let stop = hooks.stop.child_token();
        let run = Run::spawn(events, stop.clone(), async move {
            let is_endless = sender.options.is_endless();
            let ending = sender.run(hooks.observer, hooks.status, stop.clone()).await;
            let was_stopped = stop.is_cancelled();
            Ok(match ending.map_err(Error::of_sender)? {
                send::Ending::Complete if was_stopped && is_endless => Outcome::Stopped,
                send::Ending::Complete => Outcome::Complete,
                send::Ending::Failed => Outcome::Failed,
                send::Ending::Incomplete if was_stopped => Outcome::Stopped,
                send::Ending::Incomplete => Outcome::Incomplete,
            })
        })?;
        Ok(Sender { run })
    }
}
