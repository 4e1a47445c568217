//! What follows a delivery: its `delivered` event, and its `--exec` command.
//!
//! Either can take any time, so each has a thread of its own that reads the store's queue of
//! pending files. Reception never waits for them, and what they leave undone stays in the queue.

mod activity;
mod command;
mod on_complete;
mod worker;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use command::ExecCommand;
pub(crate) use command::wait_for_commands;
pub(super) use on_complete::OnComplete;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
pub(super) use worker::Coverage;
use worker::{HookAction, Worker};

use super::caller::{DeliveryObserver, ReceiveCaller};
use super::config::DirectoryTarget;
use crate::sink::Pending;

/// A receiver that is stopped still gives the events of its last files, for at most this long.
const LAST_EVENTS: Duration = Duration::from_secs(2);

/// The threads of one receiver. Dropping it ends each after the file that it is at.
pub(super) struct HookThreads {
    events: Worker,
    commands: Option<Worker>,
}

impl HookThreads {
    /// No command starts once the run is stopped.
    pub(super) fn start(
        pending: &Arc<Pending>,
        directory: &DirectoryTarget,
        deliveries: DeliveryObserver,
        caller: &ReceiveCaller,
    ) -> io::Result<Self> {
        let ReceiveCaller { observer, stop, .. } = caller;
        let action = HookAction::Event(deliveries, directory.path.clone());
        let events = Worker::start(pending, action, observer, CancellationToken::new())?;
        let commands = match &directory.command {
            Some(line) => {
                let action = HookAction::Command(ExecCommand::new(line.clone(), &directory.path)?);
                Some(Worker::start(pending, action, observer, stop.child_token())?)
            }
            None => None,
        };
        Ok(Self { events, commands })
    }

    /// Warns of whatever holds a thread up, for as long as this is polled.
    pub(super) async fn warn_of_delays(&self) -> Infallible {
        let commands = async {
            if let Some(commands) = &self.commands {
                commands.warn_of_delays().await;
            }
        };
        tokio::join!(self.events.warn_of_delays(), commands);
        std::future::pending().await
    }

    /// Waits for every event and command.
    pub(super) async fn finish(&self) -> Coverage {
        let of_events = self.events.finish().await;
        let of_commands = match &self.commands {
            Some(commands) => commands.finish().await,
            None => Coverage::Full,
        };
        if of_events == Coverage::Partial { Coverage::Partial } else { of_commands }
    }

    /// Gives the events that the output takes promptly, and leaves the rest for the next start.
    pub(super) async fn leave(self) {
        drop(self.commands);
        // Running out of time is no error: the rest stays in the queue.
        let _ = timeout(LAST_EVENTS, self.events.finish_unless_stuck()).await;
    }
}
