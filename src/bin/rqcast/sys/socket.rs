//! The sockets on which the daemon gives its status.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
pub(crate) use std::os::unix::net::UnixStream as LocalStream;
use std::path::{Path, PathBuf};

use nix::libc;
use nix::unistd::{AccessFlags, access, geteuid};
use tokio::net::UnixListener;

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

/// A link-local address whose interface is missing gives `ENODEV`.
pub(crate) fn is_late(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV))
}

/// Listens at this path, in place of a socket that a dead daemon has left there.
pub(crate) fn listen(path: &Path) -> io::Result<UnixListener> {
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
    fs::set_permissions(path, Permissions::from_mode(SOCKET_MODE))?;
    Ok(listener)
}
