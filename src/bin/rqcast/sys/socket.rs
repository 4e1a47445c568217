//! The sockets on which the daemon gives its status and takes commands.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
pub(crate) use std::os::unix::net::UnixStream as LocalStream;
use std::path::{Path, PathBuf};

use nix::libc;
use nix::unistd::{AccessFlags, access, geteuid};
use tokio::net::UnixListener;

const SYSTEM_SOCKET: &str = "/run/rqcast/status.sock";

/// Any user may connect, for which a Unix socket needs write permission.
pub(crate) const FOR_ANYONE: u32 = 0o666;
pub(crate) const FOR_OWNER: u32 = 0o600;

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

/// A link-local address whose interface is missing gives `ENODEV`.
pub(crate) fn is_late(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV))
}

/// Listens at this path, in place of a socket that a dead daemon has left there.
pub(crate) fn listen(path: &Path, mode: u32) -> io::Result<UnixListener> {
    if let Some(directory) = path.parent() {
        fs::create_dir_all(directory)?;
    }
    if path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket()) {
        if LocalStream::connect(path).is_ok() {
            return Err(io::Error::other("another daemon has it"));
        }
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(listener)
}

/// The status socket that a client is to use: the one given, or the user's own, or the system's.
pub(crate) fn find(given: Option<&Path>) -> PathBuf {
    let own = || Some(default_socket()).filter(|path| path.exists());
    given.map(Path::to_owned).or_else(own).unwrap_or_else(|| SYSTEM_SOCKET.into())
}

/// The socket for commands lies beside that for the status.
pub(crate) fn control_socket(status_socket: &Path) -> PathBuf {
    status_socket.with_added_extension("control")
}

/// Whether the client is root or our own user, and so may also send us a signal.
pub(crate) fn may_signal_us(client: &tokio::net::UnixStream) -> bool {
    client.peer_cred().is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw())
}
