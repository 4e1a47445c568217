//! The two Unix sockets: one hands the daemon's status to whoever connects, and one takes [`control`] commands.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use super::overview::Overview;
use super::{clients, control};
use crate::output::json;
use crate::sys::socket;

pub(super) struct Server {
    path: PathBuf,
    _task: JoinSet<()>,
}

impl Server {
    pub(super) fn start(path: &Path, overview: Arc<Overview>) -> io::Result<Self> {
        let listener = socket::listen(path, socket::FOR_ANYONE)?;
        let commands = socket::listen(&socket::control_socket(path), socket::FOR_OWNER)?;
        let mut task = JoinSet::new();
        let steered = overview.clone();
        task.spawn(async move {
            clients::serve(|| async {
                Ok(control::answer(commands.accept().await?.0, steered.clone()))
            })
            .await
        });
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
        let _ = fs::remove_file(socket::control_socket(&self.path));
    }
}
