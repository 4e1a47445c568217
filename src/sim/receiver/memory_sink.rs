//! A sink that keeps downloads in memory, and delivers files into a channel.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex, mpsc};

use super::memory_storage::MemoryStorage;
use crate::base::digest::{Digest, Tag};
use crate::base::lock;
use crate::proto::receiver::{BlockInFile, CommitResult, Failure, FileVersion, Record};
use crate::sink::download::{Basis, BlockStorage, Parking, ParkingMemory, Storage};
use crate::sink::{Committed, CompareFn, DeliverFn, Delivery, PendingWrite, Sink};
use crate::wire::fdt::FileInfo;
use crate::wire::{Name, PartIndex};

const PARKED_ESI_BYTES: usize = 16 << 20;

pub(super) struct ReceivedFile {
    pub(super) name: Name,
    pub(super) content: Vec<u8>,
}

/// It wants every file, and resumes no download. Half of the downloads park their symbols, so that
/// both ways to spool are tried.
pub(super) struct MemorySink {
    downloads: HashMap<Tag, MemoryDownload>,
    delivered_digests: Arc<Mutex<HashMap<Name, Digest>>>,
    deliveries: mpsc::Sender<ReceivedFile>,
    /// This is the basis file of every download.
    basis: Option<File>,
}

#[derive(Default)]
struct MemoryDownload {
    data: Arc<MemoryStorage>,
    spools: HashMap<PartIndex, Arc<MemoryStorage>>,
    parking: Option<Parking>,
}

impl MemorySink {
    pub(super) fn new(deliveries: mpsc::Sender<ReceivedFile>, basis: Option<File>) -> Self {
        Self { downloads: HashMap::new(), delivered_digests: Arc::default(), deliveries, basis }
    }

    fn download(&mut self, key: Tag) -> &mut MemoryDownload {
        self.downloads.get_mut(&key).expect("only open downloads are used")
    }
}

impl Sink for MemorySink {
    fn prepare_comparison(&self, _: Tag, file: FileVersion) -> CompareFn {
        let digests = self.delivered_digests.clone();
        Box::new(move || {
            lock(&digests)
                .get(&file.info.name)
                .is_some_and(|&found| Some(found) == file.info.sha256)
                .then_some(CommitResult::Present)
        })
    }

    fn open(
        &mut self,
        key: Tag,
        _: &FileInfo,
        _: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        let parks = key.0[0].is_multiple_of(2);
        let parking = parks.then(|| Parking::new(ParkingMemory::new(PARKED_ESI_BYTES)));
        let download = MemoryDownload { parking, ..MemoryDownload::default() };
        let earlier = self.downloads.insert(key, download);
        assert!(earlier.is_none(), "a download was opened twice");
        Ok(())
    }

    fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure> {
        let download = self.download(key);
        if let Some(parking) = &mut download.parking {
            parking.write(write, download.data.as_ref())?;
            return Ok(());
        }
        let storage = match write.span() {
            Some(span) if span.spooled => download.spools.entry(span.block.part).or_default(),
            _ => &mut download.data,
        };
        write.write_to(storage.as_ref())?;
        Ok(())
    }

    fn record(&mut self, key: Tag, record: Record) -> Result<(), Failure> {
        if let Record::Object(layout) = record {
            self.download(key).data.grow_to(layout.end());
        }
        if let Some(parking) = &mut self.download(key).parking {
            parking.record(record)?;
        }
        Ok(())
    }

    fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        Ok(self.download(key).data.clone())
    }

    fn block_storage(&mut self, key: Tag, block: BlockInFile) -> Result<BlockStorage, Failure> {
        let download = self.download(key);
        if let Some(parking) = &download.parking {
            return Ok(BlockStorage::parked(download.data.clone(), parking.symbols(block)));
        }
        let spool = download.spools.entry(block.part).or_default().clone();
        Ok(BlockStorage::new(download.data.clone(), spool, Vec::new()))
    }

    fn prepare_delivery(
        &mut self,
        key: Tag,
        size: u64,
        file: FileVersion,
    ) -> Result<DeliverFn, Failure> {
        let data = self.download(key).data.clone();
        let digests = self.delivered_digests.clone();
        let deliveries = self.deliveries.clone();
        Ok(Box::new(move |verifier| {
            let content =
                data.written_bytes(size).expect("the receiver delivers only what is complete");
            let digest = Digest::of(&content);
            // The size may have been learnt late, and be less than what was hashed.
            if verifier.position() <= size {
                verifier.advance(data.as_ref(), size)?;
                assert_eq!(
                    verifier.hasher.sha256(),
                    digest,
                    "bytes changed after they were hashed"
                );
            }
            if file.info.sha256.is_some_and(|expected| expected != digest) {
                return Ok(Delivery::Mismatch);
            }
            let name = file.info.name;
            lock(&digests).insert(name.clone(), digest);
            deliveries.send(ReceivedFile { name, content }).expect("the receiver owns the sink");
            Ok(Delivery::Done(Committed::default()))
        }))
    }

    fn has_basis(&mut self, _: &FileInfo) -> bool {
        self.basis.is_some()
    }

    fn basis(&mut self, _: Tag, _: &FileInfo) -> Basis {
        let old_file = self.basis.as_ref().and_then(|file| file.try_clone().ok());
        Basis { old_files: old_file.into_iter().collect(), has_own_name: true, ..Basis::default() }
    }

    fn close_failed(&mut self, _: Tag, failure: &mut Failure) {
        panic!("a download in memory has failed: {}", failure.reason);
    }

    fn put_aside(&mut self, key: Tag) {
        self.discard(key);
    }

    fn discard(&mut self, key: Tag) {
        self.downloads.remove(&key);
    }
}
