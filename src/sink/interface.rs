//! The [`Sink`] trait, through which a receiver keeps its downloads and delivers them.

use std::sync::Arc;

use super::audit::Audit;
use super::commit_result::{Committed, Delivery};
use super::download::{Assembler, Basis, BlockStorage, PendingWrite, Storage, Verifier};
use crate::auth::Trust;
use crate::base::digest::Tag;
use crate::proto::receiver::{
    BlockInFile, CommitResult, Failure, FileVersion, Record, VersionCheck,
};
use crate::wire::fdt::FileInfo;
use crate::wire::report::Reason;

/// Returns why a file need not be fetched, if it need not.
pub(crate) type CompareFn = Box<dyn FnOnce() -> Option<CommitResult> + Send>;

/// Hashes what the verifier has not yet seen, and puts the file in place if its digest matches.
pub(crate) type DeliverFn = Box<dyn FnOnce(&mut Verifier) -> Result<Delivery, Failure> + Send>;

pub(crate) type LastPassFn = Box<dyn FnOnce() -> Result<Delivery, Failure> + Send>;

pub(crate) struct FailedDownload {
    pub(crate) key: Tag,
    pub(crate) failure: Failure,
}

/// A sink is called by the thread that takes in packets, so none of its methods may be slow. It
/// returns what is slow as a function, which a worker calls.
///
/// A download is named by its transfer's key. It is open from a successful [`open`](Self::open)
/// until it is closed, put aside or discarded, and is written and read only in that time.
///
/// The methods with a body suit a sink that keeps nothing from one attempt to the next.
pub(crate) trait Sink {
    /// Whether this version of the file is worth fetching.
    fn check_version(&self, _key: Tag, _file: &FileVersion) -> VersionCheck {
        VersionCheck::Wanted
    }

    /// Learns which keys are trusted. With `restores`, files that have been taken away are wanted again.
    fn reconfigure(&mut self, _trust: Option<Trust>, _restores: bool) {}

    /// Removes what was kept to recognise a bundle by.
    fn forget(&mut self, _key: Tag) {}

    /// Whether an older version is there, with which the file had better be compared before it is
    /// fetched.
    fn has_basis(&mut self, _file: &FileInfo) -> bool {
        false
    }

    /// Whether the manifest that this file belongs to is of any use here.
    fn wants_manifest(&self, _file: &FileInfo) -> bool {
        false
    }

    fn prepare_comparison(&self, _key: Tag, _file: FileVersion) -> CompareFn {
        Box::new(|| None)
    }

    /// Makes room for a download. `restore` is given the records of any earlier one, until it
    /// returns false.
    fn open(
        &mut self,
        key: Tag,
        file: &FileInfo,
        restore: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure>;

    fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure>;

    /// Learns of a new object, or of what has become of a block.
    fn record(&mut self, key: Tag, record: Record) -> Result<(), Failure>;

    /// The storage that holds the file's own bytes.
    fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure>;

    /// The same storage, for a worker that expands a compressed part in it.
    fn data_to_expand(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        self.data(key)
    }

    /// The storage in which this block is decoded, which starts at once.
    fn block_storage(&mut self, key: Tag, block: BlockInFile) -> Result<BlockStorage, Failure>;

    /// All `size` bytes of the download are final.
    fn prepare_delivery(
        &mut self,
        key: Tag,
        size: u64,
        file: FileVersion,
    ) -> Result<DeliverFn, Failure>;

    /// Prepares the last pass of a delivery whose first has given a plan.
    fn prepare_last_pass(&mut self, _key: Tag, _file: FileVersion) -> Result<LastPassFn, Failure> {
        Ok(Box::new(|| Ok(Delivery::Done(Committed::default()))))
    }

    /// Closes a download that has failed, and keeps what it has. The sink may add what it knows of
    /// the cause to the failure.
    fn close_failed(&mut self, key: Tag, _failure: &mut Failure) {
        self.put_aside(key);
    }

    /// Closes the download if it is open, and keeps what it has for another attempt.
    fn put_aside(&mut self, key: Tag) {
        self.discard(key);
    }

    /// Closes the download if it is open, and removes what it has.
    fn discard(&mut self, key: Tag);

    /// Closes a download that has failed its digest. Its bytes may be kept as the next one's basis.
    fn start_over(&mut self, key: Tag) {
        self.discard(key);
    }

    /// What the sink holds that may have some of the open download's content.
    fn basis(&mut self, _key: Tag, _file: &FileInfo) -> Basis {
        Basis::default()
    }

    /// Prepares to see whether the members that are in a bundle list are all in place.
    fn prepare_member_comparison(&self, _bundle: FileVersion, _bundle_list: Vec<u8>) -> CompareFn {
        Box::new(|| None)
    }

    /// A decode or a delivery of this download has found no room, and will be tried again.
    fn make_room(&mut self, _key: Tag) {}

    /// A sink that keeps account of what it has missed has this.
    fn audit(&self) -> Option<Arc<Audit>> {
        None
    }

    /// A sink that writes a stream in order has this.
    fn assembler(&self) -> Option<Arc<Assembler>> {
        None
    }

    /// Makes all that was written outlast a kill, if the sink can resume downloads.
    fn checkpoint(&mut self) -> Vec<FailedDownload> {
        Vec::new()
    }

    /// Removes what has been kept for too long.
    fn tidy(&mut self) {}
}

/// This stands in for a device that cannot be had, or has been let go. It opens no download.
pub(crate) struct NoSink;

impl NoSink {
    fn failure() -> Failure {
        let cause = Reason::BadDevice { needed: 0, capacity: 0 };
        Failure { cause, ..Failure::refused("the device is not open") }
    }
}

impl Sink for NoSink {
    fn open(
        &mut self,
        _: Tag,
        _: &FileInfo,
        _: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        Err(Self::failure())
    }

    fn write(&mut self, _: Tag, _: &PendingWrite) -> Result<(), Failure> {
        Err(Self::failure())
    }

    fn record(&mut self, _: Tag, _: Record) -> Result<(), Failure> {
        Err(Self::failure())
    }

    fn data(&mut self, _: Tag) -> Result<Arc<dyn Storage>, Failure> {
        Err(Self::failure())
    }

    fn block_storage(&mut self, _: Tag, _: BlockInFile) -> Result<BlockStorage, Failure> {
        Err(Self::failure())
    }

    fn prepare_delivery(&mut self, _: Tag, _: u64, _: FileVersion) -> Result<DeliverFn, Failure> {
        Err(Self::failure())
    }

    fn discard(&mut self, _: Tag) {}
}
