//! Deciding which items are sent, so that their source files may be removed from the hot folder.
//!
//! With expected receivers, an item is sent once enough of them have it in place. With
//! limited repair, each item goes through the [stages](Stage) by itself.

use std::collections::BTreeMap;
use std::time::Duration;

use super::change::{Item, ItemId, SourceRequest};
use super::channel::Channel;
use super::offer::Offer;
use super::outbox::Outbox;
use super::receivers::Placements;

/// The items are looked at this often.
const INTERVAL: Duration = Duration::from_millis(100);
/// Symbols are of no use without their FDT entry, which may have only just got its digest. So an
/// item stays for the time of an instance's early repeats, and for this many cycles of all instances.
const EARLY_REPEATS_TIME: Duration = Duration::from_millis(500);
const FDT_CYCLES: u32 = 2;
/// A receiver of version 0.1.0 may drop a withdrawn file that it is still decoding. So an item also
/// stays for as long as decoding takes at this many bytes a second.
const DECODING_SPEED: f64 = 200e6;

#[derive(Clone, Copy)]
enum Stage {
    /// The FDT does not have its digest yet.
    Hashing,
    /// Some of its symbols have yet to be made into packets.
    Sending,
    /// Its FDT entry is repeated until this time.
    Repeating { until: Duration },
    /// It is sent once the packet with this number has left for certain.
    Leaving { number: u64 },
}

#[derive(Default)]
pub(super) struct Removals {
    /// The items that the source has not yet been told are sent.
    stages: BTreeMap<ItemId, Stage>,
    next_look: Duration,
}

impl Removals {
    pub(super) fn add(&mut self, item: &Item) {
        let stage = if item.file.awaits_digest() { Stage::Hashing } else { Stage::Sending };
        self.stages.insert(item.id, stage);
    }

    pub(super) fn handle_digest(&mut self, item: ItemId) {
        self.stages.entry(item).and_modify(|stage| *stage = Stage::Sending);
    }

    pub(super) fn forget(&mut self, item: ItemId) {
        self.stages.remove(&item);
    }

    /// Has every item wait for all its symbols again.
    pub(super) fn restart(&mut self) {
        for stage in self.stages.values_mut().filter(|stage| !matches!(stage, Stage::Hashing)) {
            *stage = Stage::Sending;
        }
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        (!self.stages.is_empty()).then_some(self.next_look)
    }

    /// Has everything removed, since enough receivers have confirmed it.
    pub(super) fn remove_all(&mut self, outbox: &mut Outbox) {
        for item in std::mem::take(&mut self.stages).into_keys() {
            outbox.request(SourceRequest::Remove(item));
        }
    }

    /// Returns whether it is time to look at the items, and counts that as done.
    pub(super) fn is_due(&mut self, now: Duration) -> bool {
        let is_due = now >= self.next_look;
        if is_due {
            self.next_look = now + INTERVAL;
        }
        is_due
    }

    /// Has the items removed that enough hosts have in place.
    pub(super) fn remove_placed(
        &mut self,
        offer: &Offer,
        placements: &Placements<'_>,
        outbox: &mut Outbox,
    ) {
        let is_placed = |&item: &ItemId, stage: &mut Stage| {
            !matches!(stage, Stage::Hashing) && placements.have_enough(offer.tois(item))
        };
        for (item, _) in self.stages.extract_if(.., is_placed) {
            outbox.request(SourceRequest::Remove(item));
        }
    }

    /// Moves the items on. The packets up to the number `certain` have left for certain.
    pub(super) fn advance(
        &mut self,
        now: Duration,
        offer: &Offer,
        channel: &Channel,
        certain: u64,
        outbox: &mut Outbox,
    ) {
        let fdt_time = EARLY_REPEATS_TIME + FDT_CYCLES * offer.fdt().cycle_time(channel.rate());
        let is_all_made = |item| {
            let tois = offer.tois(item);
            // An item with no objects has been found unreadable.
            !tois.is_empty()
                && !offer.fdt().has_unsent_changes()
                && tois.iter().all(|&toi| channel.schedule().is_exhausted(toi))
        };
        self.stages.retain(|&item, stage| {
            match *stage {
                Stage::Sending if is_all_made(item) => {
                    let decoding_time =
                        Duration::from_secs_f64(offer.bytes(item) as f64 / DECODING_SPEED);
                    *stage = Stage::Repeating { until: now + fdt_time + decoding_time };
                }
                Stage::Repeating { until } if now >= until => {
                    *stage = Stage::Leaving { number: channel.sent_packets().last_number() };
                }
                Stage::Leaving { number } if certain >= number => {
                    outbox.request(SourceRequest::Remove(item));
                    return false;
                }
                _ => {}
            }
            true
        });
    }
}
