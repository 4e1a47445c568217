//! `rqcast daemon`: any number of senders, receivers and relays from a config file, under systemd or not.

pub(crate) mod action;
mod check;
mod clients;
pub(crate) mod config;
pub(crate) mod control;
mod http;
pub(crate) mod metrics;
mod overview;
pub(crate) mod status;
mod supervisor;
mod table;
mod table_status;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use config::Config;
use overview::Overview;
use rqcast::internals::text;
use rqcast::internals::text::Printable;
use supervisor::Supervisor;
use table::Table;
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use self::table_status::Steering;
use crate::exit::Fatal;
use crate::sys::{process, systemd};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error("cannot serve metrics at {0}: {1}; change `metrics`")]
    Metrics(SocketAddr, io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(#[from] io::Error),
}

impl From<Error> for Fatal {
    fn from(error: Error) -> Self {
        match error {
            Error::Config(_) => Self::usage(error),
            _ => Self::failed(error),
        }
    }
}

/// Runs the config at `path` until `stop` is cancelled, and reads it again at each SIGHUP.
pub(crate) async fn run(path: &Path, stop: CancellationToken) -> Result<(), Error> {
    let mut hangups = process::catch_reload_signal()?;
    let mut daemon = Daemon::default();
    daemon.load(path).await?;
    // Each message to the watchdog shows that the runtime runs its tasks, and that no table's lock is stuck.
    let overview = daemon.overview.clone();
    let _watchdog = systemd::feed_watchdog(move || drop(overview.snapshot()));
    systemd::notify_ready(&daemon.summary());
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            _ = hangups.recv() => daemon.reload(path).await,
        }
    }
    systemd::notify_stopping();
    Supervisor::stop_all(std::mem::take(&mut daemon.supervisors)).await;
    Ok(())
}

#[derive(Default)]
struct Daemon {
    /// One for each table, in the config's order.
    supervisors: Vec<Supervisor>,
    overview: Arc<Overview>,
    status_server: Option<status::Server>,
    metrics_server: Option<http::Server>,
}

/// What a new config means for one of its tables.
enum Plan {
    Keep(Supervisor),
    Start(Table, Steering),
}

impl Daemon {
    /// Puts the config at `path` into effect. If that fails, nothing has changed.
    async fn load(&mut self, path: &Path) -> Result<(), Error> {
        let config = Config::load(path)?;
        config.log_findings();
        self.serve_metrics(config.metrics).await?;
        self.serve_status(&config.status_socket.unwrap_or_else(crate::sys::socket::default_socket));
        self.replace_tables(config.tables).await;
        Ok(())
    }

    async fn reload(&mut self, path: &Path) {
        systemd::notify_reloading();
        let result = self.load(path).await;
        let mut summary = self.summary();
        match result {
            Ok(()) => {
                self.overview.set_reload_error(None);
                info!("reloaded: {summary}");
            }
            Err(error) => {
                self.overview.set_reload_error(Some(error.to_string()));
                error!("{error} (keeping the old config)");
                summary += "; the last reload failed";
            }
        }
        systemd::notify_ready(&summary);
    }

    /// Moves the metrics to this address. If it cannot be had, they go back to the old one.
    async fn serve_metrics(&mut self, address: Option<SocketAddr>) -> Result<(), Error> {
        let old_address = self.metrics_server.as_ref().map(http::Server::address);
        if old_address == address {
            return Ok(());
        }
        // The new address may overlap the old one, so the old server goes first.
        if let Some(server) = self.metrics_server.take() {
            server.stop().await;
        }
        let Some(address) = address else { return Ok(()) };
        match http::Server::start(address, self.overview.clone()) {
            Ok(server) => {
                self.metrics_server = Some(server);
                Ok(())
            }
            Err(error) => {
                if let Some(old_address) = old_address {
                    self.metrics_server =
                        http::Server::start(old_address, self.overview.clone()).ok();
                }
                Err(Error::Metrics(address, error))
            }
        }
    }

    /// A socket that cannot be had is only a warning, since files move without it.
    fn serve_status(&mut self, socket: &Path) {
        if self.status_server.as_ref().is_some_and(|server| server.path() == socket) {
            return;
        }
        let server = status::Server::start(socket, self.overview.clone());
        if let Err(error) = &server {
            let socket = Printable::path(socket);
            warn!(
                "`rqcast status`, `pause` and `rate` will not work: {socket}: {error}; set `status-socket`"
            );
        }
        self.status_server = server.ok();
    }

    /// A table whose run can go on is not started again.
    async fn replace_tables(&mut self, tables: Vec<Table>) {
        let mut old = std::mem::take(&mut self.supervisors);
        let mut plans = Vec::new();
        for table in &tables {
            // One that is unchanged must not be taken by another table that is much like it.
            let is_free = |supervisor: &Supervisor| {
                supervisor.table() == *table || !tables.contains(&supervisor.table())
            };
            match old.iter().position(|supervisor| is_free(supervisor) && supervisor.adopt(table)) {
                Some(index) => plans.push(Plan::Keep(old.remove(index))),
                None => {
                    let replaced =
                        old.iter().find(|supervisor| supervisor.table().label() == table.label());
                    let steering = replaced.map(|supervisor| supervisor.steering_for(table));
                    plans.push(Plan::Start(table.clone(), steering.unwrap_or_default()));
                }
            }
        }
        // A changed receiver needs its directory back before it can resume there.
        Supervisor::stop_all(old).await;
        for plan in plans {
            self.supervisors.push(match plan {
                Plan::Keep(supervisor) => supervisor,
                Plan::Start(table, steering) => Supervisor::start(table, steering),
            });
        }
        self.overview.set_tables(self.supervisors.iter().map(Supervisor::status).collect());
    }

    fn summary(&self) -> String {
        let tables: Vec<Table> = self.supervisors.iter().map(Supervisor::table).collect();
        let count =
            |is_of_kind: fn(&&Table) -> bool| tables.iter().filter(is_of_kind).count() as u64;
        let senders = text::count(count(|table| matches!(table, Table::Send(..))), "sender");
        let receivers = text::count(count(|table| matches!(table, Table::Recv(..))), "receiver");
        match count(|table| matches!(table, Table::Relay(..))) {
            0 => format!("{senders}, {receivers}"),
            relays => format!("{senders}, {receivers}, {}", text::count(relays, "relay")),
        }
    }
}
