//! The [`Store`], which opens the receiver's directory and delivers into it.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once};

use super::bundle_lists::BundleLists;
use super::commit::bundle_delivery::BundleDelivery;
use super::commit::file_delivery::{self, FileDelivery};
use super::commit::{Destination, Occupants, staging, up_to_date};
use super::completion::CompletionRecord;
use super::digests::Digests;
use super::download_file::DownloadFile;
use super::ledger::{self, Ledger};
use super::pending::{DeliveredFile, Pending};
use super::powers::Powers;
use super::tree_records::TreeRecords;
use super::trees::{self, ManifestDelivery};
use crate::auth::Trust;
use crate::base::digest::Tag;
use crate::base::lock;
use crate::base::locked_file::LockedFile;
use crate::base::time::Wall;
use crate::event::DigestCheck;
use crate::proto::receiver::{CommitResult, Failure, FileVersion, VersionCheck};
use crate::sink::audit::Audit;
use crate::sink::commit_result::Delivery;
use crate::sink::download::{ParkingMemory, Verifier};
use crate::sink::log::open_own;
use crate::sink::out::directory::Directory;
use crate::sink::out::open_error::OpenError;
use crate::sink::out::output::OutputDirectory;
use crate::sink::out::state::{PARTIALS, StateDirectory};
use crate::sink::read_back;
use crate::sys;
use crate::sys::files::{Space, space};
use crate::wire::fdt::{FileInfo, Recording};
use crate::wire::{Encoding, Patterns, STATE_DIRECTORY};

/// This has a byte for the ESI of each symbol that the state machine tracks at once.
const PARKED_ESI_BYTES: usize = 96 << 20;

#[derive(Debug, Clone)]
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
    pub(crate) excludes: Patterns,
    pub(crate) powers: Powers,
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
    pub(crate) state_directory: StateDirectory,

    pub(crate) ledger: Ledger,
    pub(crate) bundle_lists: BundleLists,
    pub(crate) completion: CompletionRecord,
    pub(crate) pending: Arc<Pending>,
    pub(crate) audit: Option<Arc<Audit>>,
    /// Where the file system has no holes, new downloads park their symbols.
    pub(crate) has_holes: bool,
    pub(crate) parking_memory: ParkingMemory,
    unsynced: Mutex<HashSet<Tag>>,
    digests: Digests,
    trees: TreeRecords,
    /// With `--atomic`, releases are built here.
    next: Option<OutputDirectory>,
    /// A manifest's pass holds this, so that only one manifest is in memory at a time.
    manifest_turn: Mutex<()>,
    rules: Rules,
    read_back_warning: Once,
    _lock: LockedFile,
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
        rules.powers.probe(&state).map_err(|reason| OpenError::Powers(out.into(), reason))?;
        let trees = TreeRecords::load(state.clone(), rules.powers.are_any())?;
        let digests = Digests::new(state.path().join("digests-v1"));
        let next = rules.powers.kept_releases.map(|_| {
            OutputDirectory::create(&state.subdirectory(trees::NEXT)?, rules.world_readable)
        });
        let next = next.transpose().map_err(failed)?;
        let audit = rules
            .remember
            .then(|| Arc::new(Audit::open(state.clone(), output.clone(), rules.excludes.clone())));
        // A kill may have come between a file's rename and its line in the audit.
        let note_recovered = |file: &DeliveredFile| {
            if let (Some(audit), ledger::Latest::Known { offered, .. }) =
                (&audit, ledger.latest(&file.name))
            {
                audit.note_arrivals([file.as_arrival(offered)], audit.follows_records());
            }
        };
        let pending =
            Pending::open(output.clone(), state.clone(), rules.runs_commands, &note_recovered);
        Ok(Self {
            audit,
            output,

            ledger,
            bundle_lists: BundleLists::new(state.clone()),
            completion: CompletionRecord::new(state.clone()),
            pending: Arc::new(pending.map_err(failed)?),
            has_holes: has_holes(state.path()),
            parking_memory: ParkingMemory::new(PARKED_ESI_BYTES),
            state_directory: state,
            unsynced: Mutex::default(),
            digests,
            trees,
            next,
            manifest_turn: Mutex::default(),
            rules,
            read_back_warning: Once::new(),
            _lock: state_lock,
        })
    }

    /// Returns a warning if files are to be read back, and that proves nothing here.
    pub(crate) fn read_back_warning(&self) -> Option<String> {
        let directory =
            File::open(self.state_directory.path()).ok().filter(|_| self.rules.reads_back)?;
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
    pub(crate) fn check_version(&self, key: Tag, file: &FileVersion) -> VersionCheck {
        let FileVersion { info: file, version } = file;
        let destination = self.destination(file);
        if file.is_manifest() {
            return VersionCheck::Wanted;
        } else if file.is_bundle() {
            return destination.check_version(
                &file.name,
                *version,
                self.bundle_lists.presence(key),
            );
        } else if self.rules.excludes.covers(file.name.as_path(), false) {
            return VersionCheck::Excluded;
        }
        destination.check_version(&file.name, *version, destination.output.presence(&file.name))
    }

    /// Whether something may be here already of the tree that this belongs to, or not all of that
    /// is wanted.
    pub(crate) fn wants_manifest(&self, file: &FileInfo) -> bool {
        let has_something = |top: Directory| {
            top.list().is_ok_and(|names| names.iter().any(|name| name != STATE_DIRECTORY))
        };
        self.rules.powers.are_any()
            || !self.rules.excludes.is_empty()
            || self
                .output
                .open_directory(Path::new(sys::os_str(file.top())))
                .is_ok_and(has_something)
    }

    pub(crate) fn reconfigure(&self, trust: Option<Trust>, restores: bool) {
        self.trees.set_trust(trust.clone());
        self.ledger.reconfigure(trust, restores);
    }

    /// Fails if the file could not take its name as things stand, so that it is not fetched in vain.
    pub(crate) fn check_name(&self, file: &FileInfo) -> Result<(), Failure> {
        if !file.is_named() {
            return Ok(());
        }
        let destination = self.destination(file);
        destination.check_release(&file.name)?;
        let Some(directory) = destination.output.parent_of(&file.name) else { return Ok(()) };
        let was_delivered = self.ledger.is_committed(&file.name);
        Occupants::new(destination.output).check(&directory, &file.name, was_delivered)
    }

    /// Says whether the content is in place already. If so, it takes this version's mode and time.
    pub(crate) fn keep(&self, key: Tag, file: &FileVersion) -> Option<CommitResult> {
        let destination = self
            .destination_to_compare(&file.info)
            .filter(|_| !lock(&self.unsynced).contains(&key))?;
        if file.info.is_bundle() {
            // A bundle list that cannot be read only means that the bundle is fetched.
            let keep = || up_to_date::keep_bundle(destination, self.bundle_lists.open(key)?, file);
            return keep().ok();
        }
        // If the name is not free for it, what is there is another file, whatever it holds.
        (self.check_name(&file.info).is_ok() && up_to_date::keep_file(destination, file))
            .then_some(CommitResult::Present)
    }

    /// Says whether all members are in place that are in this bundle list, which is the sender's.
    pub(crate) fn keep_members(
        &self,
        bundle_list: &[u8],
        bundle: &FileVersion,
    ) -> Option<CommitResult> {
        up_to_date::keep_bundle(self.destination_to_compare(&bundle.info)?, bundle_list, bundle)
            .ok()
    }

    /// Returns nothing if what is in place must not be given another mode or time by a mere comparison.
    fn destination_to_compare(&self, file: &FileInfo) -> Option<Destination<'_>> {
        let may_touch_release = file.is_bundle() && self.next.is_some();
        Some(self.destination(file))
            .filter(|destination| !destination.is_exact() && !may_touch_release)
    }

    /// Opens the directory in which this file's older version would be.
    pub(crate) fn directory_of(&self, file: &FileInfo) -> Option<Directory> {
        self.output.parent_of(&file.name).filter(|_| file.is_named())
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
        let directory = self.download_directory(key)?;
        let destination = self.destination(&file.info);
        let delivery = FileDelivery { destination, key, download: &directory, file };
        let result = match DigestCheck::of(&file.info, &verifier.hasher) {
            check if file.info.encoding != Encoding::Identity => delivery.expand(data, size, check),
            None => Ok(Delivery::Mismatch),
            Some(_) if !file.info.is_named() => {
                self.deliver_members(key, &directory, data, file, false)
            }
            Some(check) => delivery.place_data(data, verifier.hasher.sha256(), check),
        };
        self.clean_up(&directory, data, result)
    }

    /// Runs the last pass of a bundle or a manifest, now that the other files are in place.
    pub(crate) fn finish(
        &self,
        key: Tag,
        data: &DownloadFile,
        file: &FileVersion,
    ) -> Result<Delivery, Failure> {
        let directory = self.download_directory(key)?;
        let result = self.deliver_members(key, &directory, data, file, true);
        self.clean_up(&directory, data, result)
    }

    fn deliver_members(
        &self,
        key: Tag,
        download: &Path,
        data: &DownloadFile,
        file: &FileVersion,
        is_last_pass: bool,
    ) -> Result<Delivery, Failure> {
        let destination = self.destination(&file.info);
        if file.info.is_bundle() {
            return BundleDelivery { destination, key, download, bundle: file, data }
                .run(is_last_pass);
        }
        let _turn = lock(&self.manifest_turn);
        let delivery =
            ManifestDelivery { destination, live: &self.output, key, download, file, data };
        trees::deliver(delivery, is_last_pass)
    }

    fn clean_up(
        &self,
        directory: &Path,
        data: &DownloadFile,
        result: Result<Delivery, Failure>,
    ) -> Result<Delivery, Failure> {
        self.digests.save();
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

    /// Returns the path of the directory that holds this download's files.
    pub(crate) fn download_directory(&self, key: Tag) -> io::Result<PathBuf> {
        Ok(self.state_directory.subdirectory(PARTIALS)?.join(key.to_string()))
    }

    fn destination(&self, file: &FileInfo) -> Destination<'_> {
        let is_listed = file.is_of_manifest();
        Destination {
            output: self.next.as_ref().filter(|_| is_listed).unwrap_or(&self.output),
            is_listed,
            digests: &self.digests,
            audit: self.audit.as_deref(),
            is_recorded: file.recording != Recording::None,
            trees: &self.trees,
            excludes: &self.rules.excludes,
            powers: self.rules.powers,
            ledger: &self.ledger,
            bundle_lists: &self.bundle_lists,
            completion: &self.completion,
            pending: &self.pending,
            unsynced: &self.unsynced,
            max_size: self.rules.max_size,
            reads_back: self.rules.reads_back,
            read_back_warning: &self.read_back_warning,
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.digests.save();
    }
}

/// Tries whether holes can be made in the directory's files. In doubt they can, as most anywhere.
fn has_holes(directory: &Path) -> bool {
    let path = directory.join("hole-probe");
    let Ok(probe) = open_own(&path) else { return true };
    let punched = sys::files::punch_hole(&probe, 0..1);
    drop(probe);
    let _ = fs::remove_file(path);
    !punched.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported)
}
