//! The Unix socket that hands the daemon's status to whoever connects.
//!
//! The socket only writes, so a client can neither command the daemon nor hold it up.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;

use super::clients;
use super::overview::Overview;
use crate::output::json;
use crate::sys::socket;

pub(super) struct Server {
    path: PathBuf,
    _task: JoinSet<()>,
}

impl Server {
    pub(super) fn start(path: &Path, overview: Arc<Overview>) -> io::Result<Self> {
        let listener = socket::listen(path)?;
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
