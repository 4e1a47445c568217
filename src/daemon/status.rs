//! The Unix socket that hands the daemon's status to whoever connects.
//!
//! The socket only writes, so a client can neither command the daemon nor hold it up.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::{AccessFlags, access, geteuid};
use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;
use tokio::task::JoinSet;

use super::clients;
use super::overview::Overview;
use crate::base::json;

pub(crate) const SYSTEM_SOCKET: &str = "/run/rqcast/status.sock";

/// Any user may connect, for which a Unix socket needs write permission.
const SOCKET_MODE: u32 = 0o666;

/// Root and the service get the system's socket, and any other user one of their own.
pub(crate) fn default_socket() -> PathBuf {
    let system = Path::new(SYSTEM_SOCKET);
    let user = geteuid();
    let may_create =
        system.parent().is_some_and(|directory| access(directory, AccessFlags::W_OK).is_ok());
    if may_create || user.is_root() {
        return system.into();
    }
    match std::env::var_os("XDG_RUNTIME_DIR") {
        Some(runtime) => Path::new(&runtime).join("rqcast.sock"),
        None => std::env::temp_dir().join(format!("rqcast-{user}.sock")),
    }
}

pub(super) struct Server {
    path: PathBuf,
    _task: JoinSet<()>,
}

impl Server {
    pub(super) fn start(path: &Path, overview: Arc<Overview>) -> io::Result<Self> {
        if let Some(directory) = path.parent() {
            fs::create_dir_all(directory)?;
        }
        if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
            if std::os::unix::net::UnixStream::connect(path).is_ok() {
                return Err(io::Error::other("another daemon has it"));
            }
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(SOCKET_MODE))?;
        let mut task = JoinSet::new();
        task.spawn(async move {
            let accept = || async {
                let (mut client, _) = listener.accept().await?;
                let line = json::line(&overview.snapshot());
                Ok(async move { client.write_all(line.as_bytes()).await })
            };
            clients::serve(accept).await
        });
        Ok(Self { path: path.into(), _task: task })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
