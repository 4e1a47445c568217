//! Listing what a receiver needs of one session, as far as a report has room.

use crate::base::digest::Tag;
use crate::proto::receiver::delta::Match;
use crate::proto::receiver::progress::{BlockNeed, ObjectProgress};
use crate::proto::receiver::session::{Mapped, ToiMap};
use crate::proto::receiver::transfer::{ObjectEntry, State, Transfer, Transfers};
use crate::wire::fdt::OfferInfo;
use crate::wire::report::{MAX_NEED_LENGTH, MAX_NEEDS_LENGTH, Need, SMALL_OBJECT_BYTES};
use crate::wire::{Sbn, Toi};

/// A list takes about as many bytes as the sender allows for reports in this time, and at least so
/// many. That is some fifteen blocks, which keeps a sender busy until the next report.
const LIST_MILLISECONDS: u64 = 10;
const MIN_BYTES: usize = 128;
/// A list covers at most this many blocks and objects, which bounds the work of making it.
const MAX_ENTRIES: usize = 16_384;

/// So many of the newest small objects are listed ahead of the rest.
const SMALL_OBJECTS_FIRST: usize = 4;

/// The list has no room for another need.
struct Full;

pub(crate) struct NeedList {
    needs: Vec<Need>,
    /// The needs as they will be written, but for the last, which may still grow.
    written: Vec<u8>,
    max_bytes: usize,
    /// How many blocks and objects the needs cover.
    entries: usize,
    /// The last transfer that waits for its index, which only its first part offers.
    awaits_index: Option<Tag>,
}

impl NeedList {
    /// Lists as many needs as suit a receiver that may report at `report_rate` bits a second. They
    /// are the earliest, which the sender serves first anyway.
    pub(crate) fn of(
        toi_map: &ToiMap,
        offer: &OfferInfo,
        transfers: &Transfers,
        report_rate: u64,
    ) -> Vec<Need> {
        let allowed = (report_rate / 8).saturating_mul(LIST_MILLISECONDS) / 1000;
        let max_bytes = allowed.clamp(MIN_BYTES as u64, MAX_NEEDS_LENGTH as u64) as usize;
        let mut list = Self {
            needs: Vec::new(),
            written: Vec::new(),
            max_bytes,
            entries: 0,
            awaits_index: None,
        };
        let unsettled = toi_map.iter().filter_map(|(toi, target)| {
            let Mapped::Transfer(object_entry) = target else { return None };
            let transfer = transfers
                .get(object_entry.key)
                .filter(|transfer| transfer.wants_symbols() && !transfer.is_held())?;
            (offer.contains(toi) || offer.has_member(toi)).then_some((toi, object_entry, transfer))
        });
        let is_small = |entry: &ObjectEntry| {
            entry.part.is_none() && entry.coding.length <= Some(SMALL_OBJECT_BYTES)
        };
        let newest_small: Vec<_> = unsettled
            .clone()
            .rev()
            .filter(|(_, entry, _)| is_small(entry))
            .take(SMALL_OBJECTS_FIRST)
            .collect();
        let others =
            unsettled.filter(|(toi, ..)| newest_small.iter().all(|(small, ..)| small != toi));
        for (toi, object_entry, transfer) in newest_small.iter().copied().chain(others) {
            if list
                .add_object(toi, object_entry, transfer, transfers.free_matching_memory())
                .is_err()
            {
                break;
            }
        }
        list.needs
    }

    fn add_object(
        &mut self,
        toi: Toi,
        object_entry: &ObjectEntry,
        transfer: &Transfer,
        free_matching_memory: usize,
    ) -> Result<(), Full> {
        let index_needs = transfer
            .matching()
            .map(|matching| matching.needs(toi, object_entry.index, free_matching_memory));
        for &need in index_needs.iter().flatten() {
            self.push(need)?;
        }
        // An index may have been given up by its sender, or be too large for the memory that is free.
        if transfer.awaits_index() && index_needs.is_none_or(|needs| !needs.is_empty()) {
            self.awaits_index = Some(object_entry.key);
        }
        if self.awaits_index == Some(object_entry.key) || transfer.lacks_space() {
            return Ok(());
        }
        // While the file in place is compared, it may yet turn out that nothing is needed.
        let is_wanted =
            matches!(transfer.state(), State::Wanted | State::Opening | State::Collecting(_));
        if !is_wanted || transfer.is_comparing() || object_entry.coding.length == Some(0) {
            return Ok(());
        }
        let part = object_entry.part.unwrap_or_default().index;
        let withheld_from = transfer.matching().and_then(Match::withheld_from);
        let end = match withheld_from {
            Some(block) if block.part < part => return Ok(()),
            Some(block) if block.part == part => block.sbn,
            _ => Sbn(u32::MAX),
        };
        match transfer.progress().and_then(|progress| progress.object(part)) {
            Some(object) => self.add_blocks(toi, object, end),
            None => self.push(Need::Objects { first: toi, count: 1 }),
        }
    }

    /// Lists the needs of the blocks before `end`.
    fn add_blocks(&mut self, toi: Toi, object: &ObjectProgress, end: Sbn) -> Result<(), Full> {
        for (sbn, need) in object.needs().take_while(|&(sbn, _)| sbn < end) {
            self.push(match need {
                BlockNeed::All => Need::Blocks { toi, first: sbn, count: 1 },
                BlockNeed::Symbols { count, fresh } => Need::Symbols { toi, sbn, count, fresh },
            })?;
        }
        Ok(())
    }

    fn push(&mut self, need: Need) -> Result<(), Full> {
        self.entries += 1;
        if self.entries > MAX_ENTRIES {
            return Err(Full);
        }
        if let Some(last) = self.needs.last_mut() {
            if extend(last, need) {
                return Ok(());
            }
            last.write(&mut self.written);
        }
        if self.written.len() + MAX_NEED_LENGTH > self.max_bytes {
            return Err(Full);
        }
        self.needs.push(need);
        Ok(())
    }
}

/// Has `last` cover the one object or block of `next` too, if that follows on. Returns whether it does.
fn extend(last: &mut Need, next: Need) -> bool {
    let (count, follows) = match (last, next) {
        (Need::Objects { first, count }, Need::Objects { first: next, .. }) => {
            let follows = next == Toi(first.0 + u128::from(*count));
            (count, follows)
        }
        (Need::Blocks { toi, first, count }, Need::Blocks { toi: next_toi, first: next, .. }) => {
            let follows = *toi == next_toi && next == Sbn(first.0 + *count);
            (count, follows)
        }
        _ => return false,
    };
    *count += u32::from(follows);
    follows
}
