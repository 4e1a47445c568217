//! What follows a delivery: its `delivered` event, and its `--exec` command.
//!
//! Either can take any time, so each has a thread of its own that reads the store's queue of
//! pending files. Reception never waits for them, and what they leave undone stays in the queue.

use std::convert::Infallible;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::exec::{Hook, RunningCommand};
use super::{Event, Observer};
use crate::base::text;
use crate::store::{DeliveredFile, Duty, Pending, Reader};
use crate::wire::Name;

/// A command or an output that takes longer than this for one file is named in a warning.
const SLOW: Duration = Duration::from_secs(5);
/// One that is always slow is named this often, and not for every file.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// How often a thread looks whether that of the previous receiver has ended.
const TURN_POLL: Duration = Duration::from_millis(50);
/// A receiver that is stopped still reports its last files, for at most this long.
const LAST_REPORTS: Duration = Duration::from_secs(2);
/// It gives up on them sooner if the output has not taken one line in this time.
const STUCK: Duration = Duration::from_millis(500);

/// The threads of one receiver. Dropping it ends each after the file that it is at.
pub(super) struct FollowUps {
    reports: Worker,
    commands: Option<Worker>,
}

impl FollowUps {
    /// No command starts once `stop` is cancelled.
    pub(super) fn start(
        pending: &Arc<Pending>,
        hook: Option<Hook>,
        observer: &Observer,
        stop: &CancellationToken,
    ) -> io::Result<Self> {
        let reports = Worker::start(pending, None, observer, CancellationToken::new())?;
        let commands = match hook {
            Some(hook) => Some(Worker::start(pending, Some(hook), observer, stop.child_token())?),
            None => None,
        };
        Ok(Self { reports, commands })
    }

    /// Warns of whatever holds a thread up, for as long as this is polled.
    pub(super) async fn warn_of_delays(&self) -> Infallible {
        let commands = async {
            if let Some(commands) = &self.commands {
                commands.warn_of_delays().await;
            }
        };
        tokio::join!(self.reports.warn_of_delays(), commands);
        std::future::pending().await
    }

    /// Waits for every event and command. Returns false if some of the queue could not be read.
    pub(super) async fn finish(&self) -> bool {
        let mut is_whole = self.reports.finish().await;
        if let Some(commands) = &self.commands {
            is_whole &= commands.finish().await;
        }
        is_whole
    }

    /// Reports what the output takes promptly, and leaves the rest for the next start.
    pub(super) async fn leave(self) {
        drop(self.commands);
        self.reports.pending.close();
        let mut activity = self.reports.activity.clone();
        let while_it_moves = async {
            loop {
                let since = activity.borrow_and_update().since();
                let limit = since.unwrap_or_else(Instant::now) + STUCK;
                if !matches!(timeout_at(limit, activity.changed()).await, Ok(Ok(()))) {
                    return;
                }
            }
        };
        // Running out of time is no error: the rest stays in the queue.
        let _ = timeout(LAST_REPORTS, while_it_moves).await;
    }
}

/// What a thread is doing.
#[derive(Clone)]
enum Activity {
    Idle,
    /// The previous receiver on this directory is still at the same duty.
    AwaitingTurn {
        since: Instant,
    },
    Working {
        name: Name,
        since: Instant,
    },
}

impl Activity {
    fn since(&self) -> Option<Instant> {
        match self {
            Self::Idle => None,
            Self::AwaitingTurn { since } | Self::Working { since, .. } => Some(*since),
        }
    }

    fn describe_delay(&self, duty: Duty) -> Option<String> {
        let time = text::span(Duration::from_secs(self.since()?.elapsed().as_secs()));
        Some(match (duty, self) {
            (Duty::Command, Self::Working { name, .. }) => {
                format!("--exec has been running for {time} on {name}; later commands wait for it")
            }
            (Duty::Command, _) => format!(
                "--exec has waited {time} for a command that the previous receiver here started"
            ),
            (Duty::Event, _) => format!(
                "the output has been blocked for {time}; files still arrive, \
                 and are listed when its reader goes on"
            ),
        })
    }
}

/// The handle of one thread.
struct Worker {
    pending: Arc<Pending>,
    duty: Duty,
    observer: Observer,
    /// The thread holds the sender, so this also tells when it has ended.
    activity: watch::Receiver<Activity>,
    has_skipped: Arc<AtomicBool>,
    halt: CancellationToken,
}

impl Worker {
    /// Starts the thread that runs `hook`, or without one the thread that reports.
    fn start(
        pending: &Arc<Pending>,
        hook: Option<Hook>,
        observer: &Observer,
        halt: CancellationToken,
    ) -> io::Result<Self> {
        let (duty, name) = match hook {
            Some(_) => (Duty::Command, "exec"),
            None => (Duty::Event, "report"),
        };
        let (sender, activity) = watch::channel(Activity::Idle);
        let has_skipped = Arc::new(AtomicBool::new(false));
        let thread = Thread {
            hook,
            observer: observer.clone(),
            activity: sender,
            has_skipped: has_skipped.clone(),
            halt: halt.clone(),
        };
        let reader = Reader::new(pending.clone(), duty);
        crate::base::spawn(name, move || thread.run(reader))?;
        let observer = observer.clone();
        Ok(Self { pending: pending.clone(), duty, observer, activity, has_skipped, halt })
    }

    /// Returns when the thread has ended.
    async fn warn_of_delays(&self) {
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
                    if let Some(message) = current.describe_delay(self.duty) {
                        (self.observer)(&Event::Warning { message });
                    }
                    sleep(WARNING_INTERVAL).await;
                }
            }
        }
    }

    async fn finish(&self) -> bool {
        self.pending.close();
        let mut activity = self.activity.clone();
        while activity.changed().await.is_ok() {}
        !self.has_skipped.load(Ordering::Relaxed)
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
    hook: Option<Hook>,
    observer: Observer,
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
                if self.hook.is_some() {
                    running.get_or_insert_with(RunningCommand::new);
                }
                self.perform(file)
            });
            match result {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return,
                Err(error) => {
                    self.has_skipped.store(true, Ordering::Relaxed);
                    (self.observer)(&Event::Warning { message: error.to_string() });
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
        if let Some(hook) = &self.hook {
            return hook.run(&file, &self.observer, &self.halt);
        }
        let DeliveredFile { name, size, sha256, check, .. } = file;
        let location = name.location();
        (self.observer)(&Event::Delivered { name, location, size, sha256, check });
        ControlFlow::Continue(())
    }
}
