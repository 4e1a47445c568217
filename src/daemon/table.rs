//! One `[[send]]` or `[[recv]]` table, and one run of it.

use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::table_status::{RunStatus, State};
use crate::api::{self, CheckedReceiver, CheckedSender, Hooks, Outcome};
use crate::base::text::Printable;
use crate::base::{json, lock, output};
use crate::{recv, send};

#[derive(Clone)]
pub(crate) enum Table {
    Send(Box<CheckedSender>),
    Recv(Box<CheckedReceiver>),
}

impl Table {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Send(one), Self::Send(other)) => one.is_same(other),
            (Self::Recv(one), Self::Recv(other)) => one.is_same(other),
            _ => false,
        }
    }

    /// Its directory, or its first path.
    pub(super) fn label(&self) -> String {
        let path = match self {
            Self::Send(sender) => {
                sender.options().watch.as_ref().or(sender.options().paths.first())
            }
            Self::Recv(receiver) => Some(&receiver.options().out),
        };
        path.map(|path| Printable::path(path).to_string()).unwrap_or_default()
    }

    pub(super) fn new_status(&self) -> RunStatus {
        match self {
            Self::Send(_) => RunStatus::Send(Arc::default()),
            Self::Recv(_) => RunStatus::Recv(Arc::default()),
        }
    }

    /// Returns how the table ended, or that it has to wait.
    pub(super) async fn run(self, status: RunStatus, stop: CancellationToken) -> State {
        let ended = match (self, status) {
            (Self::Send(sender), RunStatus::Send(status)) => {
                run_sender(*sender, status, stop).await
            }
            (Self::Recv(receiver), RunStatus::Recv(status)) => {
                run_receiver(*receiver, status, stop).await
            }
            _ => unreachable!("a table's status is of its own kind"),
        };
        ended.unwrap_or_else(|error| State::Waiting(error.to_string()))
    }
}

async fn run_sender(
    sender: CheckedSender,
    status: Arc<Mutex<send::Status>>,
    stop: CancellationToken,
) -> Result<State, api::Error> {
    *lock(&status) = send::Status::default();
    let prints_json = sender.options().json;
    let observer = move |event: &send::Event| {
        event.log();
        if prints_json {
            output::print(json::line(event));
        }
    };
    let hooks = Hooks { observer: Arc::new(observer), status, stop: stop.clone() };
    Ok(match sender.start(hooks)?.wait().await? {
        _ if stop.is_cancelled() => State::Stopped,
        Outcome::Complete => State::Finished,
        Outcome::Failed => State::Failed,
        Outcome::Incomplete => State::Incomplete,
        Outcome::Stopped => State::Stopped,
    })
}

async fn run_receiver(
    receiver: CheckedReceiver,
    status: Arc<Mutex<recv::Status>>,
    stop: CancellationToken,
) -> Result<State, api::Error> {
    let prints_json = receiver.options().json;
    let reads_capture = receiver.options().pcap.is_some();
    let observer = move |event: &recv::Event| {
        event.log();
        if !prints_json {
            return;
        }
        if matches!(event, recv::Event::Delivered { .. }) {
            // Deliveries are told on a thread of their own, which forgets each when this returns.
            output::print_and_wait(json::line(event));
        } else {
            output::print(json::line(event));
        }
    };
    let hooks = Hooks { observer: Arc::new(observer), status, stop };
    Ok(match receiver.start(hooks)?.wait().await? {
        Outcome::Complete => State::Finished,
        Outcome::Failed => State::Failed,
        Outcome::Incomplete if reads_capture => State::Incomplete,
        Outcome::Incomplete => State::TimedOut,
        Outcome::Stopped => State::Stopped,
    })
}
