//! The [`Store`], which opens the receiver's directory and delivers into it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once};

use super::destination::Destination;
use super::download::{FileVersion, ParkingMemory, Verifier};
use super::failure::Failure;
use super::file_delivery::{self, FileDelivery};
use super::ledger::Ledger;
use super::manifest::Manifests;
use super::occupant::Occupants;
use super::open_error::OpenError;
use super::output::{OutputDirectory, Space, space};
use super::partial::DownloadFile;
use super::pending::Pending;
use super::placement::{Check, Delivery};
use super::state::{PARTIALS, StateDirectory, StateLock};
use super::tree::open_own;
use super::version::Verdict;
use super::{adoption, bundle_delivery, read_back, staging};
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::base::{linux, lock};
use crate::wire::Encoding;
use crate::wire::fdt::FileInfo;

/// This has a byte for the ESI of each symbol that the receiver's core tracks at once.
const PARKED_ESI_BYTES: usize = 96 << 20;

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
    /// Whether each file is read back from the disk before it gets its name.
    pub(crate) reads_back: bool,
}

/// A download whose `size` bytes are all in `data`.
pub(crate) struct CompleteDownload<'a> {
    pub(crate) key: Tag,
    pub(crate) data: &'a DownloadFile,
    pub(crate) size: u64,
}

/// The owner of the directory's parts. Its methods block, and any thread may call them.
pub(crate) struct Store {
    output: OutputDirectory,
    pub(super) state_directory: StateDirectory,
    /// The path of `state_directory`.
    pub(super) state: PathBuf,
    pub(super) ledger: Ledger,
    manifests: Manifests,
    pub(super) pending: Arc<Pending>,
    /// Where the file system has no holes, new downloads park their symbols.
    pub(super) has_holes: bool,
    pub(super) parking_memory: ParkingMemory,
    unsynced: Mutex<HashSet<Tag>>,
    max_size: u64,
    reads_back: bool,
    read_back_warning: Once,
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
            Ledger::load(state.path().join("ledger"), Wall::now())?
        } else {
            Ledger::in_memory()
        };
        let pending = Pending::open(output.clone(), state.clone(), rules.runs_commands);
        Ok(Self {
            output,
            state: state.path().into(),
            ledger,
            manifests: Manifests::new(state.clone()),
            pending: Arc::new(pending.map_err(failed)?),
            has_holes: has_holes(state.path()),
            parking_memory: ParkingMemory::new(PARKED_ESI_BYTES),
            state_directory: state,
            unsynced: Mutex::default(),
            max_size: rules.max_size,
            reads_back: rules.reads_back,
            read_back_warning: Once::new(),
            _lock: state_lock,
        })
    }

    /// Returns a warning if files are to be read back, and that proves nothing here.
    pub(crate) fn read_back_warning(&self) -> Option<String> {
        let directory = File::open(&self.state).ok().filter(|_| self.reads_back)?;
        read_back::warning(&directory, self.output.path())
    }

    /// Returns the room in the directory. Where that is unknown, it counts as endless.
    pub(crate) fn space(&self) -> Space {
        space(self.output.path()).unwrap_or(Space { free: u64::MAX, total: u64::MAX })
    }

    /// Returns the queue of what is still to be done for delivered files.
    pub(crate) fn pending(&self) -> Arc<Pending> {
        self.pending.clone()
    }

    /// Says whether this version of the file is worth fetching.
    pub(crate) fn judge(&self, key: Tag, file: &FileVersion) -> Verdict {
        let FileVersion { info: file, version } = file;
        let presence = if file.is_bundle() {
            self.manifests.presence(key)
        } else {
            self.output.presence(&file.name)
        };
        self.ledger.judge(&file.name, *version, presence)
    }

    /// Fails if the file could not take its name as things stand, so that it is not fetched in vain.
    pub(crate) fn check_name(&self, file: &FileInfo) -> Result<(), Failure> {
        if file.is_bundle() {
            return Ok(());
        }
        let Some(directory) = self.output.parent_of(&file.name) else { return Ok(()) };
        let was_delivered = self.ledger.has_landed(&file.name);
        Occupants::new(&self.output).check(&directory, &file.name, was_delivered)
    }

    /// Says whether the content is in place already. If so, it takes this version's mode and time.
    pub(crate) fn adopt(&self, key: Tag, file: &FileVersion) -> bool {
        if lock(&self.unsynced).contains(&key) {
            return false;
        }
        let destination = self.destination();
        if file.info.is_bundle() {
            // A manifest that cannot be read only means that the bundle is fetched.
            let adopt = || adoption::adopt_bundle(destination, self.manifests.open(key)?, file);
            return adopt().unwrap_or(false);
        }
        // If the name is not free for it, what is there is another file, whatever it holds.
        self.check_name(&file.info).is_ok() && adoption::adopt_file(destination, file)
    }

    /// Says whether all is in place that a bundle's sender lists in this manifest.
    pub(crate) fn adopt_members(&self, manifest: &[u8], bundle: &FileVersion) -> bool {
        adoption::adopt_bundle(self.destination(), manifest, bundle).unwrap_or(false)
    }

    /// Opens the regular file that has this file's name now, unless it is empty.
    pub(super) fn open_old_version(&self, file: &FileInfo) -> Option<File> {
        let directory = self.output.parent_of(&file.name).filter(|_| !file.is_bundle())?;
        directory.open_file_if(file.name.leaf(), |size| size > 0)
    }

    /// Verifies a download, and puts its file or files in place.
    pub(crate) fn deliver(
        &self,
        download: CompleteDownload<'_>,
        verifier: &mut Verifier,
        file: &FileVersion,
    ) -> Result<Delivery, Failure> {
        let CompleteDownload { key, data, size } = download;
        file_delivery::finish_hashing(data, size, verifier, &file.info)?;
        let directory = self.directory(PARTIALS)?.join(key.to_string());
        let destination = self.destination();
        let delivery = FileDelivery { destination, key, download: &directory, file };
        let result = match Check::of(&file.info, &verifier.hasher) {
            check if file.info.encoding != Encoding::Identity => delivery.expand(data, size, check),
            None => Ok(Delivery::Mismatch),
            Some(_) if file.info.is_bundle() => {
                bundle_delivery::deliver(destination, key, &directory, file, data)
            }
            Some(check) => delivery.place_data(data, verifier.hasher.sha256(), check),
        };
        // A download that failed is kept for another try, but what was made from it would only
        // fill the disk. Usually neither of these exists.
        let _ = fs::remove_file(directory.join(file_delivery::EXPANDED));
        let _ = fs::remove_dir_all(directory.join(staging::MEMBERS));
        match (&result, data.damage()) {
            // A decompressor takes an error of the disk for a fault of the content.
            (Err(_) | Ok(Delivery::Mismatch), Some(damage)) => Err(damage.clone()),
            _ => result,
        }
    }

    pub(super) fn directory(&self, name: &str) -> io::Result<PathBuf> {
        self.state_directory.subdirectory(name)
    }

    fn destination(&self) -> Destination<'_> {
        Destination {
            output: &self.output,
            ledger: &self.ledger,
            manifests: &self.manifests,
            pending: &self.pending,
            unsynced: &self.unsynced,
            max_size: self.max_size,
            reads_back: self.reads_back,
            read_back_warning: &self.read_back_warning,
        }
    }
}

/// Tries whether holes can be made in the directory's files. In doubt they can, as most anywhere.
fn has_holes(directory: &Path) -> bool {
    let path = directory.join("hole-probe");
    let Ok(probe) = open_own(&path) else { return true };
    let punched = linux::files::punch_hole(&probe, 0..1);
    drop(probe);
    let _ = fs::remove_file(path);
    !punched.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported)
}
