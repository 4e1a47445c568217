//! `rqcast daemon`: any number of senders and receivers from a config file, under systemd or not.

mod board;
mod check;
mod clients;
pub(crate) mod config;
mod http;
mod metrics;
pub(crate) mod status;
mod table;

use std::io;
use std::path::Path;
use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use crate::base::text;
use board::Board;
use config::Config;
use table::Running;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error("cannot serve metrics at {0}: {1}; change `metrics`")]
    Metrics(std::net::SocketAddr, io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(#[from] io::Error),
}

pub(crate) async fn run(path: &Path, stop: CancellationToken) -> Result<(), Error> {
    let mut hangups = signal(SignalKind::hangup())?;
    let mut daemon = Daemon::default();
    daemon.apply(Config::load(path)?).await?;
    let _watchdog = sd_notify::watchdog_enabled().map(|limit| {
        let (mut task, board) = (JoinSet::new(), daemon.board.clone());
        task.spawn(async move {
            // Taking a snapshot shows that the runtime turns, and that no table holds its lock.
            loop {
                drop(board.snapshot());
                notify(&[NotifyState::Watchdog]);
                tokio::time::sleep(limit / 3).await;
            }
        });
        task
    });
    let mut state = daemon.summary();
    loop {
        notify(&[NotifyState::Ready, NotifyState::Status(&state)]);
        tokio::select! {
            () = stop.cancelled() => break,
            _ = hangups.recv() => {}
        }
        notify(
            &[NotifyState::Reloading]
                .into_iter()
                .chain(NotifyState::monotonic_usec_now())
                .collect::<Vec<_>>(),
        );
        let reloaded = async { daemon.apply(Config::load(path)?).await }.await;
        state = daemon.summary();
        daemon.board.set_reload_error(reloaded.as_ref().err().map(Error::to_string));
        match reloaded {
            Ok(()) => info!("reloaded: {state}"),
            Err(error) => {
                error!("{error} (keeping the old config)");
                state += "; the last reload failed";
            }
        }
    }
    notify(&[NotifyState::Stopping]);
    Running::stop_all(std::mem::take(&mut daemon.tables)).await;
    Ok(())
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}

#[derive(Default)]
struct Daemon {
    tables: Vec<Running>,
    board: Arc<Board>,
    status: Option<status::Server>,
    metrics: Option<http::Server>,
}

impl Daemon {
    /// Tables that have not changed are not touched. If it fails, nothing is.
    async fn apply(&mut self, config: Config) -> Result<(), Error> {
        config.log_findings();
        let before = self.metrics.as_ref().map(|server| server.address);
        if before != config.metrics {
            // The new address may overlap the old one.
            if let Some(server) = self.metrics.take() {
                server.stop().await;
            }
            let serve = |address| {
                http::Server::start(address, self.board.clone())
                    .map_err(|error| Error::Metrics(address, error))
            };
            match config.metrics.map(serve).transpose() {
                Ok(server) => self.metrics = server,
                Err(error) => {
                    self.metrics = before.and_then(|address| serve(address).ok());
                    return Err(error);
                }
            }
        }
        let socket = config.status_socket.unwrap_or_else(status::default_socket);
        if self.status.as_ref().is_none_or(|server| server.path != socket) {
            let server = status::Server::start(&socket, self.board.clone());
            let unusable = |error| {
                warn!(
                    "`rqcast status` will not work: {}: {error}; set `status-socket`",
                    text::Printable::path(&socket)
                )
            };
            self.status = server.map_err(unusable).ok();
        }

        let mut old = std::mem::take(&mut self.tables);
        let mut take = |table: &table::Table| {
            old.iter().position(|one| one.table.is_same(table)).map(|index| old.remove(index))
        };
        let planned: Vec<_> =
            config.tables.into_iter().map(|table| take(&table).ok_or(table)).collect();
        // A changed receiver needs its directory back before it can resume there.
        Running::stop_all(old).await;
        self.tables = planned.into_iter().map(|plan| plan.unwrap_or_else(Running::start)).collect();
        self.board.set_panels(self.tables.iter().map(|running| running.panel.clone()).collect());
        Ok(())
    }

    fn summary(&self) -> String {
        let senders = self
            .tables
            .iter()
            .filter(|running| matches!(running.table, table::Table::Send(_)))
            .count() as u64;
        format!(
            "{}, {}",
            text::count(senders, "sender"),
            text::count(self.tables.len() as u64 - senders, "receiver")
        )
    }
}
