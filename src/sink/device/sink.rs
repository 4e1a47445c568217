//! The sink that writes one file to a block device.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::disk::Disk;
use super::image::Image;
use crate::auth::PublicKey;
use crate::base::digest::{Digest, Tag};
use crate::base::lock;
use crate::base::text::{self, Printable};
use crate::event::DigestCheck;
use crate::proto::receiver::{BlockInFile, CommitResult, Failure, FileVersion, Record};
use crate::sink::commit_result::{Delivery, FileResult};
use crate::sink::download::{
    Basis, BlockStorage, Parking, ParkingMemory, PendingWrite, Storage, Verifier, algorithms_for,
    is_final,
};
use crate::sink::{BasisSearch, Committed, DeliverFn, FailedDownload, Sink};
use crate::wire::Name;
use crate::wire::fdt::{FileInfo, IndexOffer};
use crate::wire::report::Reason;

/// A download that has had no symbol for this long gives the device up to another version.
const ABANDONED: Duration = Duration::from_secs(5);
/// This has a byte for the ESI of each symbol that the state machine tracks for a device at once.
const PARKED_ESI_BYTES: usize = 64 << 20;

/// What the run has done to the device.
#[derive(Clone, Default)]
pub(crate) enum Written {
    #[default]
    Nothing,
    Partly,
    /// The image has been synced, and read back.
    Image {
        name: Name,
        size: u64,
        sha256: Digest,
        check: DigestCheck,
        signer: Option<PublicKey>,
        /// What the user has yet to do before its partitions can be used.
        warnings: Vec<String>,
    },
}

pub(crate) struct DeviceSink {
    disk: Arc<Disk>,
    download: Option<DeviceDownload>,
    written: Arc<Mutex<Written>>,
    basis_search: BasisSearch,
}

struct DeviceDownload {
    key: Tag,
    image: Arc<Image>,
    parking: Parking,
    may_have_basis: bool,
    /// When it last had a symbol. It needs no more once it is being delivered.
    last_write: Option<Instant>,
    /// Whether another version has been turned away since then.
    has_rival: bool,
}

impl DeviceSink {
    pub(crate) fn new(
        disk: Arc<Disk>,
        written: Arc<Mutex<Written>>,
        basis_search: BasisSearch,
    ) -> Self {
        Self { disk, download: None, written, basis_search }
    }

    fn download(&mut self, key: Tag) -> &mut DeviceDownload {
        let download = self.download.as_mut().filter(|download| download.key == key);
        download.expect("only the open download is used")
    }

    fn check_size(&self, size: u64) -> Result<(), Failure> {
        if size <= self.disk.capacity {
            return Ok(());
        }
        let refusal = Failure::refused(format!(
            "it has {} ({size} bytes), and {} holds only {}; give a larger device or file",
            text::size(size),
            Printable::path(&self.disk.path),
            text::size(self.disk.capacity),
        ));
        Err(Failure {
            cause: Reason::BadDevice { needed: size, capacity: self.disk.capacity },
            ..refusal
        })
    }
}

fn taken_by_another() -> Failure {
    Failure::busy("another version of it has the device")
}

/// It compares nothing, since reading a whole device would take about as long as writing it.
impl Sink for DeviceSink {
    fn has_basis(&mut self, file: &FileInfo) -> bool {
        !self.basis_search.candidates(file, None).is_empty()
    }

    fn open(
        &mut self,
        key: Tag,
        file: &FileInfo,
        _: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        if !is_final(file) {
            return Err(Failure::refused(
                "it travels packed, so it cannot be written in place; send the image by itself",
            ));
        }
        self.check_size(file.size.or(file.expected_size).unwrap_or(0))?;
        if let Some(download) = &mut self.download {
            download.has_rival = true;
            return Err(taken_by_another());
        }
        if matches!(*lock(&self.written), Written::Image { .. }) {
            return Err(taken_by_another());
        }
        let may_have_basis = file.index != IndexOffer::None
            && (file.assumed_bytes.is_some() || !self.disk.seems_blank(file.size.unwrap_or(0)));
        self.download = Some(DeviceDownload {
            key,
            image: Arc::new(Image::new(self.disk.clone(), may_have_basis)),
            may_have_basis,
            parking: Parking::new(ParkingMemory::new(PARKED_ESI_BYTES)),
            last_write: Some(Instant::now()),
            has_rival: false,
        });
        Ok(())
    }

    fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure> {
        if write.length() > 0 {
            *lock(&self.written) = Written::Partly;
        }
        let download = self.download(key);
        download.last_write = Some(Instant::now());
        download.has_rival = false;
        download.parking.write(write, download.image.as_ref())?;
        Ok(())
    }

    fn record(&mut self, key: Tag, record: Record) -> Result<(), Failure> {
        if let Record::Object(layout) = record {
            // The size of standard input is known only as its parts come.
            self.check_size(layout.end())?;
            self.download(key).image.grow_to(layout.end());
        }
        Ok(self.download(key).parking.record(record)?)
    }

    fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        Ok(self.download(key).image.clone())
    }

    fn block_storage(&mut self, key: Tag, block: BlockInFile) -> Result<BlockStorage, Failure> {
        let download = self.download(key);
        Ok(BlockStorage::parked(download.image.clone(), download.parking.symbols(block)))
    }

    fn prepare_delivery(
        &mut self,
        key: Tag,
        size: u64,
        file: FileVersion,
    ) -> Result<DeliverFn, Failure> {
        self.download(key).last_write = None;
        let image = self.download(key).image.clone();
        let disk = self.disk.clone();
        let written = self.written.clone();
        Ok(Box::new(move |verifier| {
            verifier.advance(image.as_ref(), size)?;
            deliver(&disk, &image, &written, size, file, verifier)
        }))
    }

    fn basis(&mut self, key: Tag, file: &FileInfo) -> Basis {
        let is_in_place = self.download(key).may_have_basis;
        Basis {
            is_in_place,
            must_match: is_in_place && file.is_delta_only && !self.has_basis(file),
            old_files: self.basis_search.candidates(file, None),
            has_own_name: false,
        }
    }

    fn close_failed(&mut self, key: Tag, failure: &mut Failure) {
        if failure.cause == Reason::DiskError {
            failure.cause = Reason::BadDevice { needed: 0, capacity: 0 };
        }
        self.discard(key);
    }

    fn discard(&mut self, key: Tag) {
        if let Some(download) = self.download.take_if(|download| download.key == key) {
            download.image.close();
        }
    }

    fn checkpoint(&mut self) -> Vec<FailedDownload> {
        let is_abandoned = |download: &&DeviceDownload| {
            download.has_rival
                && download.last_write.is_some_and(|time| time.elapsed() >= ABANDONED)
        };
        let abandoned = self.download.iter().filter(is_abandoned);
        abandoned
            .map(|download| FailedDownload { key: download.key, failure: taken_by_another() })
            .collect()
    }
}

/// Syncs the image, and checks what the device then gives back against the digest.
fn deliver(
    disk: &Disk,
    image: &Image,
    written: &Mutex<Written>,
    size: u64,
    file: FileVersion,
    received: &Verifier,
) -> Result<Delivery, Failure> {
    let FileVersion { info: file, version } = file;
    disk.sync()?;
    let mut read_back = Verifier::with_algorithms(algorithms_for(&file));
    read_back.advance(image, size)?;
    let sha256 = read_back.hasher.sha256();

    // What was hashed as it came tells whether the device is to blame, and is all that there is to
    // go by if the sender gave no digest.
    let is_as_received = received.position() != size || received.hasher.sha256() == sha256;
    if !is_as_received {
        return Err(Failure::misread(&disk.path));
    }
    let Some(check) = DigestCheck::of(&file, &read_back.hasher) else {
        return Ok(Delivery::Mismatch);
    };
    let warnings = disk.reread_partitions();
    *lock(written) = Written::Image {
        name: file.name.clone(),
        size,
        sha256,
        check,
        signer: version.signer,
        warnings,
    };
    let result = FileResult {
        name: file.name,
        commit_result: CommitResult::Delivered { size, sha256, check },
    };
    Ok(Delivery::Done(Committed { results: vec![result], ..Committed::default() }))
}
