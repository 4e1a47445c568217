//! Which symbols of a file have come, and which blocks are whole.
//!
//! Bytes that are final never change again, which is what lets them be hashed early. So while a
//! block is being decoded, even its source symbols go to the spool.

use std::collections::BTreeMap;

use super::Forecast;
use super::sparse_set::SparseSet;
use crate::fec::{Block, PayloadId, Scheme};
use crate::store::{DecodeRequest, Decoded, Layout, PrepareRequest, Record, SPARE_SYMBOLS};

/// What is kept beyond the symbols that are being tried. Only Raptor could have use for more.
const RETRY_SYMBOLS: u32 = 16;
/// A block that is to lack fewer symbols is decoded fast enough unprepared.
const WORTH_PREPARING: u32 = 48;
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
    is_forecast: bool,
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
    /// How many repair symbols will have to be sent, if the rest of the block fares as the first
    /// `passed` symbols did. Nothing unless that is a small part of what has really come.
    fn repair_due(&self, block: Block, passed: u32) -> Option<u32> {
        let scale = |number: u32, over: u32, under: u32| {
            u32::try_from((u64::from(number) * u64::from(over)).checked_div(under.into())?).ok()
        };
        let lacking = scale(passed.checked_sub(self.placed)?, block.symbols, passed)?;
        let due = scale(lacking + RETRY_SYMBOLS + 2 * lacking.isqrt(), passed, self.placed)?;
        (self.spooled == 0 && lacking >= WORTH_PREPARING && due <= self.placed / 4).then_some(due)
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

impl Object {
    /// For a block whose turn has come with this symbol.
    fn forecast_repair(&self, block: Block, id: PayloadId) -> Option<Forecast> {
        let (layout, blocks) = (self.layout, u64::from(self.layout.oti.blocks()));
        // Blocks that come one after another are decoded while the next ones come.
        let is_interleaved = self.open.len() >= 4 && self.open.len() as u64 > blocks / 2;
        let tally = self.open.get(&id.sbn).filter(|_| is_interleaved)?;
        let repair = tally.repair_due(block, id.esi + 1)?;
        let in_place = (0..id.esi).map(|esi| tally.in_file.contains(esi)).collect();
        Some(Forecast::Repair(Box::new(PrepareRequest { layout, sbn: id.sbn, in_place, repair })))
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
        // Each block has its turn, when from 72% to 88% of it have passed.
        let (oti, blocks) = (object.layout.oti, u64::from(object.layout.oti.blocks()));
        let turn = u64::from(block.symbols) * (72 * blocks + 16 * u64::from(sbn));
        let forecast = if oti.scheme() == Scheme::NoCode {
            None
        } else if skipped > 0 && !std::mem::replace(&mut object.has_lost, true) {
            Some(Forecast::Decodes(oti))
        } else if u64::from(esi) * 100 * blocks >= turn
            && !std::mem::replace(&mut tally.is_forecast, true)
        {
            object.forecast_repair(block, PayloadId { sbn, esi })
        } else {
            None
        };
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

    /// The forecasts for four blocks of 2,000, of which these symbols come.
    fn forecasts(ids: impl Iterator<Item = (u32, u32)>) -> Vec<Forecast> {
        let oti = Oti::with_block_length(Scheme::RaptorQ, 8000, 1, 2000).unwrap();
        let (mut progress, block) = (Progress::default(), oti.block(0).unwrap());
        progress.add_object(Layout { part: Default::default(), oti });
        let forecast =
            |(sbn, esi)| match progress.add(0, block, PayloadId { sbn, esi }, Room::Plenty) {
                Added::Kept { forecast, .. } => forecast,
                _ => None,
            };
        ids.filter_map(forecast).collect()
    }

    #[test]
    fn repair_is_forecast_once_for_interleaved_blocks_that_lose_some_and_have_spooled_nothing() {
        let losing = |every: u32| (0..2000).filter(move |esi| esi % every != 1);
        let in_all = |esi| (0..4).map(move |sbn| (sbn, esi));
        let found = forecasts(losing(20).chain([1, 21]).flat_map(in_all));
        assert!(matches!(found[..], [Forecast::Decodes(_), _, _, _, _]));
        for (forecast, passed) in found[1..].iter().zip([1440, 1520, 1600, 1680]) {
            let Forecast::Repair(request) = forecast else { panic!("{forecast:?}") };
            assert!(request.in_place.iter().copied().eq((0..passed).map(|esi| esi % 20 != 1)));
            // A hundred are lost, and a twentieth of the repair too.
            assert!((125..150).contains(&request.repair), "{}", request.repair);
        }

        assert_eq!(forecasts((0..2000).flat_map(in_all)), []);
        for only_decodes in [
            forecasts(losing(100).flat_map(in_all)),
            forecasts(losing(3).flat_map(in_all)),
            forecasts([5000].into_iter().chain(losing(20)).flat_map(in_all)),
            forecasts((0..3).flat_map(|sbn| losing(20).map(move |esi| (sbn, esi)))),
        ] {
            assert!(matches!(only_decodes[..], [Forecast::Decodes(_)]));
        }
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
