//! Deciding which items are sent, so that the record can say so, and their files may leave the hot folder.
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
/// A receiver of version 0.1.0 may drop a withdrawn file that it is still decoding. So an item also
/// stays for as long as decoding takes at this many bytes a second.
const DECODING_SPEED: f64 = 200e6;

#[derive(Clone, Copy)]
enum Stage {
    /// The FDT does not have its digest yet, or not all its parts.
    Hashing,
    /// Some of its symbols have yet to be made into packets.
    Sending,
    /// It stays until this time, and until its FDT entry is as safe as its symbols.
    Repeating { until: Duration },
    /// It is sent once the packet with this number has left for certain.
    Leaving { number: u64 },
}

pub(super) struct Removals {
    resend_time: Duration,
    /// The items that the source has not yet been told are sent.
    stages: BTreeMap<ItemId, Stage>,
    next_look: Duration,
}

impl Removals {
    pub(super) fn new(resend_time: Duration) -> Self {
        Self { resend_time, stages: BTreeMap::new(), next_look: Duration::ZERO }
    }

    pub(super) fn add(&mut self, item: &Item) {
        let stage = if item.file.awaits_digest() || item.parts.is_empty() {
            Stage::Hashing
        } else {
            Stage::Sending
        };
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
            outbox.request(SourceRequest::NoteSent(item));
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
            outbox.request(SourceRequest::NoteSent(item));
        }
    }

    /// Moves the items on, where repair is limited.
    pub(super) fn advance(
        &mut self,
        now: Duration,
        offer: &Offer,
        channel: &mut Channel,
        outbox: &mut Outbox,
    ) {
        let resend_time = self.resend_time;
        self.stages.retain(|&item, stage| {
            let tois = offer.tois(item);
            match *stage {
                // An item with no objects has been found unreadable.
                Stage::Sending
                    if !tois.is_empty()
                        && tois.iter().all(|&toi| channel.schedule().is_exhausted(toi)) =>
                {
                    let decoding_time =
                        Duration::from_secs_f64(offer.bytes(item) as f64 / DECODING_SPEED);
                    *stage = Stage::Repeating { until: now + decoding_time + resend_time };
                    for &toi in tois.iter().filter(|_| !resend_time.is_zero()) {
                        channel.schedule_mut().start_resending(toi);
                    }
                }
                Stage::Repeating { until }
                    if now >= until && tois.iter().all(|&toi| offer.fdt().is_safe(toi)) =>
                {
                    tois.iter().for_each(|&toi| channel.schedule_mut().stop_resending(toi));
                    *stage = Stage::Leaving { number: channel.sent_packets().last_number() };
                }
                Stage::Leaving { number } if channel.certain() >= number => {
                    outbox.request(SourceRequest::NoteSent(item));
                    return false;
                }
                _ => {}
            }
            true
        });
    }
}
