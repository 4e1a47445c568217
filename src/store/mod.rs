//! The receiver's directory.
//!
//! ```text
//! OUT/…                         delivered files
//! OUT/.rqcast/lock              held by the one receiver that uses OUT
//! OUT/.rqcast/ledger            which version of each name was delivered
//! OUT/.rqcast/partial/KEY/      a download: data, journal, spool-N
//! OUT/.rqcast/manifests-v1/KEY  what a delivered bundle held
//! OUT/.rqcast/pending-v1/N      delivered files that still lack their event or their command
//! OUT/.rqcast/exec-lock         held by whoever runs those commands; report-lock likewise
//! ```
//!
//! Nothing under `.rqcast` is trusted to be right: whatever it says, a file gets its name only
//! after its bytes, read back or just decoded from what was, match the sender's digest. So damage
//! to them before they are hashed costs a download. They are hashed only once in a run, as soon as
//! they are final: damage between then and the rename goes unnoticed, as it does after the rename.

mod deliver;
pub(crate) mod download;
mod failure;
mod ledger;
mod log;
mod manifest;
mod occupant;
mod pending;
mod tree;
mod unpack;

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

pub(crate) use deliver::{Check, Delivery, Placed, Placement};
pub(crate) use download::{
    BlockInFile, DecodeRequest, Decoded, Download, FreshBlock, IncomingSymbol, Inventory, Layout,
    PendingWrite, Record, SPARE_SYMBOLS, SymbolSpan, Verifier,
};
pub(crate) use failure::{Failure, FailureKind};
pub(crate) use ledger::{Verdict, Version};
pub(crate) use pending::{DeliveredFile, Duty, Pending, Reader};

use crate::base::text::Printable;
use crate::wire::STATE_DIRECTORY;
use ledger::Ledger;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("cannot write to {path}: {1}; {cure}", path = Printable::path(.0), cure = cure(.1))]
    Io(PathBuf, io::Error),
    #[error("another receiver is using {path}; stop it, or choose another --out", path = Printable::path(.0))]
    Busy(PathBuf),
    #[error("{path} was written by a newer rqcast (format {1}); upgrade, or choose another --out", path = Printable::path(.0))]
    Newer(PathBuf, u32),
}

/// What to do about an output directory that cannot be written to.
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

#[derive(Debug, Clone, Copy)]
pub(crate) struct Rules {
    /// The largest file, also once its encoding is removed.
    pub(crate) max_size: u64,
    /// Whether to give everyone read permission, whatever the sender's modes.
    pub(crate) world_readable: bool,
    /// Whether earlier deliveries count. They do not when a capture is read on request.
    pub(crate) remember: bool,
    /// Whether each delivered file is owed an `--exec` command.
    pub(crate) runs_commands: bool,
}

/// The directory as a whole. Its methods block, and any thread may call them.
pub(crate) struct Store {
    out: PathBuf,
    state: PathBuf,
    rules: Rules,
    /// Held while a name changes, so that versions land in order.
    ledger: Mutex<Ledger>,
    pending: Arc<Pending>,
    lock: File,
}

impl Drop for Store {
    fn drop(&mut self) {
        // Closing the file is not enough while a command that is just being started has a copy of
        // it. If this fails, the lock goes a moment later with that copy.
        let _ = self.lock.unlock();
    }
}

impl Store {
    pub(crate) fn open(out: &Path, rules: Rules) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(out.into(), error);
        let state = out.join(STATE_DIRECTORY);
        if out.exists() && !out.is_dir() {
            return Err(failed(io::ErrorKind::NotADirectory.into()));
        }
        fs::create_dir_all(out).and_then(|()| create_private(&state)).map_err(failed)?;
        nix::unistd::access(out, nix::unistd::AccessFlags::W_OK)
            .map_err(|errno| failed(errno.into()))?;
        let lock = tree::open_own(&state.join("lock")).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenError::Busy(out.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let path = state.join("ledger");
        let ledger = match Ledger::load(rules.remember.then(|| path.clone())) {
            Ok(ledger) => Mutex::new(ledger),
            Err(log::Error::Newer(version)) => return Err(OpenError::Newer(path, version)),
            Err(log::Error::Io(error)) => return Err(OpenError::Io(path, error)),
        };
        let pending = Arc::new(Pending::open(out, &state).map_err(failed)?);
        Ok(Self { out: out.into(), state, rules, ledger, pending, lock })
    }

    /// The bytes that we may still write, and those of the whole file system.
    pub(crate) fn space(&self) -> (u64, u64) {
        space(&self.out).unwrap_or((u64::MAX, u64::MAX))
    }

    /// One of the state's directories, made again if someone has removed it.
    fn directory(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.state.join(name);
        if !is_directory(&path) {
            fs::create_dir_all(&self.out)?;
            create_private(&self.state)?;
            create_private(&path)?;
        }
        Ok(path)
    }
}

/// Nothing where the file system does not say.
pub(crate) fn space(path: &Path) -> Option<(u64, u64)> {
    let stats = nix::sys::statvfs::statvfs(path).ok().filter(|stats| stats.blocks() > 0)?;
    let bytes = |blocks| u128::from(blocks) * u128::from(stats.fragment_size());
    Some((bytes(stats.blocks_available()).try_into().ok()?, bytes(stats.blocks()).try_into().ok()?))
}

fn is_directory(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

/// Makes one of our own directories. A link or a file in its place is damage, and is removed.
fn create_private(path: &Path) -> io::Result<()> {
    if is_directory(path) {
        return Ok(());
    }
    let _ = fs::remove_file(path);
    match fs::DirBuilder::new().mode(0o700).create(path) {
        Err(_) if is_directory(path) => Ok(()),
        result => result,
    }
}

#[cfg(test)]
mod tests;
