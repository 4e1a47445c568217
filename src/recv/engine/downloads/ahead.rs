//! What is done for decodes before they are due. None of it is needed for a delivery.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use super::{Downloads, Owner};
use crate::base::time::Throttle;
use crate::fec::{BlockDecoder, HeadStart, Oti};
use crate::recv::core::Ticket;
use crate::recv::engine::Input;
use crate::recv::engine::workers::{Crew, Pool, Product};
use crate::store::PrepareRequest;

/// Head starts have what the blocks in memory leave of this.
const MEMORY: u64 = 100 << 20;
/// At lower rates blocks are decoded about as fast as they ripen. The wait is then a small part of
/// the whole, and a decode seldom has the spare symbols that a head start needs.
const LEAST_RATE: u64 = 500_000_000;

pub(super) struct Ahead {
    pub(super) pool: Pool,
    waiting: VecDeque<(Owner, PrepareRequest)>,
    /// The blocks that have been given memory, with how much, and their head starts once made.
    heads: BTreeMap<Owner, (u64, Option<HeadStart>)>,
    bytes: u64,
    warm_ups: Throttle,
}

impl Ahead {
    pub(super) fn start(results: &mpsc::Sender<Input>) -> io::Result<Self> {
        Ok(Self {
            pool: Pool::start(Crew::Prepare, results)?,
            waiting: VecDeque::new(),
            heads: BTreeMap::new(),
            bytes: 0,
            warm_ups: Throttle::new(1, Duration::from_secs(30)),
        })
    }

    pub(super) fn keep(&mut self, owner: Owner, head: Option<HeadStart>) {
        self.heads.entry(owner).and_modify(|entry| entry.1 = head);
    }

    /// For a decode that starts now. The last head starts make way if `block_bytes` need the room.
    pub(super) fn take(&mut self, owner: Owner, block_bytes: u64) -> Option<HeadStart> {
        let head = self.remove(owner);
        while self.bytes + block_bytes > MEMORY
            && let Some(&last) = self.heads.keys().next_back()
        {
            self.remove(last);
        }
        head
    }

    pub(super) fn forget(&mut self, ticket: Ticket) {
        let blocks = self.heads.range((ticket, 0, 0)..=(ticket, u32::MAX, u32::MAX));
        for owner in blocks.map(|(&owner, _)| owner).collect::<Vec<_>>() {
            self.remove(owner);
        }
    }

    fn remove(&mut self, owner: Owner) -> Option<HeadStart> {
        let (bytes, head) = self.heads.remove(&owner)?;
        self.bytes -= bytes;
        if head.is_none() {
            self.waiting.retain(|waiting| waiting.0 != owner);
        }
        head
    }
}

impl Downloads {
    /// Has the plans made and the memory touched that this object's decodes will use.
    pub(in crate::recv::engine) fn warm_up(&mut self, now: Duration, ticket: Ticket, oti: Oti) {
        let work = &mut self.work;
        if let Ok(block) = oti.block(0)
            && oti.blocks() > 1
            && work.block_bytes == 0
            && work.decoders.has_room()
            && self.ahead.warm_ups.allows(now)
        {
            let count = (work.budget(block.length) / block.length).min(oti.blocks().into());
            work.block_bytes += count * block.length;
            work.decoders.run(ticket, count * block.length, move || {
                let mut decoders: Vec<_> =
                    (0..count).flat_map(|_| oti.block_decoder(block)).collect();
                decoders.iter_mut().for_each(BlockDecoder::warm_up);
                Ok(Product::Nothing)
            });
        }
    }

    /// Gives the block its pages in the spool and a head start, as far as there is room to spare.
    pub(in crate::recv::engine) fn prepare(
        &mut self,
        ticket: Ticket,
        request: PrepareRequest,
        bits_per_second: u64,
    ) {
        let PrepareRequest { layout, sbn, repair, .. } = request;
        let (owner, bytes) = ((ticket, layout.part.index, sbn), request.bytes());
        let blocks = layout.oti.block(sbn).map_or(0, |block| self.work.budget(block.length));
        self.ahead.remove(owner);
        let has_room = self.ahead.bytes + bytes + blocks <= MEMORY && self.inventory.has_plenty();
        if bits_per_second < LEAST_RATE || !has_room {
            return;
        }
        let reserved =
            self.with_partial(ticket, |partial| Ok(partial.reserve(&layout, sbn, repair)));
        if let Some(Err(failure)) =
            reserved.map(|bytes| self.inventory.add(ticket.key, bytes, SystemTime::now()))
        {
            return self.fail(ticket, failure);
        }
        self.ahead.bytes += bytes;
        self.ahead.heads.insert(owner, (bytes, None));
        self.ahead.waiting.push_back((owner, request));
    }

    pub(super) fn start_preparer(&mut self) -> Option<()> {
        let (owner, request) = self.ahead.waiting.pop_front_if(|_| self.ahead.pool.has_room())?;
        let (ticket, part, sbn) = owner;
        self.flush(|other| other == owner);
        let data = self.with_partial(ticket, |partial| partial.data())?;
        let bytes = request.layout.oti.block(sbn).ok()?.length;
        self.work.block_bytes += bytes;
        self.ahead
            .pool
            .run(ticket, bytes, move || Ok(Product::Prepared(part, sbn, request.run(&data))));
        Some(())
    }
}
