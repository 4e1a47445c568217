//! One version of one file on its way in, and the symbols that are added to it.

use std::time::Duration;

use bytes::Bytes;

use super::progress::{Added, Progress, Room};
use super::session::Route;
use super::{Action, Receiver, Ticket, limits};
use crate::base::digest::Tag;
use crate::base::text;
use crate::fec::{Block, PayloadId, Scheme};
use crate::store::{Decoded, Failure, FailureKind, Layout, Record, Version};
use crate::wire::fdt::FileInfo;

/// A transfer that nothing has been added to for this long may have to make way.
pub(super) const IDLE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// The ledger is being asked.
    Admitting,
    /// Wanted, but it takes no disk until one of its packets comes.
    Waiting,
    Opening,
    Collecting,
    /// Being verified and put in place.
    Finishing,
    /// It failed, and is tried again at this time.
    Resting(Duration),
    InPlace,
    Superseded,
    Refused,
}

pub(super) struct Transfer {
    pub(super) ticket: Ticket,
    pub(super) file: FileInfo,
    pub(super) version: Version,
    pub(super) state: State,
    pub(super) progress: Progress,
    /// The bindings that lead here.
    pub(super) references: u32,
    /// The objects that have packets waiting for a change of state.
    pub(super) parked: Vec<Route>,
    /// The decodes and comparisons under way.
    pub(super) jobs: u32,
    /// The comparisons of this attempt, which are dear.
    pub(super) comparisons: u32,
    pub(super) last_added: Duration,
    /// The most that it ever had, so that fetching it again does not count as progress.
    pub(super) best: u64,
    pub(super) failures: u32,
    pub(super) last_failure: Option<FailureKind>,
    pub(super) failed_at: Duration,
    /// It was offered anew while it was being finished.
    pub(super) offered_again: bool,
}

impl Transfer {
    pub(super) fn is_settled(&self) -> bool {
        matches!(self.state, State::InPlace | State::Superseded | State::Refused)
    }

    /// Whether a digest will decide, so that symbols from any run can be joined.
    pub(super) fn is_verifiable(&self) -> bool {
        self.file.marks.is_some() || self.file.has_digest()
    }

    /// Whether the driver holds a download for it.
    pub(super) fn is_open(&self) -> bool {
        matches!(self.state, State::Opening | State::Collecting | State::Finishing)
    }

    /// Whether the driver holds a download for it, or may keep one that nothing could resume.
    pub(super) fn needs_closing(&self) -> bool {
        self.is_open() || !self.is_verifiable() && self.failures > 0
    }

    pub(super) fn park(&mut self, route: Route) {
        if self.parked.len() < 64 && !self.parked.contains(&route) {
            self.parked.push(route);
        }
    }
}

impl Receiver {
    /// Takes one record of an earlier attempt. False if it makes no sense, and then no later one
    /// does either.
    pub(crate) fn restore(&mut self, ticket: Ticket, record: Record) -> bool {
        let Some(transfer) =
            self.transfers.get(&ticket.key).filter(|transfer| transfer.ticket == ticket)
        else {
            return false;
        };
        if let Record::Object(layout) = record
            && self.check_object(transfer, &layout).is_err()
        {
            return false;
        }
        self.progress_bytes <= 2 * limits::PROGRESS_BYTES
            && self.change_progress(ticket.key, |progress| progress.restore(record)) == Some(true)
    }

    pub(super) fn change_progress<R>(
        &mut self,
        key: Tag,
        change: impl FnOnce(&mut Progress) -> R,
    ) -> Option<R> {
        let progress = &mut self.transfers.get_mut(&key)?.progress;
        self.progress_bytes -= progress.bytes;
        let result = change(progress);
        self.progress_bytes += progress.bytes;
        Some(result)
    }

    fn check_object(&self, transfer: &Transfer, layout: &Layout) -> Result<(), Failure> {
        let block = layout.oti.block(0).map_or(0, |block| block.length);
        if layout.end() > self.policy.max_size && !transfer.file.is_bundle() {
            Err(Failure::refused(format!("at {} it is over --max-size", text::size(layout.end()))))
        } else if layout.end() > transfer.file.size.unwrap_or(1 << 62).min(1 << 62) {
            Err(Failure::refused("one of its parts lies beyond its end"))
        } else if block > limits::BLOCK_BYTES && layout.oti.scheme() != Scheme::NoCode {
            let (block, limit) = (text::size(block), limits::BLOCK_BYTES >> 20);
            Err(Failure::refused(format!(
                "its blocks of {block} are over the limit of {limit} MiB; have the sender use more"
            )))
        } else {
            Ok(())
        }
    }

    /// Starts on one of the file's objects. False if its packets cannot be used.
    pub(super) fn add_object(&mut self, key: Tag, layout: Layout) -> bool {
        if let Err(failure) = self.check_object(&self.transfers[&key], &layout) {
            self.fail(key, failure);
            return false;
        }
        if !self.make_room(key) {
            return false;
        }
        let added = self.change_progress(key, |progress| progress.add_object(layout)) == Some(true);
        let transfer = &self.transfers[&key];
        if added {
            self.actions.push_back(Action::Note(transfer.ticket, Record::Object(layout)));
            self.advance(key);
        } else if self.now.elapsed >= transfer.last_added + IDLE || transfer.last_added.is_zero() {
            // What we hold is coded in another way, and nobody is sending that any more.
            self.reset(key, false, State::Waiting);
        } else {
            self.counters.invalid += 1;
        }
        added
    }

    /// Whether there is memory to keep track of one more block, if need be at the cost of
    /// transfers that have gone idle.
    fn make_room(&mut self, key: Tag) -> bool {
        while self.progress_bytes > limits::PROGRESS_BYTES {
            if !self.put_idlest_aside(key) {
                return false;
            }
        }
        true
    }

    pub(super) fn add_symbol(
        &mut self,
        key: Tag,
        object: (Layout, Block),
        (sbn, esi): (u32, u32),
        symbol: Bytes,
    ) {
        let (part, id) = (object.0.part.index, PayloadId { sbn, esi });
        self.make_room(key);
        let room = match self.progress_bytes * 4 / limits::PROGRESS_BYTES {
            ..4 => Room::Plenty,
            4 => Room::ForOpenBlocks,
            5 => Room::ForFirstBlocks,
            _ => Room::None,
        };
        let Some(transfer) =
            self.transfers.get_mut(&key).filter(|transfer| transfer.state == State::Collecting)
        else {
            return;
        };
        self.progress_bytes -= transfer.progress.bytes;
        let added = transfer.progress.add(part, object.1, id, room);
        self.progress_bytes += transfer.progress.bytes;
        let Added::Kept { spool_index, skipped, is_ripe, forecast } = added else {
            self.counters.duplicates += u64::from(added == Added::Duplicate);
            return;
        };
        self.counters.symbols += 1;
        self.counters.lost += u64::from(skipped);
        transfer.last_added = self.now.elapsed.max(Duration::from_nanos(1));
        if transfer.progress.received > transfer.best {
            (transfer.best, self.last_progress) = (transfer.progress.received, self.now.elapsed);
        }
        self.actions.extend(forecast.map(|what| Action::Expect(transfer.ticket, what)));
        self.actions.push_back(Action::Store {
            ticket: transfer.ticket,
            object,
            id,
            spool_index,
            symbol,
        });
        if is_ripe {
            self.try_block(key, part, sbn);
            self.advance(key);
        }
    }

    /// Starts the block's decode if it has symbols enough, or counts it whole if it needs none.
    pub(super) fn try_block(&mut self, key: Tag, part: u32, sbn: u32) {
        let request = self.change_progress(key, |progress| progress.ripen(part, sbn));
        if let (Some(request), Some(transfer)) = (request.flatten(), self.transfers.get_mut(&key)) {
            transfer.jobs += 1;
            self.actions.push_back(Action::Decode(transfer.ticket, request));
        }
    }

    pub(super) fn try_all_blocks(&mut self, key: Tag) {
        for (part, sbn) in self.transfers[&key].progress.ripe_blocks() {
            self.try_block(key, part, sbn);
        }
        self.advance(key);
    }

    pub(super) fn handle_decoded(&mut self, key: Tag, part: u32, sbn: u32, result: Decoded) {
        let record =
            self.change_progress(key, |progress| progress.decoded(part, sbn, result)).flatten();
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        transfer.jobs -= 1;
        self.actions.extend(record.map(|record| Action::Note(transfer.ticket, record)));
        self.try_block(key, part, sbn);
        self.advance(key);
    }

    /// Has hashed what has become final, and delivers once all is.
    pub(super) fn advance(&mut self, key: Tag) {
        let Some(transfer) =
            self.transfers.get_mut(&key).filter(|transfer| transfer.state == State::Collecting)
        else {
            return;
        };
        let (ticket, file) = (transfer.ticket, &transfer.file);
        let (end, has_grown) = transfer.progress.final_bytes();
        match file.size {
            Some(size) if end >= size && transfer.jobs == 0 && !file.awaits_digest() => {
                transfer.state = State::Finishing;
                self.actions.push_back(Action::Deliver(
                    ticket,
                    size,
                    Box::new(file.clone()),
                    transfer.version,
                ));
            }
            _ if has_grown => self.actions.push_back(Action::Hash(ticket, end)),
            _ => {}
        }
    }
}
