//! What follows a delivery: its `delivered` event, and its `--exec` command.
//!
//! Either can take any time, so each has a thread of its own that reads the store's queue of
//! pending files. Reception never waits for them, and what they leave undone stays in the queue.

mod activity;
mod worker;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::event::{DeliveryObserver, Observer};
use super::exec::Hook;
use crate::store::Pending;
pub(super) use worker::Coverage;
use worker::{FollowUp, Worker};

/// A receiver that is stopped still gives the events of its last files, for at most this long.
const LAST_EVENTS: Duration = Duration::from_secs(2);

/// The threads of one receiver. Dropping it ends each after the file that it is at.
pub(super) struct FollowUps {
    events: Worker,
    commands: Option<Worker>,
}

impl FollowUps {
    /// No command starts once `stop` is cancelled.
    pub(super) fn start(
        pending: &Arc<Pending>,
        hook: Option<Hook>,
        deliveries: Option<DeliveryObserver>,
        observer: &Observer,
        stop: &CancellationToken,
    ) -> io::Result<Self> {
        let follow_up = FollowUp::Event(deliveries);
        let events = Worker::start(pending, follow_up, observer, CancellationToken::new())?;
        let commands = match hook {
            Some(hook) => {
                Some(Worker::start(pending, FollowUp::Command(hook), observer, stop.child_token())?)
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
