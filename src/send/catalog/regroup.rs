//! Bundling small files that came one by one.
//!
//! Each is first offered at once, on its own. But every object has an entry in the FDT, and a
//! receiver that comes late must wait for a whole cycle of those. So once they have had their time,
//! they are withdrawn and packed together. Each keeps the time of its first offer, by which a
//! receiver knows that it has had it.

use std::time::{Duration, Instant};

use super::pack::FEW;
use super::{Catalog, ItemId, Record};

/// Above these weights an item's entry in the FDT costs little beside its data. A bundle's limit
/// also bounds what receivers fetch a second time when it is merged into another.
const LIGHT_FILE: u64 = 64 << 10;
const LIGHT_BUNDLE: u64 = 512 << 10;
/// So many light items are not worth packing again.
const TOLERATED: usize = 4;
/// An item is left alone for this long, and for the time in which all the light ones can be sent
/// `PASSES` times, so that receivers who are listening get it before it is withdrawn.
const GRACE: Duration = Duration::from_secs(3);
const PASSES: u64 = 3;

fn is_light(record: &Record) -> bool {
    record.weight < if record.is_bundle { LIGHT_BUNDLE } else { LIGHT_FILE }
}

impl Catalog {
    /// Whether a later scan will have something to regroup.
    pub(super) fn is_scattered(&self) -> bool {
        self.may_regroup && is_worth_packing(self.items.values().filter(|one| is_light(one)))
    }

    /// Withdraws the light items, if there are many, so that this scan packs their members.
    pub(super) fn regroup(&mut self) {
        self.is_regrouping = false;
        if !self.may_regroup {
            return;
        }
        let light = || self.items.iter().filter(|(_, record)| is_light(record));
        let bytes: u64 = light().map(|(_, record)| record.size).sum();
        let grace = GRACE + self.rate.time(PASSES * bytes);
        let now = Instant::now();
        let ripe = || light().filter(|(_, record)| now >= record.since + grace);
        // Without this, a steady drip would make a new bundle in every scan.
        let has_rested = self.last_regrouping.is_none_or(|last| now >= last + grace);
        if !has_rested || !is_worth_packing(ripe().map(|(_, record)| record)) {
            return;
        }
        let items: Vec<ItemId> = ripe().map(|(&id, _)| id).collect();
        for item in items {
            self.withdraw(item);
        }
        self.is_regrouping = true;
        self.last_regrouping = Some(now);
    }
}

fn is_worth_packing<'a>(records: impl Iterator<Item = &'a Record>) -> bool {
    let mut items = 0;
    let mut members = 0;
    for record in records {
        items += 1;
        members += record.members.len();
    }
    items > TOLERATED && members > FEW
}
