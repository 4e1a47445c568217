//! The daemon's figures, and the Unix socket that hands them to whoever connects.
//!
//! The socket only writes, so a client can neither command the daemon nor hold it up.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::task::JoinSet;

use crate::base::{json, lock};
use crate::{recv, send};

pub(crate) const SYSTEM_SOCKET: &str = "/run/rqcast/status.sock";
pub(super) const MAX_CLIENTS: usize = 16;
pub(super) const CLIENT_TIME: Duration = Duration::from_secs(5);

/// The system's for root and for the service, and else one of the user's own.
pub(crate) fn default_socket() -> PathBuf {
    let (system, user) = (Path::new(SYSTEM_SOCKET), nix::unistd::geteuid());
    let is_ours = system
        .parent()
        .is_some_and(|run| nix::unistd::access(run, nix::unistd::AccessFlags::W_OK).is_ok());
    match std::env::var_os("XDG_RUNTIME_DIR") {
        _ if is_ours || user.is_root() => system.into(),
        Some(runtime) => Path::new(&runtime).join("rqcast.sock"),
        None => std::env::temp_dir().join(format!("rqcast-{user}.sock")),
    }
}

#[derive(Clone)]
pub(super) enum Figures {
    Send(Arc<Mutex<send::Status>>),
    Recv(Arc<Mutex<recv::Status>>),
}

impl Figures {
    /// Keeps the totals of a table that has ended, and clears what was going on.
    pub(super) fn come_to_rest(&self) {
        match self {
            Self::Send(status) => lock(status).come_to_rest(),
            Self::Recv(status) => {
                let mut status = lock(status);
                *status = recv::Status { counters: status.counters, ..Default::default() };
            }
        }
    }
}

/// What one table shows.
pub(super) struct Panel {
    pub(super) label: String,
    pub(super) figures: Figures,
    pub(super) state: Mutex<String>,
}

#[derive(Default)]
pub(super) struct Board(pub(super) Mutex<Vec<Arc<Panel>>>);

/// `rqcast status --json` prints this, and the metrics are made from it.
#[derive(Serialize)]
pub(super) struct Snapshot {
    version: &'static str,
    pub(super) send: Vec<Row<send::Status>>,
    pub(super) recv: Vec<Row<recv::Status>>,
}

#[derive(Serialize)]
pub(super) struct Row<S> {
    pub(super) path: String,
    pub(super) state: String,
    #[serde(flatten)]
    pub(super) status: S,
}

impl Board {
    pub(super) fn snapshot(&self) -> Snapshot {
        let mut snapshot =
            Snapshot { version: env!("CARGO_PKG_VERSION"), send: Vec::new(), recv: Vec::new() };
        for panel in lock(&self.0).iter() {
            let (path, state) = (panel.label.clone(), lock(&panel.state).clone());
            match &panel.figures {
                Figures::Send(status) => {
                    snapshot.send.push(Row { path, state, status: lock(status).clone() })
                }
                Figures::Recv(status) => {
                    snapshot.recv.push(Row { path, state, status: lock(status).clone() })
                }
            }
        }
        snapshot
    }
}

pub(super) struct Server {
    pub(super) path: PathBuf,
    _task: JoinSet<()>,
}

impl Server {
    pub(super) fn start(path: &Path, board: Arc<Board>) -> io::Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            if std::os::unix::net::UnixStream::connect(path).is_ok() {
                return Err(io::Error::other("another daemon has it"));
            }
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut clients = JoinSet::new();
            loop {
                make_room(&mut clients).await;
                let Ok((mut client, _)) = listener.accept().await else {
                    tokio::time::sleep(CLIENT_TIME / 50).await;
                    continue;
                };
                let line = json::line(&board.snapshot());
                clients.spawn(tokio::time::timeout(CLIENT_TIME, async move {
                    client.write_all(line.as_bytes()).await
                }));
            }
        });
        Ok(Self { path: path.into(), _task: task })
    }
}

/// Waits until one more client may be served.
pub(super) async fn make_room<T: 'static>(clients: &mut JoinSet<T>) {
    while clients.try_join_next().is_some() {}
    if clients.len() >= MAX_CLIENTS {
        clients.join_next().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
