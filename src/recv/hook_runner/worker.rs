//! The thread that does one hook for each delivered file, and its handle.

use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::command::{ExecCommand, RunningCommand};
use crate::event::{Observer, ReceiveEvent};
use crate::recv::DeliveryObserver;
use crate::sink::{DeliveredFile, Hook, Pending, Reader};
use crate::wire::FileName;

/// A command or an output that takes longer than this for one file is named in a warning.
const SLOW: Duration = Duration::from_secs(5);
/// One that is always slow is named this often, and not for every file.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// How often a thread looks whether that of the previous receiver has ended.
const TURN_POLL: Duration = Duration::from_millis(50);
/// An output counts as stuck if it has not taken one line in this time.
const STUCK: Duration = Duration::from_millis(500);

/// What a thread does for each file.
pub(super) enum HookAction {
    /// The event names the file below this directory.
    Event(DeliveryObserver, PathBuf),
    Command(ExecCommand),
}

/// How much of the queue could be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    Full,
    /// Some delivered files may lack their event or their command.
    Partial,
}

/// The handle of one thread.
pub(super) struct Worker {
    pending: Arc<Pending>,
    hook: Hook,
    observer: Observer<ReceiveEvent>,
    /// The thread holds the sender, so this also tells when it has ended.
    activity: watch::Receiver<Activity>,
    has_skipped: Arc<AtomicBool>,
    halt: CancellationToken,
}

impl Worker {
    /// The thread takes up no further file once `halt` is cancelled.
    pub(super) fn start(
        pending: &Arc<Pending>,
        action: HookAction,
        observer: &Observer<ReceiveEvent>,
        halt: CancellationToken,
    ) -> io::Result<Self> {
        let (hook, name) = match action {
            HookAction::Command(_) => (Hook::Command, "exec"),
            HookAction::Event(..) => (Hook::Event, "report"),
        };
        let (sender, activity) = watch::channel(Activity::Idle);
        let has_skipped = Arc::new(AtomicBool::new(false));
        let thread = Thread {
            pending: pending.clone(),
            action,
            observer: observer.clone(),
            activity: sender,
            has_skipped: has_skipped.clone(),
            halt: halt.clone(),
        };
        let reader = Reader::new(pending.clone(), hook);
        crate::base::spawn(name, move || thread.run(reader))?;
        let observer = observer.clone();
        Ok(Self { pending: pending.clone(), hook, observer, activity, has_skipped, halt })
    }

    /// Warns whenever the thread is held up, and returns when it has ended.
    pub(super) async fn warn_of_delays(&self) {
        let mut activity = self.activity.clone();
        loop {
            let current = activity.borrow_and_update().clone();
            let changed = match current.since() {
                Some(since) => timeout_at(since + SLOW, activity.changed()).await,
                None => Ok(activity.changed().await),
            };
            match changed {
                Ok(Ok(())) => {}
                Ok(Err(_ended)) => return,
                Err(_elapsed) => {
                    if let Some(message) = current.describe_delay(self.hook) {
                        (self.observer)(&ReceiveEvent::warning(message));
                    }
                    sleep(WARNING_INTERVAL).await;
                }
            }
        }
    }

    /// Lets the thread go through the rest of the queue, and waits until it has ended or is stuck.
    pub(super) async fn finish_unless_stuck(&self) {
        self.pending.close();
        let mut activity = self.activity.clone();
        loop {
            let since = activity.borrow_and_update().since().unwrap_or_else(Instant::now);
            match timeout_at(since + STUCK, activity.changed()).await {
                Ok(Ok(())) => {}
                Ok(Err(_ended)) => return,
                Err(_stuck) => return,
            }
        }
    }

    /// Waits until the thread has been through the rest of the queue.
    pub(super) async fn finish(&self) -> Coverage {
        self.pending.close();
        let mut activity = self.activity.clone();
        while activity.changed().await.is_ok() {}
        if self.has_skipped.load(Ordering::Relaxed) { Coverage::Partial } else { Coverage::Full }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.halt.cancel();
        self.pending.close();
    }
}

/// The thread's own side of a [`Worker`].
struct Thread {
    pending: Arc<Pending>,
    action: HookAction,
    observer: Observer<ReceiveEvent>,
    activity: watch::Sender<Activity>,
    has_skipped: Arc<AtomicBool>,
    halt: CancellationToken,
}

impl Thread {
    fn run(self, mut reader: Reader) {
        self.activity.send_replace(Activity::AwaitingTurn { since: Instant::now() });
        while !reader.try_take_turn() {
            if self.halt.is_cancelled() {
                return;
            }
            std::thread::sleep(TURN_POLL);
        }
        while !self.halt.is_cancelled() {
            self.activity.send_replace(Activity::Idle);
            // This lasts until the reader has marked the last command as done. A process that
            // exited before that would run it again at its next start.
            let mut running = None;
            let result = reader.read_receipt(|file| {
                if matches!(self.action, HookAction::Command(_)) {
                    running.get_or_insert_with(RunningCommand::new);
                }
                self.perform(file)
            });
            match result {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return,
                Err(error) => {
                    self.has_skipped.store(true, Ordering::Relaxed);
                    (self.observer)(&ReceiveEvent::warning(error.to_string()));
                }
            }
        }
    }

    /// Breaks if the file is to be left for the next start.
    fn perform(&self, file: DeliveredFile) -> ControlFlow<()> {
        if self.halt.is_cancelled() {
            return ControlFlow::Break(());
        }
        let name = file.name.clone();
        self.activity.send_replace(Activity::Working { name, since: Instant::now() });
        match &self.action {
            HookAction::Command(_) if self.pending.is_replaced(&file) => {
                let reason = "it is not run, since the file has been replaced or changed".into();
                (self.observer)(&ReceiveEvent::ExecFailed {
                    file: FileName::file(file.name),
                    reason,
                });
                ControlFlow::Continue(())
            }
            HookAction::Command(command) => command.run(&file, &self.observer, &self.halt),
            HookAction::Event(observer, directory) => {
                let DeliveredFile { name, size, sha256, check, signer, .. } = file;
                observer(&ReceiveEvent::delivered(
                    directory.join(name.as_path()),
                    name,
                    size,
                    sha256,
                    check,
                    signer,
                ))
            }
        }
    }
}
