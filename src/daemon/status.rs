//! The Unix socket that hands the daemon's figures to whoever connects.
//!
//! The socket only writes, so a client can neither command the daemon nor hold it up.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::task::JoinSet;

use super::board::Board;
use super::clients;
use crate::base::json;

pub(crate) const SYSTEM_SOCKET: &str = "/run/rqcast/status.sock";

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
            let accept = || async {
                let (mut client, _) = listener.accept().await?;
                let line = json::line(&board.snapshot());
                Ok(async move { client.write_all(line.as_bytes()).await })
            };
            clients::serve(accept).await
        });
        Ok(Self { path: path.into(), _task: task })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
