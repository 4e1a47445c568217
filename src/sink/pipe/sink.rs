//! The sink that collects a stream's segments in memory.

use std::collections::HashMap;
use std::sync::Arc;

use super::buffer::Buffer;
use crate::base::digest::Tag;
use crate::event::DigestCheck;
use crate::proto::receiver::{BlockInFile, Failure, FileVersion, Record};
use crate::sink::commit_result::Delivery;
use crate::sink::download::{Assembler, BlockStorage, PendingWrite, Storage, charge};
use crate::sink::{Committed, DeliverFn, Sink};
use crate::wire::fdt::{FileInfo, MAX_SEGMENT_BYTES};

/// The segments that are collected or wait to be written take at most this much. A sender that keeps
/// pace with its receivers is never more than 48 MiB ahead.
const MAX_HELD_BYTES: u64 = 64 << 20;
/// Any segment may have a spool of over a megabyte, so no more than these are collected at once. Our
/// sender has half as many in the air.
const MAX_DOWNLOADS: usize = 64;
/// A spool holds as many bytes as its segment, and this many for the ESIs and the spare symbols.
const SPOOL_SLACK: usize = 1 << 20;

pub(crate) struct PipeSink {
    assembler: Arc<Assembler>,
    downloads: HashMap<Tag, SegmentDownload>,
    /// The memory that the downloads count for.
    charged: u64,
}

struct SegmentDownload {
    data: Arc<Buffer>,
    spool: Arc<Buffer>,
    charge: u64,
}

impl PipeSink {
    pub(crate) fn new(assembler: Arc<Assembler>) -> Self {
        Self { assembler, downloads: HashMap::new(), charged: 0 }
    }

    fn download(&self, key: Tag) -> &SegmentDownload {
        self.downloads.get(&key).expect("only open downloads are used")
    }
}

impl Sink for PipeSink {
    fn assembler(&self) -> Option<Arc<Assembler>> {
        Some(self.assembler.clone())
    }

    fn open(
        &mut self,
        key: Tag,
        file: &FileInfo,
        _: &mut dyn FnMut(Record) -> bool,
    ) -> Result<(), Failure> {
        let (Some(segment), Some(size @ ..=MAX_SEGMENT_BYTES)) = (file.segment(), file.size) else {
            return Err(Failure::refused("its segments are too large to be held in memory"));
        };
        // The segment that is to be written next always has room, and so frees some.
        let is_next = segment.offset == self.assembler.progress().position;
        let limit = MAX_HELD_BYTES + if is_next { MAX_SEGMENT_BYTES } else { 0 };
        let is_crowded = self.downloads.len() >= MAX_DOWNLOADS + usize::from(is_next);
        if is_crowded || self.charged + self.assembler.ready_charge() + charge(size) > limit {
            let reason =
                "the stream's reader has fallen behind; with --expect the sender would wait for it";
            return Err(Failure::busy(reason));
        }
        let length = size as usize;
        let download = SegmentDownload {
            data: Arc::new(Buffer::new(length, length)),
            spool: Arc::new(Buffer::new(0, length + SPOOL_SLACK)),
            charge: charge(size),
        };
        self.charged += download.charge;
        self.downloads.insert(key, download);
        Ok(())
    }

    fn write(&mut self, key: Tag, write: &PendingWrite) -> Result<(), Failure> {
        let download = self.download(key);
        let is_spooled = write.span().is_some_and(|span| span.spooled);
        write.write_to(if is_spooled {
            download.spool.as_ref()
        } else {
            download.data.as_ref()
        })?;
        Ok(())
    }

    fn record(&mut self, _: Tag, _: Record) -> Result<(), Failure> {
        Ok(())
    }

    fn data(&mut self, key: Tag) -> Result<Arc<dyn Storage>, Failure> {
        Ok(self.download(key).data.clone())
    }

    fn block_storage(&mut self, key: Tag, _: BlockInFile) -> Result<BlockStorage, Failure> {
        let download = self.download(key);
        Ok(BlockStorage::new(download.data.clone(), download.spool.clone(), Vec::new()))
    }

    fn prepare_delivery(
        &mut self,
        key: Tag,
        size: u64,
        file: FileVersion,
    ) -> Result<DeliverFn, Failure> {
        let data = self.download(key).data.clone();
        let assembler = self.assembler.clone();
        Ok(Box::new(move |verifier| {
            verifier.advance(data.as_ref(), size)?;
            let (Some(DigestCheck::Sha256), Some(segment)) =
                (DigestCheck::of(&file.info, &verifier.hasher), file.info.segment())
            else {
                return Ok(Delivery::Mismatch);
            };
            assembler.add(segment, data.take(), file.version.signer);
            Ok(Delivery::Done(Committed::default()))
        }))
    }

    fn discard(&mut self, key: Tag) {
        self.charged -= self.downloads.remove(&key).map_or(0, |download| download.charge);
    }
}
