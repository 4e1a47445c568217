//! What the daemon tells systemd (sd_notify(3)). Under any other parent these do nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use sd_notify::NotifyState;
use tokio::task::JoinSet;

/// The watchdog is fed this often within its limit, so that one late message does no harm.
const FEEDS_PER_LIMIT: u32 = 3;

pub(crate) fn notify_ready(summary: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(summary)]);
}

pub(crate) fn notify_reloading() {
    let mut states = vec![NotifyState::Reloading];
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        states.push(now);
    }
    notify(&states);
}

pub(crate) fn notify_stopping() {
    notify(&[NotifyState::Stopping]);
}

/// Feeds the watchdog, if there is one, until the result is dropped. `check` has to return before
/// each message.
pub(crate) fn feed_watchdog(check: impl Fn() + Send + 'static) -> JoinSet<()> {
    let mut task = JoinSet::new();
    if let Some(limit) = sd_notify::watchdog_enabled() {
        task.spawn(async move {
            loop {
                check();
                notify(&[NotifyState::Watchdog]);
                tokio::time::sleep(limit / FEEDS_PER_LIMIT).await;
            }
        });
    }
    task
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = try_notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

fn try_notify(states: &[NotifyState<'_>]) -> io::Result<()> {
    let socket = env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    // A leading `@` stands for the abstract namespace, which the crate does not know.
    let Some(name) = socket.as_encoded_bytes().strip_prefix(b"@") else {
        return sd_notify::notify(states);
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    let address = SocketAddr::from_abstract_name(name)?;
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address)?;
    Ok(())
}
