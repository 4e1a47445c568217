//! The receiver's directory.
//!
//! ```text
//! OUT/…                         delivered files
//! OUT/.rqcast/lock              held by the one receiver that uses OUT
//! OUT/.rqcast/ledger            which version of each name was delivered
//! OUT/.rqcast/partial/KEY/      a download: data, journal, spool-N
//! OUT/.rqcast/manifests-v1/KEY  what a delivered bundle held
//! OUT/.rqcast/pending-v1/N      delivered files that still lack their event or their command
//! OUT/.rqcast/exec-lock         held by whoever runs those commands
//! OUT/.rqcast/report-lock       held by whoever gives those events
//! ```
//!
//! Nothing under `.rqcast` is trusted to be right: whatever it says, a file gets its name only
//! after its bytes, read back or just decoded from what was, match the sender's digest. So damage
//! to them before they are hashed costs a download. They are hashed only once in a run, as soon as
//! they are final: damage between then and the rename goes unnoticed, as it does after the rename.

mod adoption;
mod bundle_delivery;
mod destination;
pub(crate) mod download;
mod failure;
mod file_delivery;
mod ledger;
mod log;
mod manifest;
mod occupant;
mod open_error;
mod output;
mod pending;
mod placement;
mod staging;
mod state;
mod tree;
mod version;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

#[cfg(any(test, fuzzing))]
pub(crate) use download::Download;
pub(crate) use download::{
    BlockInFile, DecodeRequest, Decoded, FreshBlock, IncomingSymbol, Layout, PendingWrite, Record,
    SPARE_SYMBOLS, SymbolSpan, Verifier,
};
pub(crate) use failure::{Failure, FailureKind};
pub(crate) use open_error::{OpenError, cure};
pub(crate) use output::space;
pub(crate) use pending::{DeliveredFile, Duty, Pending, Reader};
pub(crate) use placement::{Check, Delivery, Placed, Placement};
pub(crate) use version::{Verdict, Version};

use crate::base::digest::Tag;
use crate::base::lock;
use crate::base::time::Wall;
use crate::wire::Encoding;
use crate::wire::fdt::FileInfo;
use bundle_delivery::BundleDelivery;
use destination::Destination;
use download::PARTIALS;
use file_delivery::FileDelivery;
use ledger::Ledger;
use manifest::Manifests;
use occupant::Occupants;
use output::OutputDirectory;
use state::{StateDirectory, StateLock, create_private, is_directory};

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

/// The owner of the directory's parts. Its methods block, and any thread may call them.
pub(crate) struct Store {
    output: OutputDirectory,
    state_directory: StateDirectory,
    /// The path of `state_directory`.
    state: PathBuf,
    ledger: Mutex<Ledger>,
    manifests: Manifests,
    pending: Arc<Pending>,
    max_size: u64,
    _lock: StateLock,
}

impl Store {
    pub(crate) fn open(out: &Path, rules: Rules) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(out.into(), error);
        let output = OutputDirectory::create(out, rules.world_readable).map_err(failed)?;
        let state = StateDirectory::create(out).map_err(failed)?;
        output.check_writable().map_err(failed)?;
        let state_lock = state.lock()?;
        let ledger = if rules.remember {
            Ledger::load(state.path().join("ledger"))?
        } else {
            Ledger::in_memory()
        };
        let pending = Pending::open(output.clone(), state.clone(), rules.runs_commands);
        Ok(Self {
            output,
            state: state.path().into(),
            ledger: Mutex::new(ledger),
            manifests: Manifests::new(state.clone()),
            pending: Arc::new(pending.map_err(failed)?),
            state_directory: state,
            max_size: rules.max_size,
            _lock: state_lock,
        })
    }

    /// Returns the bytes that we may still write, and those of the entire file system.
    pub(crate) fn space(&self) -> (u64, u64) {
        space(self.output.path()).unwrap_or((u64::MAX, u64::MAX))
    }

    /// Returns the queue of what is still to be done for delivered files.
    pub(crate) fn pending(&self) -> Arc<Pending> {
        self.pending.clone()
    }

    /// Says whether this version of the file is worth fetching.
    pub(crate) fn judge(&self, key: Tag, file: &FileInfo, version: Version) -> Verdict {
        let presence = if file.is_bundle() {
            self.manifests.presence(key)
        } else {
            self.output.presence(&file.name)
        };
        lock(&self.ledger).judge(&file.name, version, presence, Wall::now())
    }

    /// Fails if the file could not take its name as things stand, so that it is not fetched in vain.
    pub(crate) fn check_name(&self, file: &FileInfo) -> Result<(), Failure> {
        if file.is_bundle() {
            return Ok(());
        }
        let Some(directory) = self.output.parent_of(&file.name) else { return Ok(()) };
        let was_delivered = lock(&self.ledger).has_landed(&file.name);
        Occupants::new(&self.output).check(&directory, &file.name, was_delivered)
    }

    /// Says whether the content is in place already. If so, it takes this version's mode and time.
    pub(crate) fn adopt(&self, key: Tag, file: &FileInfo, version: Version) -> bool {
        let destination = self.destination();
        if file.is_bundle() {
            // A manifest that cannot be read only means that the bundle is fetched.
            return adoption::adopt_bundle(destination, key, file, version).unwrap_or(false);
        }
        // If the name is not free for it, what is there is another file, whatever it holds.
        self.check_name(file).is_ok() && adoption::adopt_file(destination, file, version)
    }

    /// Finishes the download `key`, whose `size` bytes are all in `data`.
    pub(crate) fn deliver(
        &self,
        (key, data, size): (Tag, &File, u64),
        verifier: Verifier,
        file: &FileInfo,
        version: Version,
    ) -> Result<Delivery, Failure> {
        let hasher = file_delivery::finish_hashing(data, size, verifier, file)?;
        let directory = self.directory(PARTIALS)?.join(key.to_string());
        let destination = self.destination();
        let delivery = FileDelivery::new(destination, &directory, file, version);
        let result = match Check::of(file, &hasher) {
            check if file.encoding != Encoding::Identity => delivery.expand(data, size, check),
            None => Ok(Delivery::Mismatch),
            Some(_) if file.is_bundle() => {
                BundleDelivery::new(destination, &directory, file, version).unpack(key, data)
            }
            Some(check) => delivery.place_data(data, hasher.sha256(), check),
        };
        // A download that failed is kept for another try, but what was made from it would only
        // fill the disk. Usually neither of these exists.
        let _ = fs::remove_file(directory.join(file_delivery::EXPANDED));
        let _ = fs::remove_dir_all(directory.join(staging::MEMBERS));
        result
    }

    fn directory(&self, name: &str) -> io::Result<PathBuf> {
        self.state_directory.subdirectory(name)
    }

    fn destination(&self) -> Destination<'_> {
        Destination {
            output: &self.output,
            ledger: &self.ledger,
            manifests: &self.manifests,
            pending: &self.pending,
            max_size: self.max_size,
        }
    }
}

#[cfg(test)]
mod tests;
