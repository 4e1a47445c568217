//! Why a receiver cannot use its directory.

use std::io;
use std::path::PathBuf;

use crate::base::text::Printable;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("cannot write to {path}: {1}; {cure}", path = Printable::path(.0), cure = cure(.1))]
    Io(PathBuf, io::Error),
    #[error("{path}: {1}", path = Printable::path(.0))]
    Powers(PathBuf, String),
    #[error("another receiver is using {path}; stop it, or choose another --out", path = Printable::path(.0))]
    Busy(PathBuf),
    #[error("{path} has format {1}, which this rqcast cannot read; upgrade, or choose another --out", path = Printable::path(.0))]
    Version(PathBuf, u32),
}

/// Says what to do about an output directory that cannot be written to.
pub(crate) fn cure(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => "choose another --out, or change its owner or mode",
        io::ErrorKind::ReadOnlyFilesystem => {
            "choose another --out, or for the systemd service add it to ReadWritePaths"
        }
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "choose another --out, or make room there"
        }
        _ => "choose another --out",
    }
}
