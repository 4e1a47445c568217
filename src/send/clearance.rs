//! Deciding which items are sent, so that their files may leave the hot folder.
//!
//! With `--expect`, that is all of them whenever enough receivers have confirmed the whole offer.
//! With `--repair`, each item goes through the [stages](Stage) by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use super::carried::CarriedBatches;
use super::catalog::{Item, ItemId, SentItems};
use super::core::SenderCore;
use super::items::Items;

/// The items are looked at this often.
const INTERVAL: Duration = Duration::from_millis(100);
/// Symbols are of no use without their FDT entry, which may have only just got its digest. So an
/// item stays for the time of a page's echoes, and for this many cycles of all pages.
const ECHO_TIME: Duration = Duration::from_millis(500);
const FDT_CYCLES: u32 = 2;
/// A receiver of the first release drops a withdrawn file that it is still decoding. So an item
/// also stays for as long as decoding takes at this many bytes a second.
const DECODING_SPEED: f64 = 200e6;

#[derive(Clone, Copy)]
enum Stage {
    /// The FDT does not have its digest yet.
    Hashing,
    /// Some of its symbols have yet to be made into packets.
    Sending,
    /// Its FDT entry is repeated until this time.
    Lingering { until: Duration },
    /// It is sent once the links have carried so many batches.
    Leaving { batches: u64 },
}

pub(super) struct Clearance {
    /// The items that the catalog has not yet been told are sent.
    stages: BTreeMap<ItemId, Stage>,
    /// There is no count without `--repair`.
    carried: Option<CarriedBatches>,
    batches_made: u64,
    next_look: Duration,
    sent: SentItems,
}

impl Clearance {
    pub(super) fn new(limits_repair: bool, sent: SentItems) -> Self {
        Self {
            stages: BTreeMap::new(),
            carried: limits_repair.then(CarriedBatches::default),
            batches_made: 0,
            next_look: Duration::ZERO,
            sent,
        }
    }

    /// The count that the links have to keep up, if one is needed.
    pub(super) fn carried_batches(&self) -> Option<CarriedBatches> {
        self.carried.clone()
    }

    pub(super) fn add(&mut self, item: &Item) {
        let stage = if item.file.awaits_digest() { Stage::Hashing } else { Stage::Sending };
        self.stages.insert(item.id, stage);
    }

    pub(super) fn note_digest(&mut self, item: ItemId) {
        if let Some(stage) = self.stages.get_mut(&item) {
            *stage = Stage::Sending;
        }
    }

    pub(super) fn count_batch(&mut self) {
        self.batches_made += 1;
    }

    /// How long it is until [`Self::advance`] may have something to do.
    pub(super) fn wait(&self, now: Duration) -> Duration {
        if self.stages.is_empty() { Duration::MAX } else { self.next_look.saturating_sub(now) }
    }

    /// Tells the catalog that everything is sent, since enough receivers have confirmed it.
    pub(super) fn confirm_all(&mut self) {
        for item in std::mem::take(&mut self.stages).into_keys() {
            self.sent.add(item);
        }
    }

    /// Moves the items on, and tells the catalog of those whose repair has left.
    pub(super) fn advance(&mut self, now: Duration, items: &Items, core: &SenderCore) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + INTERVAL;
        // An item that has been withdrawn has no objects.
        self.stages.retain(|&item, _| !items.tois(item).is_empty());
        let Some(carried) = self.carried.as_ref().map(CarriedBatches::get) else { return };
        let fdt_time = ECHO_TIME + FDT_CYCLES * core.fdt_cycle();
        self.stages.retain(|&item, stage| {
            match *stage {
                Stage::Sending if is_all_made(item, items, core) => {
                    let decoding_time = items.bytes(item) as f64 / DECODING_SPEED;
                    let until = now + fdt_time + Duration::from_secs_f64(decoding_time);
                    *stage = Stage::Lingering { until };
                }
                Stage::Lingering { until } if now >= until => {
                    *stage = Stage::Leaving { batches: self.batches_made };
                }
                Stage::Leaving { batches } if carried >= batches => {
                    self.sent.add(item);
                    return false;
                }
                _ => {}
            }
            true
        });
    }
}

/// Whether the item's FDT entries and all of its symbols have been made into packets.
fn is_all_made(item: ItemId, items: &Items, core: &SenderCore) -> bool {
    !core.has_unsent_fdt() && items.tois(item).iter().all(|&toi| core.has_sent_object(toi))
}
