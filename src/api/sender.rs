//! A sender that is running.

use std::fmt;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::queue::Queue;
use super::run::{Run, StopHandle};
use crate::base::error::{Error, ErrorKind};
use crate::base::lock;
use crate::base::units::Rate;
use crate::event::{Caller, Observer, Outcome, SendEvent, SendStatus};
use crate::proto::sender::RateChoice;
use crate::send;
use crate::send::Steering;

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
    handle: SenderHandle,
}

impl Sender {
    /// Waits for the next event. There is none once the run has ended and all have been taken.
    ///
    /// No event is lost if the future is dropped, so it can be a branch of `tokio::select!`.
    pub async fn next_event(&mut self) -> Option<SendEvent> {
        self.run.next_event().await
    }

    /// Returns a handle that stops the run.
    pub fn stop_handle(&self) -> StopHandle {
        self.handle.stop.clone()
    }

    /// Returns a handle that gives the status, also while this is being waited for.
    pub fn handle(&self) -> SenderHandle {
        self.handle.clone()
    }

    /// Returns how the run stands.
    pub fn status(&self) -> SendStatus {
        self.handle.status()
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

/// Follows and controls a [`Sender`] from any task or thread. Dropping the handle does nothing.
#[derive(Clone)]
pub struct SenderHandle {
    status: Arc<Mutex<SendStatus>>,
    stop: StopHandle,
    steering: watch::Sender<Steering>,
}

impl fmt::Debug for SenderHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SenderHandle").finish_non_exhaustive()
    }
}

impl SenderHandle {
    /// Returns how the run stands, or how it has ended.
    pub fn status(&self) -> SendStatus {
        lock(&self.status).clone()
    }

    /// Asks for a stop in good order, and returns at once.
    pub fn stop(&self) {
        self.stop.stop();
    }

    /// Sends no data until [`resume`](Self::resume). Receivers are told, and no host is given up meanwhile.
    pub fn pause(&self) {
        self.steering.send_modify(|steering| steering.is_paused = true);
    }

    /// Goes on from where a pause began.
    pub fn resume(&self) {
        self.steering.send_modify(|steering| steering.is_paused = false);
    }

    /// Sends this many bits a second from now on, or with `u64::MAX` as fast as this host can.
    ///
    /// # Errors
    ///
    /// If the rate is below 1,000 or above 10¹².
    pub fn set_rate(&self, bits_per_second: u64) -> Result<(), Error> {
        let rate =
            Rate::or_max(bits_per_second).map_err(|error| Error::in_setting("rate", error))?;
        self.steering.send_modify(|steering| steering.rate = Some(RateChoice::Fixed(rate)));
        Ok(())
    }

    /// Follows the slowest receiver from now on, within the bounds that the settings have.
    pub fn set_auto_rate(&self) {
        self.steering.send_modify(|steering| {
            let is_configured = matches!(steering.config.policy.rate, RateChoice::Auto { .. });
            steering.rate = (!is_configured).then_some(RateChoice::Auto { min: None, max: None });
        });
    }

    /// Takes other rates, hosts, another signing key or another secret, and sends nothing again for that.
    ///
    /// A rate that was set through this handle stays, unless the config has another rate than before.
    ///
    /// # Errors
    ///
    /// If anything else differs, or a secret is added or taken away. That needs a new sender.
    pub fn reconfigure(&self, config: &SendConfig) -> Result<(), Error> {
        if !self.steering.borrow().config.can_become(&config.0) {
            return Err(Error::new(
                ErrorKind::Settings,
                "only rates, hosts and keys can change while a sender runs",
            ));
        }
        self.steering.send_modify(|steering| {
            steering.rate.take_if(|_| steering.config.policy.rate != config.0.policy.rate);
            steering.config = config.0.clone();
        });
        Ok(())
    }
}

/// The settings of a [`Sender`] once they have been checked, with the keys that they name.
///
/// It can be started any number of times. Two are equal if their runs would behave just the same.
#[derive(Clone, PartialEq)]
pub struct SendConfig(pub(crate) send::Config);

impl fmt::Debug for SendConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendConfig").finish_non_exhaustive()
    }
}

impl SendConfig {
    /// Starts to send on the current tokio runtime, which must have I/O and timers enabled.
    ///
    /// # Errors
    ///
    /// If there is no runtime. Trouble with the network comes from [`Sender::wait`].
    pub fn start(&self) -> Result<Sender, Error> {
        let events = Queue::new();
        let inlet = events.inlet();
        self.spawn(Arc::new(move |event| inlet.offer(event.clone())), events)
    }

    /// Starts to send, and has every event go to `observer` in place of [`Sender::next_event`].
    ///
    /// None is ever missed. The observer is called on the thread where the event happens, and holds
    /// that thread up until it returns.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub fn start_with(
        &self,
        observer: impl Fn(&SendEvent) + Send + Sync + 'static,
    ) -> Result<Sender, Error> {
        self.spawn(Arc::new(observer), Queue::new())
    }

    fn spawn(
        &self,
        observer: Observer<SendEvent>,
        events: Queue<SendEvent>,
    ) -> Result<Sender, Error> {
        let (steering, updates) =
            watch::channel(Steering { config: self.0.clone(), rate: None, is_paused: false });
        let caller = Caller { observer, status: Arc::default(), stop: CancellationToken::new() };
        let handle = SenderHandle {
            status: caller.status.clone(),
            stop: StopHandle(caller.stop.clone()),
            steering,
        };
        let run = Run::spawn(events, caller.stop.clone(), async move {
            let result = send::run(updates, caller.clone()).await;
            lock(&caller.status).finish();
            result
        })?;
        Ok(Sender { run, handle })
    }
}
