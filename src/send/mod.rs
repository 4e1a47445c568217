//! The threads that drive a [`proto::Sender`](crate::proto::sender::Sender).
//!
//! ```text
//! source ──changes──▶ session ──batches──▶ send queue ──bursts──▶ transmitter ──▶ links
//!                        ▲                                                          │
//!                        └────────────────────────── reports ◀─────────────────────┘
//! ```
//!
//! The [`session`] has a thread of its own, since its [`packetizer`] reads and encodes. The
//! [`transmitter`] is a task, which only waits for timers and sockets. A [`capture`] takes its place
//! for `--pcap`. A [`relay`] has links too, and gets its packets from another sender.

mod agent;
mod capture;
mod config;
mod inbox;
mod link;
mod links;
mod listener;
mod packetizer;
pub(crate) mod relay;
mod route;
mod session;
mod session_thread;
mod transmitter;

pub(crate) use config::{Config, Destination, MIN_MTU, Steering, Way};
#[cfg(any(test, fuzzing))]
pub(crate) use packetizer::{Output, Packetizer, Resources};
use session::Ending;
use tokio::sync::watch;

use crate::base::error::Error;
use crate::event::{Caller, Outcome, SendEvent, SendStatus};
use crate::net::Group;
use crate::proto::sender::{Cause, Conclusion};
use crate::source::{Basis, Input};

pub(crate) async fn run(
    steering: watch::Receiver<Steering>,
    caller: Caller<SendEvent, SendStatus>,
) -> Result<Outcome, Error> {
    let config = steering.borrow().config.clone();
    if config.is_dry_run {
        let listing = tokio::task::spawn_blocking(move || {
            crate::source::dry_run(&config.input, &config.selection, &caller)
        });
        return Ok(listing.await.expect("listing does not panic"));
    }
    // A service that waits for an old version must not announce itself at each try.
    if let Input::Paths { roots, since: Some(since), .. } = &config.input {
        Basis::find(since, roots)?;
    }
    let is_endless = config.policy.is_endless();
    let has_expected = config.policy.until.expected.is_some();
    let groups = Group::resolve_or_default(&config.destination.groups).await?;
    let ending = match config.destination.way.clone() {
        Way::Interfaces(interfaces) => {
            transmitter::run(&config, steering, &groups, &interfaces, &caller).await?
        }
        Way::Capture(path) => {
            let caller = caller.clone();
            let recording =
                tokio::task::spawn_blocking(move || capture::run(&config, &groups, &path, &caller));
            recording.await.expect("recording does not panic")?
        }
    };
    let Ending { cause, conclusion: Conclusion { is_complete, omitted }, link_failure } = ending;
    let was_stopped = cause == Cause::Stopped;
    if let Some(error) = link_failure.filter(|_| !is_complete && !was_stopped) {
        return Err(error);
    }
    if !is_complete && omitted == 0 && !has_expected {
        caller.emit(SendEvent::Warning { message: "it ended before everything was sent".into() });
    }
    Ok(match (was_stopped, is_complete) {
        (true, _) if is_endless => Outcome::Stopped,
        _ if omitted > 0 => Outcome::Failed,
        (_, true) => Outcome::Complete,
        (true, false) => Outcome::Stopped,
        (false, false) => Outcome::Incomplete,
    })
}
