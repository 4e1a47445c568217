//! Bundling small files that came one by one.
//!
//! Each is first offered at once, on its own. But every object has an entry in the FDT, and a
//! receiver that comes late must wait for a full cycle of those. So once they have had their time,
//! they are withdrawn and packed together. Each keeps the time of its first offer, by which a
//! receiver knows that it has had it.

use std::time::{Duration, Instant};

use super::bundle_queue::FEW_FILES;
use crate::proto::sender::ItemId;
use crate::source::list::{OfferedItem, OfferedItems};
use crate::source::settings::{Settings, SharedRate};

/// From this weight on, a file's entry in the FDT costs little beside its data.
const LIGHT_FILE: u64 = 64 << 10;
/// The limit for a bundle also bounds what receivers fetch a second time when it is merged into
/// another.
const LIGHT_BUNDLE: u64 = 512 << 10;
/// So many light items are not worth packing again.
const TOLERATED_ITEMS: usize = 4;
/// An item is left alone for this long, so that receivers who are listening get it first.
const GRACE: Duration = Duration::from_secs(3);
/// To that is added the time in which all the light items can be sent this often.
const GRACE_ROUNDS: u64 = 3;

/// Decides when light items are withdrawn to be packed together.
pub(super) struct Regrouper {
    is_enabled: bool,
    rate: SharedRate,
    last_regrouping: Option<Instant>,
}

impl Regrouper {
    pub(super) fn new(settings: &Settings, rate: SharedRate) -> Self {
        Self { is_enabled: settings.may_regroup(), rate, last_regrouping: None }
    }

    /// Whether there will be something to regroup once it has had its time.
    pub(super) fn has_work(&self, offer: &OfferedItems) -> bool {
        self.is_enabled && is_worth_packing(light_items(offer).map(|(_, item)| item))
    }

    /// Returns the items that are to be regrouped now, which is usually none.
    pub(super) fn choose(&mut self, offer: &OfferedItems, now: Instant) -> Vec<ItemId> {
        if !self.is_enabled {
            return Vec::new();
        }
        let bytes: u64 = light_items(offer).map(|(_, item)| item.size).sum();
        let grace = GRACE + self.rate.get().time(GRACE_ROUNDS * bytes);
        let old_items = || light_items(offer).filter(|(_, item)| now >= item.since + grace);
        // Without this, a steady drip would make a new bundle in every scan.
        let has_rested = self.last_regrouping.is_none_or(|last| now >= last + grace);
        if !has_rested || !is_worth_packing(old_items().map(|(_, item)| item)) {
            return Vec::new();
        }
        self.last_regrouping = Some(now);
        old_items().map(|(id, _)| id).collect()
    }

    /// Ends regrouping for good, since a bundle could not be written.
    pub(super) fn give_up(&mut self) {
        self.is_enabled = false;
    }
}

fn light_items(offer: &OfferedItems) -> impl Iterator<Item = (ItemId, &OfferedItem)> {
    offer.items().filter(|(_, item)| {
        let limit = if item.is_bundle { LIGHT_BUNDLE } else { LIGHT_FILE };
        // Bundles are packed from what a scan finds on disk.
        item.weight < limit && !item.content.is_in_memory()
    })
}

fn is_worth_packing<'a>(items: impl Iterator<Item = &'a OfferedItem>) -> bool {
    let mut count = 0;
    let mut members = 0;
    for item in items {
        count += 1;
        members += item.members.len();
    }
    count > TOLERATED_ITEMS && members > FEW_FILES
}
