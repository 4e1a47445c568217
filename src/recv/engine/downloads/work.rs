//! The work that waits on the downloads, and the order in which it goes to the threads.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::mpsc;
use std::time::SystemTime;

use super::{Description, Downloads, Owner};
use crate::recv::core::AttemptId;
use crate::recv::engine::Input;
use crate::recv::engine::workers::{Crew, Done, Pool, Product};
use crate::store::{DecodeRequest, Failure, FreshBlock, Version};
use crate::wire::fdt::FileInfo;

/// The blocks that are in memory at once fit in this, unless there is only one.
const BLOCK_BYTES: u64 = 72 << 20;
/// Decoding runs so many blocks ahead of hashing, which can then take them from memory.
const LEAD: u64 = 3;
/// Hashing comes back to the queue after this much, so that no file keeps the others waiting; or
/// after so many blocks from memory, so that others can be decoded there.
const HASH_SLICE: u64 = 64 << 20;
const HASH_BLOCKS: usize = 2;

pub(super) struct Work {
    pub(super) decoders: Pool,
    finishers: Pool,
    /// In the order of the bytes, so that hashing can follow close behind.
    decodes: BTreeMap<Owner, DecodeRequest>,
    /// Decoded blocks that are soon to be hashed, by their offset.
    fresh: BTreeMap<(AttemptId, u64), FreshBlock>,
    /// The memory of those, and of the blocks that the threads have.
    pub(super) block_bytes: u64,
    compares: BTreeMap<AttemptId, VecDeque<Description>>,
    hashes: VecDeque<AttemptId>,
    is_stopping: bool,
}

impl Work {
    pub(super) fn start(results: &mpsc::Sender<Input>) -> io::Result<Self> {
        Ok(Self {
            decoders: Pool::start(Crew::Decode, results)?,
            finishers: Pool::start(Crew::Finish, results)?,
            decodes: BTreeMap::new(),
            fresh: BTreeMap::new(),
            block_bytes: 0,
            compares: BTreeMap::new(),
            hashes: VecDeque::new(),
            is_stopping: false,
        })
    }

    pub(super) fn forget(&mut self, attempt: AttemptId) {
        self.compares.remove(&attempt);
        self.forget_blocks(|owner, _| owner == attempt);
    }

    /// Those blocks will be hashed from the file, if at all.
    pub(super) fn forget_blocks(&mut self, picks: impl Fn(AttemptId, u64) -> bool) {
        let picked = self.fresh.extract_if(.., |&(attempt, offset), _| picks(attempt, offset));
        self.block_bytes -= picked.map(|(_, block)| block.len()).sum::<u64>();
    }

    /// The memory to spend while blocks are of this size.
    pub(super) fn budget(&self, block: u64) -> u64 {
        BLOCK_BYTES.min((self.decoders.threads as u64 + LEAD) * block)
    }
}

impl Downloads {
    pub(in crate::recv::engine) fn compare(
        &mut self,
        attempt: AttemptId,
        file: Box<FileInfo>,
        version: Version,
    ) {
        self.work.compares.entry(attempt).or_default().push_back((file, version));
    }

    pub(in crate::recv::engine) fn decode(&mut self, attempt: AttemptId, request: DecodeRequest) {
        self.work.decodes.insert(
            (
                attempt,
                crate::store::BlockInFile { part: request.layout.part.index, sbn: request.sbn },
            ),
            request,
        );
    }

    /// Lets a decode that is still waiting use the symbol that was just spooled. With a few to
    /// spare it is faster, and all but sure to succeed.
    pub(in crate::recv::engine) fn add_spare(&mut self, owner: Owner, spool_index: u32) {
        if let Some(request) = self.work.decodes.get_mut(&owner) {
            request.spooled = spool_index + 1;
        }
    }

    pub(in crate::recv::engine) fn hash(
        &mut self,
        attempt: AttemptId,
        end: u64,
        delivery: Option<Description>,
    ) {
        let Some(download) = self.open.get_mut(&attempt) else { return };
        (download.end, download.delivery) = (end, delivery);
        self.queue_hash(attempt);
    }

    fn queue_hash(&mut self, attempt: AttemptId) {
        if let Some(download) = self.open.get_mut(&attempt).filter(|download| !download.is_queued)
            && let Some(verifier) = &download.verifier
            && (verifier.position < download.end || download.delivery.is_some())
        {
            download.is_queued = true;
            self.work.hashes.push_back(attempt);
        }
    }

    /// Takes a worker's result, and returns it unless it has been dealt with here.
    pub(in crate::recv::engine) fn returned(&mut self, done: Done) -> Option<Product> {
        let Done { attempt, crew, block_bytes, result } = done;
        let pool = match crew {
            Crew::Decode => &mut self.work.decoders,
            Crew::Finish => &mut self.work.finishers,
        };
        pool.running -= 1;
        self.work.block_bytes -= block_bytes;
        match result {
            Ok(Product::Hashed(verifier)) => {
                self.open.get_mut(&attempt)?.verifier = Some(verifier);
                self.queue_hash(attempt);
                None
            }
            Ok(mut product) => {
                if let Product::Decoded { block, .. } = &mut product
                    && let (Some(block), Some(download)) = (block.take(), self.open.get(&attempt))
                    && block.offset < download.end + self.work.budget(block.len())
                {
                    self.work.block_bytes += block.len();
                    let replaced = self.work.fresh.insert((attempt, block.offset), *block);
                    self.work.block_bytes -= replaced.map_or(0, |block| block.len());
                }
                Some(product)
            }
            Err(failure) => {
                self.fail_work(attempt, failure);
                None
            }
        }
    }

    /// A decode or a delivery has failed. If that was for want of room, idle downloads make some
    /// for the next try.
    pub(in crate::recv::engine) fn fail_work(&mut self, attempt: AttemptId, failure: Failure) {
        if failure.is_no_space()
            && let Some(download) = self.open.get(&attempt)
        {
            // A bundle can need many times its own size, so one goes even if that much is free.
            while self.inventory.make_room(attempt.key, SystemTime::now()) {
                if self.store.space().0 > download.size {
                    break;
                }
            }
        }
        self.fail(attempt, failure);
    }

    pub(in crate::recv::engine) fn is_working(&self) -> bool {
        self.work.decoders.running + self.work.finishers.running > 0
    }

    pub(in crate::recv::engine) fn stop_dispatching(&mut self) {
        self.work.is_stopping = true;
    }

    /// Hands waiting work to the threads that are free.
    pub(in crate::recv::engine) fn dispatch(&mut self) {
        if !self.work.is_stopping {
            while self.work.finishers.has_room() && self.start_finisher() {}
            while self.work.decoders.has_room() && self.start_decoder() {}
        }
    }

    /// False if there is nothing to start.
    fn start_finisher(&mut self) -> bool {
        if let Some(attempt) = self.work.hashes.pop_front() {
            self.start_hash(attempt);
            return true;
        }
        let Some(mut waiting) = self.work.compares.first_entry() else { return false };
        let (attempt, store) = (*waiting.key(), self.store.clone());
        match waiting.get_mut().pop_front() {
            Some((file, version)) => self.work.finishers.run(attempt, 0, move || {
                Ok(Product::Compared(store.adopt(attempt.key, &file, version)))
            }),
            None => drop(waiting.remove()),
        }
        true
    }

    /// False if there is nothing to start, or no memory for it.
    fn start_decoder(&mut self) -> bool {
        let Some((_, next)) = self.work.decodes.first_key_value() else { return false };
        let bytes = next.layout.oti.block(next.sbn.0).map_or(0, |block| block.length);
        let has_room =
            |work: &Work| work.block_bytes == 0 || work.block_bytes + bytes <= work.budget(bytes);
        if !has_room(&self.work) && self.work.decoders.running == 0 {
            // Those that wait for an earlier block could wait for ever.
            let is_final =
                |attempt, offset| self.open.get(&attempt).is_some_and(|one| offset < one.end);
            self.work.forget_blocks(|attempt, offset| !is_final(attempt, offset));
        }
        let Some((owner, request)) =
            has_room(&self.work).then(|| self.work.decodes.pop_first()).flatten()
        else {
            return false;
        };
        let (attempt, place) = owner;
        self.flush(|other| other == owner);
        if let Some(files) = self.with_partial(attempt, |partial| partial.block_files(place.part)) {
            self.work.block_bytes += bytes;
            self.work.decoders.run(attempt, bytes, move || {
                let (result, block) = files.decode(request)?;
                Ok(Product::Decoded { place, result, block: block.map(Box::new) })
            });
        }
        true
    }

    fn start_hash(&mut self, attempt: AttemptId) -> Option<()> {
        self.flush(|owner| owner.0 == attempt);
        let data = self.with_partial(attempt, |partial| partial.data())?;
        let download = self.open.get_mut(&attempt)?;
        download.is_queued = false;
        let (mut verifier, store) = (download.verifier.take()?, self.store.clone());
        let delivery = download.delivery.take();
        let (mut end, most) = match delivery {
            Some(_) => (download.end, usize::MAX),
            None => (download.end.min(verifier.position + HASH_SLICE), HASH_BLOCKS),
        };
        let fresh = self.work.fresh.extract_if((attempt, 0)..(attempt, end), |_, _| true);
        let fresh: Vec<FreshBlock> = fresh.take(most).map(|(_, block)| block).collect();
        if let Some(last) = fresh.get(most - 1) {
            end = last.offset + last.len();
        }
        let bytes = fresh.iter().map(FreshBlock::len).sum();
        self.work.finishers.run(attempt, bytes, move || {
            fresh.into_iter().try_for_each(|block| verifier.advance_through(&data, block))?;
            let Some((file, version)) = delivery else {
                verifier.advance(&data, end)?;
                verifier.release(&data);
                return Ok(Product::Hashed(verifier));
            };
            let delivery = store.deliver((attempt.key, &data, end), *verifier, &file, version)?;
            Ok(Product::Delivered(delivery, file.is_bundle()))
        });
        Some(())
    }
}
