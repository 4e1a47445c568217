//! What the daemon tells systemd (sd_notify(3)). Under any other parent these do nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::{env, io};

use sd_notify::NotifyState;
use tokio::task::JoinSet;

/// The watchdog is fed this often within its limit, so that one late message does no harm.
const FEEDS_PER_LIMIT: u32 = 3;

/// systemd takes credentials from here, and a check that is run by hand has to look for itself.
const CREDENTIAL_STORE: &str = "/etc/credstore";

/// Returns the file of the credential with this name (systemd.exec(5)), if there is one.
pub(crate) fn credential(name: &Path, config_directory: &Path) -> Option<PathBuf> {
    let store = || (!config_directory.join(name).exists()).then(|| CREDENTIAL_STORE.into());
    let directory: PathBuf = env::var_os("CREDENTIALS_DIRECTORY").or_else(store)?.into();
    Some(directory.join(name))
        .filter(|path| name.file_name() == Some(name.as_os_str()) && path.is_file())
}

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
