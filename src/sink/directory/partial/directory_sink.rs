//! The sink that delivers files into a directory.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use super::files::Download;
use super::inventory::Inventory;
use super::unjournaled::Unjournaled;
use crate::auth::Trust;
use crate::base::digest::Tag;
use crate::base::text;
use crate::proto::receiver::{
    BlockInFile, Failure, FailureKind, FileVersion, Record, VersionCheck,
};
use crate::sink::directory::store::{CompleteDownload, Store};
use crate::sink::download::{Basis, BlockStorage, PendingWrite, Storage, is_final};
use crate::sink::{Audit, BasisSearch, CompareFn, DeliverFn, FailedDownload, LastPassFn, Sink};
use crate::wire::fdt::FileInfo;
use crate::wire::report::Reason;

/// So many downloads keep their files open between writes. Each has up to nine, and a process can
/// usually have 1,024.
const MAX_WITH_OPEN_FILES: usize = 64;

/// Downloads are kept in the store's state directory, where they can be resumed after a restart.
/// When room is short, those that are idle make way.
pub(crate) struct DirectorySink {
    store: Arc<Store>,
    inventory: Inventory,
    open: HashMap<Tag, OpenDownload>,
    /// These downloads have opened their files, in this order.
    with_open_files: VecDeque<Tag>,
    /// These downloads have changed since the last checkpoint.
    changed: HashSet<Tag>,
    unjournaled: Unjournaled,
    basis_search: BasisSearch,
}

struct OpenDownload {
    download: Download,
    /// The room that the content needs, both as it is sent and as it is delivered.
    size: u64,
}

impl DirectorySink {
    /// Unfinished downloads may take `max_partial` bytes, or by default most of the file system.
    pub(crate) fn new(store: Store, max_partial: Option<u64>, basis_search: BasisSearch) -> Self {
        Self {
            inventory: Inventory::load(&store, max_partial),
            store: Arc::new(store),
            open: HashMap::new(),
            with_open_files: VecDeque::new(),
            changed: HashSet::new(),
            unjournaled: Unjournaled::default(),
            basis_search,
        }
    }

    fn admit_and_open(
        &mut self,
        key: Tag,
        file: &FileInfo,
        restore: &mut dyn FnMut(Record) -> bool,
    ) -> Result<OpenDownload, Failure> {
        let now = SystemTime::now();
        // Runs of zeros become holes where there are any, and take no room.
        let zero_bytes = if self.store.has_holes && is_final(file) { file.zero_bytes } else { 0 };
        let size = file.size.unwrap_or(0).saturating_sub(zero_bytes);
        let size = size.saturating_add(file.decoded_size.unwrap_or(0));
        self.store.check_name(file)?;
        self.inventory.admit(&self.store, key, size, now)?;
        while let Err(failure) = self.unjournaled.checkpoint(key) {
            if !self.inventory.make_room(key, now) {
                return Err(failure);
            }
        }
        match Download::open(&self.store, key, restore).map_err(Failure::from) {
            Ok(mut download) => {
                // The zeros of a compressed part have to overwrite what it was collected as.
                if zero_bytes > 0 && file.compression.is_none() {
                    download.leave_holes();
                }
                Ok(OpenDownload { download, size })
            }
            Err(failure) => {
                if failure.is_no_space() {
                    // The next attempt finds this room.
                    self.inventory.make_room(key, now);
                }
                Err(failure)
            }
        }
    }

    /// Does something to a download's files, and does it again as long as room can be made for it.
    fn with_download<R>(
        &mut self,
        key: Tag,
        mut operation: impl FnMut(&mut Download) -> io::Result<R>,
    ) -> Result<R, Failure> {
        let Some(OpenDownload { download, .. }) = self.open.get_mut(&key) else {
            return Err(io::Error::other("its download is not open").into());
        };
        if let Some(damage) = download.damage() {
            return Err(damage.clone());
        }
        let had_open_files = download.has_open_files();
        let result = loop {
            let result = operation(download).map_err(Failure::from);
            let lacks_room = result.as_ref().is_err_and(Failure::is_no_space);
            if !lacks_room || !self.inventory.make_room(key, SystemTime::now()) {
                break result;
            }
        };
        if !had_open_files && download.has_open_files() {
            self.with_open_files.push_back(key);
        }
        if self.with_open_files.len() > MAX_WITH_OPEN_FILES
            && let Some(oldest) = self.with_open_files.pop_front()
            && let Some(open) = self.open.get_mut(&oldest)
        {
            open.download.close_files();
        }
        result
    }

    /// Keeps what the download has for another attempt, unless it is damaged.
    fn close(&mut self, key: Tag, mut download: Download) {
        download.close();
        if download.damage().is_some() {
            self.discard(key);
        } else {
            self.unjournaled.add(key, download);
        }
    }

    fn find_old_files(&mut self, file: &FileInfo) -> Basis {
        let directory = self.store.directory_of(file);
        let own = directory
            .as_ref()
            .and_then(|directory| directory.open_file_if(file.name.leaf(), |size| size > 0));
        let others = self.basis_search.candidates(file, directory.as_ref());
        Basis {
            has_own_name: own.is_some(),
            old_files: own.into_iter().chain(others).collect(),
            ..Basis::default()
        }
    }

    fn take_open(&mut self, key: Tag) -> Option<OpenDownload> {
        self.changed.remove(&key);
        self.with_open_files.retain(|&other| other != key);
        self.open.remove(&key)
    }
}

impl Sink for DirectorySink {
    fn check_version(&self, key: Tag, file: &FileVersion) -> VersionCheck {
        self.store.check_version(key, file)
    }

    fn reconfigure(&mut self, trust: Option<Trust>, restores: bool) {
        self.store.reconfigure(trust, restores);
    }

    fn audit(&self) -> Option<Arc<Audit>> {
        self.store.audit.clone()
    }

    fn forget(&mut self, key: Tag) {
        self.store.bundle_lists.remove(key);
    }

    fn has_basis(&mut self, file: &FileInfo) -> bool {
        !self.find_old_files(file).old_files.is_empty()
    }

    fn wants_manifest(&self, file: &FileInfo) -> bool {
        self.store.wants_manifest(file)
    }

    fn prepare_comparison(&self, key: Tag, file: FileVersion) -> CompareFn {
        let store = self.store.clone();
        Box::new(move || store.keep(key, &file))
    }

    fn open(
        &mut self,
        key: Tag,
        file: &FileInfo,
        restore: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        match self.admit_and_open(key, file, restore) {
            Ok(open) => {
                self.open.insert(key, open);
                Ok(())
            }
            Err(failure) => {
                if failure.is_no_space() {
                    self.inventory.pause(key, SystemTime::now());
                }
                Err(failure)
            }
        }
    }

    fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure> {
        let bytes = self.with_download(key, |download| download.write(write))?;
        self.changed.insert(key);
        self.inventory.add(key, bytes, SystemTime::now())
    }

    fn record(&mut self, key: Tag, record: Record) -> Result<(), Failure> {
        self.with_download(key, |download| download.record(record))?;
        self.changed.insert(key);
        match record {
            Record::Expanded(part) => self.inventory.add(key, part.length(0), SystemTime::now()),
            _ => Ok(()),
        }
    }

    fn data_to_expand(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        self.with_download(key, Download::data_for_worker)
    }

    fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        Ok(self.with_download(key, Download::data_to_hash)?)
    }

    fn block_storage(&mut self, key: Tag, block: BlockInFile) -> Result<BlockStorage, Failure> {
        self.with_download(key, |download| download.block_storage(block))
    }

    fn prepare_delivery(
        &mut self,
        key: Tag,
        size: u64,
        file: FileVersion,
    ) -> Result<DeliverFn, Failure> {
        let data = self.with_download(key, Download::data_to_hash)?;
        let store = self.store.clone();
        Ok(Box::new(move |verifier| {
            let download = CompleteDownload { key, data: &data, size };
            store.deliver(download, verifier, &file)
        }))
    }

    fn prepare_last_pass(&mut self, key: Tag, file: FileVersion) -> Result<LastPassFn, Failure> {
        let data = self.with_download(key, Download::data_to_hash)?;
        let store = self.store.clone();
        Ok(Box::new(move || store.finish(key, &data, &file)))
    }

    fn close_failed(&mut self, key: Tag, failure: &mut Failure) {
        let Some(open) = self.take_open(key) else { return };
        if failure.kind == FailureKind::DiskFull {
            let free = self.store.space().free;
            failure.cause = Reason::NoSpace { needed: open.size, free };
            let [size, free] = [open.size, free].map(text::size);
            failure.reason += &format!(" (it needs {size} and room for repair; {free} are free)");
            self.inventory.pause(key, SystemTime::now());
        }
        self.close(key, open.download);
    }

    fn put_aside(&mut self, key: Tag) {
        if let Some(open) = self.take_open(key) {
            self.close(key, open.download);
        }
        self.inventory.put_aside(key, SystemTime::now());
    }

    fn discard(&mut self, key: Tag) {
        self.unjournaled.forget(key);
        // With FUSE and NFS, a directory cannot be removed while one of its files is open.
        self.take_open(key);
        self.inventory.remove(key);
    }

    fn start_over(&mut self, key: Tag) {
        match self.take_open(key).map(|open| open.download.forget_all_but_data()) {
            Some(Ok(())) => self.inventory.put_aside(key, SystemTime::now()),
            Some(Err(_)) | None => self.discard(key),
        }
    }

    fn basis(&mut self, key: Tag, file: &FileInfo) -> Basis {
        Basis {
            is_in_place: self.open.get(&key).is_some_and(|open| open.download.has_old_data()),
            ..self.find_old_files(file)
        }
    }

    fn prepare_member_comparison(&self, bundle: FileVersion, bundle_list: Vec<u8>) -> CompareFn {
        let store = self.store.clone();
        Box::new(move || store.keep_members(&bundle_list, &bundle))
    }

    fn make_room(&mut self, key: Tag) {
        let Some(open) = self.open.get(&key) else { return };
        // A bundle can need many times its own size, so one download goes even if that much is free.
        while self.inventory.make_room(key, SystemTime::now()) {
            if self.store.space().free > open.size {
                break;
            }
        }
    }

    fn checkpoint(&mut self) -> Vec<FailedDownload> {
        self.unjournaled.retry_checkpoints();
        let mut failed = Vec::new();
        for key in std::mem::take(&mut self.changed) {
            if let Err(failure) = self.with_download(key, Download::checkpoint) {
                failed.push(FailedDownload { key, failure });
            }
        }
        failed
    }

    fn tidy(&mut self) {
        self.inventory.tidy(SystemTime::now());
    }
}
