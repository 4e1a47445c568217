//! Serving whoever connects, within bounds that no client can stretch.

use std::io;
use std::time::Duration;

use tokio::task::JoinSet;

/// Further clients wait in the listen queue, so they cannot use up the descriptors.
const MAX_CLIENTS: usize = 16;
/// A client that takes longer than this loses its place.
const CLIENT_TIME: Duration = Duration::from_secs(5);
/// The pause after `accept` has failed, most likely for want of descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// Runs without end. `accept` waits for a client, and returns the work of answering it.
pub(super) async fn serve<A, W>(mut accept: impl FnMut() -> A)
where
    A: Future<Output = io::Result<W>>,
    W: Future<Output = io::Result<()>> + Send + 'static,
{
    let mut clients = JoinSet::new();
    loop {
        while clients.try_join_next().is_some() {}
        if clients.len() >= MAX_CLIENTS {
            clients.join_next().await;
        }
        match accept().await {
            Ok(work) => drop(clients.spawn(tokio::time::timeout(CLIENT_TIME, work))),
            Err(_) => tokio::time::sleep(PAUSE).await,
        }
    }
}
