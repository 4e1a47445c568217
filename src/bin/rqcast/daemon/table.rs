//! One `[[send]]`, `[[recv]]` or `[[relay]]` table, and one run of it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rqcast::internals::text::Printable;
use rqcast::{Outcome, ReceiveConfig, RelayConfig, SendConfig};
use tokio_util::sync::CancellationToken;

use super::table_status::{RunHandle, State, TableStatus};
use crate::flags::{ReceiveOptions, RelayOptions, SendOptions};
use crate::output;
use crate::runtime::until_stopped;
use crate::screen::{receive_events, relay_events, send_events, summary};
use crate::sys::streams;

/// This keeps a stream that fails at once from taking a whole core.
const PAUSE_BETWEEN_STREAMS: Duration = Duration::from_millis(200);

/// It has the keys as they were written, and the config that they make.
#[derive(Clone, PartialEq)]
pub(crate) enum Table {
    Send(Box<SendOptions>, Box<SendConfig>),
    Recv(Box<ReceiveOptions>, Box<ReceiveConfig>),
    Relay(Box<RelayOptions>, Box<RelayConfig>),
}

impl Table {
    /// Its directory, its first path, or the sender that it relays.
    pub(super) fn label(&self) -> String {
        let path = match self {
            Self::Send(options, _) => options.watch.as_ref().or(options.paths.first()),
            Self::Recv(options, _) => Some(options.place()),
            Self::Relay(options, _) => return options.connect.clone(),
        };
        path.map(|path| Printable::path(path).to_string()).unwrap_or_default()
    }

    /// Whether both are senders whose config gives them the same rate.
    pub(super) fn has_rate_of(&self, other: &Self) -> bool {
        let rates = |options: &SendOptions| (options.rate, options.min_rate, options.max_rate);
        matches!((self, other), (Self::Send(own, _), Self::Send(other, _)) if rates(own) == rates(other))
    }

    /// Has the run of the table `old` go on as this one. Returns whether it can.
    pub(super) fn take_over(&self, old: &Self, status: &TableStatus) -> bool {
        match (self, old, status.run()) {
            (Self::Send(options, config), Self::Send(old, _), RunHandle::Send(Some(handle))) => {
                // A run that has ended is started again for other hosts, or with a key that they may trust.
                let is_only_rate = **options
                    == SendOptions {
                        rate: options.rate,
                        min_rate: options.min_rate,
                        max_rate: options.max_rate,
                        idle_rate: options.idle_rate,
                        ..(**old).clone()
                    };
                let has_other_rate = options != old;
                (status.is_running() || is_only_rate && has_other_rate)
                    && options.json == old.json
                    && handle.reconfigure(config).is_ok()
            }
            (Self::Recv(options, config), Self::Recv(old, _), RunHandle::Recv(Some(handle))) => {
                status.is_running()
                    && options.json == old.json
                    && handle.reconfigure(config).is_ok()
            }
            _ => false,
        }
    }

    pub(super) fn new_status(&self) -> TableStatus {
        let run = match self {
            Self::Send(..) => RunHandle::Send(None),
            Self::Recv(..) => RunHandle::Recv(None),
            Self::Relay(..) => RunHandle::Relay(None),
        };
        TableStatus::new(self.label(), run)
    }

    /// The path that its stream comes from, or that its one file or stream goes to.
    fn endpoint(&self) -> Option<&PathBuf> {
        match self {
            Self::Send(options, _) => options.paths.first().filter(|_| options.stream),
            Self::Recv(options, _) => options.to.as_ref(),
            Self::Relay(..) => None,
        }
    }

    /// Returns how the table ended, or that it has to wait. A FIFO carries one stream after another.
    pub(super) async fn run(self, status: Arc<TableStatus>, stop: CancellationToken) -> State {
        loop {
            if let Some(Err(error)) = self.endpoint().map(|path| path.metadata()) {
                return State::Waiting(error.to_string());
            }
            let state = self.run_once(&status, &stop).await;
            if matches!(state, State::Waiting(_) | State::Stopped)
                || !self.endpoint().is_some_and(|path| streams::is_fifo(path))
            {
                return state;
            }
            if stop.run_until_cancelled(tokio::time::sleep(PAUSE_BETWEEN_STREAMS)).await.is_none() {
                return State::Stopped;
            }
        }
    }

    async fn run_once(&self, status: &TableStatus, stop: &CancellationToken) -> State {
        let outcome = match self {
            Self::Send(options, config) => run_sender(options, config, status, stop).await,
            Self::Recv(options, config) => run_receiver(options, config, status, stop).await,
            Self::Relay(options, config) => run_relay(options, config, status, stop).await,
        };
        match (outcome, self) {
            (Err(error), _) => State::Waiting(error.to_string()),
            (Ok(Outcome::Stopped), _) => State::Stopped,
            (Ok(_), Self::Send(..)) if stop.is_cancelled() => State::Stopped,
            (Ok(Outcome::Complete), _) => State::Finished,
            (Ok(Outcome::Failed), _) => State::Failed,
            (Ok(_), Self::Recv(options, _)) if options.pcap.is_none() => State::TimedOut,
            (Ok(_), _) => State::Incomplete,
        }
    }
}

async fn run_sender(
    options: &SendOptions,
    config: &SendConfig,
    status: &TableStatus,
    stop: &CancellationToken,
) -> Result<Outcome, rqcast::Error> {
    let prints_json = options.json;
    let is_update = options.since.is_some();
    let sender = config.start_with(move |event| {
        send_events::log(event, is_update);
        if prints_json {
            send_events::to_json(event).into_iter().for_each(output::print);
        }
    })?;
    let handle = sender.handle();
    status.set_run(RunHandle::Send(Some(handle.clone())));
    let outcome = until_stopped(sender.wait(), stop, || handle.stop()).await;
    // A run that ends in an error is started again, and so has no summary.
    if let Ok(outcome) = outcome {
        if !rqcast::internals::is_endless(config) {
            summary::log_lacking_hosts(&handle.status().hosts);
        }
        if prints_json {
            summary::print_json_of_sender(Ok(outcome), &handle.status());
        }
    }
    outcome
}

async fn run_receiver(
    options: &ReceiveOptions,
    config: &ReceiveConfig,
    status: &TableStatus,
    stop: &CancellationToken,
) -> Result<Outcome, rqcast::Error> {
    let prints_json = options.json;
    let receiver = config.start_with(move |event| {
        receive_events::log(event);
        if prints_json {
            receive_events::print_json(event);
        }
    })?;
    let handle = receiver.handle();
    status.set_run(RunHandle::Recv(Some(handle.clone())));
    let outcome = until_stopped(receiver.wait(), stop, || handle.stop()).await;
    if prints_json && let Ok(outcome) = outcome {
        summary::print_json_of_receiver(Ok(outcome), &handle.status());
    }
    outcome
}

async fn run_relay(
    options: &RelayOptions,
    config: &RelayConfig,
    status: &TableStatus,
    stop: &CancellationToken,
) -> Result<Outcome, rqcast::Error> {
    let prints_json = options.json;
    let relay = config.start_with(move |event| relay_events::show(event, prints_json))?;
    let handle = relay.handle();
    status.set_run(RunHandle::Relay(Some(handle.clone())));
    let outcome = until_stopped(relay.wait(), stop, || handle.stop()).await;
    if prints_json && let Ok(outcome) = outcome {
        summary::print_json_of_relay(Ok(outcome), &handle.status());
    }
    outcome
}
