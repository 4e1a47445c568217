//! Which symbols of a file have come, and which blocks are whole.
//!
//! Bytes that are final never change again, which is what lets them be hashed early. So while a
//! block is being decoded, even its source symbols go to the spool.

use std::collections::BTreeMap;

use super::Forecast;
use super::sparse_set::SparseSet;
use crate::fec::{Block, PayloadId, Scheme};
use crate::store::{DecodeRequest, Decoded, Layout, Record, SPARE_SYMBOLS};

/// What is kept beyond the symbols that are being tried. Only Raptor could have use for more.
const RETRY_SYMBOLS: u32 = 16;
/// A block's source symbols are all but through when one of these comes.
const LAST_SYMBOLS: u32 = 8;
const OBJECT_BYTES: usize = 480;
const TALLY_BYTES: usize = 160;

#[derive(Default)]
pub(super) struct Progress {
    objects: BTreeMap<u32, Box<Object>>,
    /// The memory that this takes, as estimated.
    pub(super) bytes: usize,
    /// The file's bytes that the symbols so far are worth.
    pub(super) received: u64,
    /// The first object that is not whole, and where the bytes that are final end.
    frontier: (u32, u64),
}

struct Object {
    layout: Layout,
    open: BTreeMap<u32, Box<Tally>>,
    whole: SparseSet,
    /// The first block that is not whole.
    frontier: u32,
    has_lost: bool,
}

#[derive(Default)]
struct Tally {
    in_file: SparseSet,
    in_spool: SparseSet,
    /// What the sets are expected to take. It counts from the start, so that no more blocks begin
    /// than there is memory to finish.
    reserved: usize,
    placed: u32,
    spooled: u32,
    /// How many symbols the last decode had.
    tried: u32,
    is_decoding: bool,
    /// Whether one of the last source symbols has come, or any after them.
    is_through: bool,
    next_esi: Option<u32>,
}

/// What there is memory for. Some block must always be able to finish, and so free its own.
#[derive(Clone, Copy)]
pub(super) enum Room {
    Plenty,
    ForOpenBlocks,
    ForFirstBlocks,
    None,
}

#[derive(PartialEq, Eq)]
pub(super) enum Added {
    Kept {
        spool_index: Option<u32>,
        /// The ESIs between the block's last symbol and this one, which were presumably lost.
        skipped: u32,
        /// Whether the block has K symbols.
        is_ripe: bool,
        forecast: Option<Forecast>,
    },
    Duplicate,
    Needless,
}

impl Tally {
    /// The symbols that the block is about to spool, if it has lost enough to matter, and so few
    /// that the room for them is a fraction of what has really come.
    fn repair_due(&self, block: Block) -> Option<u32> {
        let lacking = block.symbols.checked_sub(self.placed + LAST_SYMBOLS)? + 1;
        let due = lacking + RETRY_SYMBOLS;
        (self.spooled == 0 && lacking > RETRY_SYMBOLS && due <= self.placed / 8).then_some(due)
    }

    fn count(&self) -> u32 {
        self.placed + self.spooled
    }

    fn bytes(&self) -> usize {
        TALLY_BYTES + self.reserved.max(self.in_file.bytes() + self.in_spool.bytes())
    }

    fn worth(&self, block: Block, layout: &Layout) -> u64 {
        (u64::from(self.count()) * layout.oti.symbol_size() as u64).min(block.length)
    }
}

impl Progress {
    pub(super) fn layout(&self, part: u32) -> Option<Layout> {
        self.objects.get(&part).map(|object| object.layout)
    }

    pub(super) fn has(&self, layout: &Layout) -> bool {
        self.objects.get(&layout.part.index).is_some_and(|object| object.layout == *layout)
    }

    /// False if it would take the place of another object, or of any of its bytes.
    pub(super) fn add_object(&mut self, layout: Layout) -> bool {
        let index = layout.part.index;
        let before = self.objects.range(..index).next_back().map(|(_, object)| object.layout.end());
        let after = self.objects.range(index..).next().map(|(_, object)| object.layout.part);
        if before.is_some_and(|end| end > layout.part.offset)
            || after.is_some_and(|next| next.index == index || next.offset < layout.end())
        {
            return false;
        }
        let (open, whole) = Default::default();
        let object = Object { layout, open, whole, frontier: 0, has_lost: false };
        self.objects.insert(index, Box::new(object));
        self.bytes += OBJECT_BYTES;
        true
    }

    pub(super) fn add(&mut self, part: u32, block: Block, id: PayloadId, room: Room) -> Added {
        let Some(object) = self.objects.get(&part) else { return Added::Needless };
        let tally = object.open.get(&id.sbn);
        let is_wanted = match room {
            Room::Plenty => tally.is_some() || !object.whole.contains(id.sbn),
            Room::ForOpenBlocks => tally.is_some(),
            Room::ForFirstBlocks => object.open.keys().next() == Some(&id.sbn),
            Room::None => false,
        };
        if !is_wanted {
            return Added::Needless;
        }
        let is_decoding = tally.is_some_and(|tally| tally.is_decoding);
        let spooled = id.esi >= block.symbols || is_decoding || object.layout.oti.sub_blocks() > 1;
        self.insert(part, block, id, spooled)
    }

    fn insert(
        &mut self,
        part: u32,
        block: Block,
        PayloadId { sbn, esi }: PayloadId,
        spooled: bool,
    ) -> Added {
        let Some(object) = self.objects.get_mut(&part) else { return Added::Needless };
        let tally = object.open.entry(sbn).or_insert_with(|| {
            let tally =
                Tally { reserved: 2 * SparseSet::bytes_for(block.symbols), ..Tally::default() };
            self.bytes += tally.bytes();
            Box::new(tally)
        });
        let skipped = tally
            .next_esi
            .and_then(|next| esi.checked_sub(next))
            .filter(|&gap| gap < block.symbols);
        tally.next_esi = Some(esi + 1);
        if tally.in_file.contains(esi) || tally.in_spool.contains(esi) {
            return Added::Duplicate;
        }
        let is_sure = tally.is_decoding
            && object.layout.oti.scheme() != Scheme::Raptor
            && tally.count() >= tally.tried + RETRY_SYMBOLS;
        let is_full = is_sure || tally.count() >= block.symbols + SPARE_SYMBOLS;
        if spooled && (is_full || tally.in_spool.is_costly(esi)) {
            return Added::Needless;
        }
        let (bytes, worth) = (tally.bytes(), tally.worth(block, &object.layout));
        let spool_index = spooled.then_some(tally.spooled);
        let (set, count) = if spooled {
            (&mut tally.in_spool, &mut tally.spooled)
        } else {
            (&mut tally.in_file, &mut tally.placed)
        };
        set.insert(esi);
        *count += 1;
        self.bytes += tally.bytes() - bytes;
        self.received += tally.worth(block, &object.layout) - worth;
        let (skipped, is_ripe) = (skipped.unwrap_or(0), tally.count() >= block.symbols);
        let forecast = if skipped > 0 && !std::mem::replace(&mut object.has_lost, true) {
            Some(Forecast::Decodes)
        } else if esi + LAST_SYMBOLS >= block.symbols
            && !std::mem::replace(&mut tally.is_through, true)
        {
            tally.repair_due(block).map(|symbols| Forecast::Repair { sbn, symbols })
        } else {
            None
        };
        let forecast = forecast.filter(|_| object.layout.oti.scheme() != Scheme::NoCode);
        Added::Kept { spool_index, skipped, is_ripe, forecast }
    }

    /// The blocks that have K symbols and have not been tried with all that they have.
    pub(super) fn ripe_blocks(&self) -> Vec<(u32, u32)> {
        let mut ripe = Vec::new();
        for (&part, object) in &self.objects {
            let Object { layout, open, .. } = &**object;
            let is_ripe = |sbn: u32, tally: &Tally| {
                tally.count() > tally.tried
                    && layout.oti.block(sbn).is_ok_and(|block| tally.count() >= block.symbols)
            };
            ripe.extend(
                open.iter()
                    .filter(|(sbn, tally)| is_ripe(**sbn, tally))
                    .map(|(&sbn, _)| (part, sbn)),
            );
        }
        ripe
    }

    /// Marks the block whole if all its source symbols are in the file, or else returns the
    /// decode to start, if one could succeed now.
    pub(super) fn ripen(&mut self, part: u32, sbn: u32) -> Option<DecodeRequest> {
        let object = self.objects.get_mut(&part)?;
        let (layout, block) = (object.layout, object.layout.oti.block(sbn).ok()?);
        let tally = object.open.get_mut(&sbn).filter(|tally| !tally.is_decoding)?;
        if tally.placed == block.symbols {
            self.close(part, sbn, true);
            return None;
        }
        if tally.count() < block.symbols || tally.count() == tally.tried {
            return None;
        }
        (tally.tried, tally.is_decoding) = (tally.count(), true);
        let in_place = (0..block.symbols).map(|esi| tally.in_file.contains(esi)).collect();
        Some(DecodeRequest { layout, sbn, in_place, spooled: tally.spooled })
    }

    /// Takes a decode's result, and returns what the journal should know of it.
    pub(super) fn decoded(&mut self, part: u32, sbn: u32, result: Decoded) -> Option<Record> {
        let object = self.objects.get_mut(&part)?;
        let (tally, block) = (object.open.get_mut(&sbn)?, object.layout.oti.block(sbn).ok()?);
        tally.is_decoding = false;
        let is_whole = result == Decoded::Whole;
        if result == Decoded::NeedsMore && tally.tried < block.symbols + SPARE_SYMBOLS {
            return None;
        }
        self.close(part, sbn, is_whole);
        Some(if is_whole { Record::Decoded { part, sbn } } else { Record::Reset { part, sbn } })
    }

    /// Forgets the block's symbols, either because it is whole or to start it again.
    fn close(&mut self, part: u32, sbn: u32, is_whole: bool) -> Option<()> {
        let object = self.objects.get_mut(&part)?;
        let block = object.layout.oti.block(sbn).ok().filter(|_| !object.whole.contains(sbn))?;
        if let Some(tally) = object.open.remove(&sbn) {
            self.bytes -= tally.bytes();
            self.received -= tally.worth(block, &object.layout);
        }
        if is_whole {
            self.bytes -= object.whole.bytes();
            object.whole.insert(sbn);
            self.bytes += object.whole.bytes();
            self.received += block.length;
        }
        Some(())
    }

    /// Where the unbroken run of whole blocks from the file's start ends, and whether that has
    /// moved since the last call.
    pub(super) fn final_bytes(&mut self) -> (u64, bool) {
        let before = self.frontier.1;
        while let Some(object) = self.objects.get_mut(&self.frontier.0) {
            let Layout { part, oti } = object.layout;
            if object.frontier == 0 && part.offset != self.frontier.1 {
                break;
            }
            while let Some(block) =
                oti.block(object.frontier).ok().filter(|_| object.whole.contains(object.frontier))
            {
                object.frontier += 1;
                self.frontier.1 += block.length;
            }
            if object.frontier < oti.blocks() {
                break;
            }
            self.frontier.0 += 1;
        }
        (self.frontier.1, self.frontier.1 > before)
    }

    /// False if the record cannot follow those before it.
    pub(super) fn restore(&mut self, record: Record) -> bool {
        match record {
            Record::Object(layout) => self.add_object(layout),
            Record::Decoded { part, sbn } => self.close(part, sbn, true).is_some(),
            Record::Reset { part, sbn } => self.close(part, sbn, false).is_some(),
            Record::Symbols(run) => {
                let Some(object) =
                    self.objects.get(&run.part).filter(|object| !object.whole.contains(run.sbn))
                else {
                    return false;
                };
                let oti = object.layout.oti;
                let Ok(block) = oti.block(run.sbn) else { return false };
                let limit = if run.spooled {
                    oti.scheme().encoding_symbols(block.symbols)
                } else {
                    block.symbols
                };
                let Some(end) = run.esi.checked_add(run.count).filter(|&end| end <= limit) else {
                    return false;
                };
                let mut ids = (run.esi..end).map(|esi| PayloadId { sbn: run.sbn, esi });
                let is_valid = ids.all(|id| {
                    matches!(self.insert(run.part, block, id, run.spooled), Added::Kept { .. })
                });
                if let Some(tally) =
                    self.objects.get_mut(&run.part).and_then(|object| object.open.get_mut(&run.sbn))
                {
                    tally.next_esi = None;
                    if tally.placed == block.symbols {
                        self.close(run.part, run.sbn, true);
                    }
                }
                is_valid
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fec::Oti;

    #[test]
    fn repair_is_forecast_once_and_only_for_a_block_that_lost_little_and_spooled_nothing() {
        let forecasts = |esis: &mut dyn Iterator<Item = u32>| {
            let oti = Oti::with_block_length(Scheme::RaptorQ, 1000, 1, 1000).unwrap();
            let (mut progress, block) = (Progress::default(), oti.block(0).unwrap());
            progress.add_object(Layout { part: Default::default(), oti });
            let added =
                esis.map(|esi| progress.add(0, block, PayloadId { sbn: 0, esi }, Room::Plenty));
            let forecast =
                |added| if let Added::Kept { forecast, .. } = added { forecast } else { None };
            added.filter_map(forecast).collect::<Vec<_>>()
        };
        let losing = |every: u32| (0..1000).filter(move |esi| esi % every != 1);
        assert_eq!(forecasts(&mut (0..1000)), []);
        let repair = Forecast::Repair { sbn: 0, symbols: 50 + RETRY_SYMBOLS };
        assert_eq!(forecasts(&mut losing(20)), [Forecast::Decodes, repair]);
        assert_eq!(forecasts(&mut losing(5)), [Forecast::Decodes]);
        assert_eq!(forecasts(&mut [5000].into_iter().chain(losing(20))), [Forecast::Decodes]);
        // Going back and forth over the mark must not set room aside again and again.
        let again = losing(20).take_while(|&esi| esi < 994).chain([1, 995, 21, 996]);
        assert_eq!(forecasts(&mut again.into_iter()), [Forecast::Decodes, repair]);
    }

    #[test]
    fn a_block_needs_no_more_memory_to_finish_than_it_was_charged_to_begin() {
        let oti = Oti::with_block_length(Scheme::RaptorQ, 16_384, 1, 16_384).unwrap();
        let (mut progress, block) = (Progress::default(), oti.block(0).unwrap());
        progress.add_object(Layout { part: Default::default(), oti });
        progress.add(0, block, PayloadId { sbn: 0, esi: 0 }, Room::Plenty);
        let charged = progress.bytes;
        for esi in (2..2 * 16_384).step_by(2) {
            progress.add(0, block, PayloadId { sbn: 0, esi }, Room::ForOpenBlocks);
        }
        assert_eq!((progress.bytes, progress.received), (charged, 16_384));
    }
}
