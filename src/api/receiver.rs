//! A receiver that is running.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::queue::Queue;
use super::run::{Run, StopHandle};
use crate::base::error::{Error, ErrorKind};
use crate::base::lock;
use crate::event::{Caller, Observer, Outcome, ReceiveEvent, ReceiveStatus};
use crate::recv;
use crate::recv::DeliveryObserver;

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
    handle: ReceiverHandle,
}

impl Receiver {
    /// Waits for the next event. There is none once the run has ended and all have been taken.
    ///
    /// No event is lost if the future is dropped, so it can be a branch of `tokio::select!`.
    pub async fn next_event(&mut self) -> Option<ReceiveEvent> {
        self.run.next_event().await
    }

    /// Returns a handle that stops the run.
    pub fn stop_handle(&self) -> StopHandle {
        self.handle.stop.clone()
    }

    /// Returns a handle that gives the status, also while this is being waited for.
    pub fn handle(&self) -> ReceiverHandle {
        self.handle.clone()
    }

    /// Returns how the run stands.
    pub fn status(&self) -> ReceiveStatus {
        self.handle.status()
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

/// Follows and controls a [`Receiver`] from any task or thread. Dropping the handle does nothing.
#[derive(Clone)]
pub struct ReceiverHandle {
    status: Arc<Mutex<ReceiveStatus>>,
    stop: StopHandle,
    config: watch::Sender<recv::Config>,
}

impl fmt::Debug for ReceiverHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReceiverHandle").finish_non_exhaustive()
    }
}

impl ReceiverHandle {
    /// Returns how the run stands, or how it has ended.
    pub fn status(&self) -> ReceiveStatus {
        lock(&self.status).clone()
    }

    /// Asks for a stop in good order, and returns at once.
    pub fn stop(&self) {
        self.stop.stop();
    }

    /// Takes other trusted keys and secrets, and loses no packet for that. With [`restore`](crate::ReceiverBuilder::restore), it also fetches again what has gone from the directory.
    ///
    /// # Errors
    ///
    /// If anything else differs. That needs a new receiver.
    pub fn reconfigure(&self, config: &ReceiveConfig) -> Result<(), Error> {
        if !self.config.borrow().can_become(&config.0) {
            return Err(Error::new(
                ErrorKind::Settings,
                "only keys and `restore` can change while a receiver runs",
            ));
        }
        self.config.send_replace(config.0.clone());
        Ok(())
    }
}

/// The settings of a [`Receiver`] once they have been checked, with the keys that they name.
///
/// It can be started any number of times. Two are equal if their runs would behave just the same.
#[derive(Clone, PartialEq)]
pub struct ReceiveConfig(pub(crate) recv::Config);

impl fmt::Debug for ReceiveConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReceiveConfig").finish_non_exhaustive()
    }
}

impl ReceiveConfig {
    /// Starts to receive on the current tokio runtime, which must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If there is no runtime. Trouble with the directory or the network comes from [`Receiver::wait`].
    pub fn start(&self) -> Result<Receiver, Error> {
        let events = Queue::new();
        let inlet = events.inlet();
        let observer = Arc::new(move |event: &ReceiveEvent| inlet.offer(event.clone()));
        let inlet = events.inlet();
        self.spawn(observer, Arc::new(move |event| inlet.hand_over(event.clone())), events)
    }

    /// Starts to receive, and has every event go to `observer` in place of [`Receiver::next_event`].
    ///
    /// None is ever missed. The observer is called on the thread where the event happens, and must
    /// return soon. Only [`ReceiveEvent::Delivered`] may keep it for any time: that event counts as
    /// given once the observer has returned.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub fn start_with(
        &self,
        observer: impl Fn(&ReceiveEvent) + Send + Sync + 'static,
    ) -> Result<Receiver, Error> {
        let observer = Arc::new(observer);
        let for_deliveries = observer.clone();
        let deliveries = Arc::new(move |event: &ReceiveEvent| {
            for_deliveries(event);
            ControlFlow::Continue(())
        });
        self.spawn(observer, deliveries, Queue::new())
    }

    fn spawn(
        &self,
        observer: Observer<ReceiveEvent>,
        deliveries: DeliveryObserver,
        events: Queue<ReceiveEvent>,
    ) -> Result<Receiver, Error> {
        let (config, updates) = watch::channel(self.0.clone());
        let caller = Caller { observer, status: Arc::default(), stop: CancellationToken::new() };
        let handle = ReceiverHandle {
            status: caller.status.clone(),
            stop: StopHandle(caller.stop.clone()),
            config,
        };
        let run = Run::spawn(events, caller.stop.clone(), async move {
            let result = recv::run(updates, caller.clone(), deliveries).await;
            lock(&caller.status).finish();
            result
        })?;
        Ok(Receiver { run, handle })
    }
}
