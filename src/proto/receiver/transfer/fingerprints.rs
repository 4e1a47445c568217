//! Noticing that a file with no digest has changed under its TOI.
//!
//! Nothing would reveal a download that joined two versions of such a file. So a checksum of each
//! symbol is remembered, and a symbol that comes again with other bytes shows the change.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use crate::base::digest::Tag;
use crate::fec::{Oti, PayloadId};

/// The most symbols of one object that are watched. A larger object has an even sample watched, so
/// that its first symbols are still remembered when the carousel comes round.
const WATCHED_PER_OBJECT: u64 = 32_768;
/// The checksums in a generation. The two generations then take about 4 MiB.
const GENERATION: usize = 100_000;

#[derive(Default)]
pub(crate) struct Fingerprints {
    hasher: RandomState,
    /// The checksums, by a hash of the transfer and the payload ID. When the current generation is
    /// full, the previous one is forgotten.
    current: HashMap<u64, u64>,
    previous: HashMap<u64, u64>,
}

impl Fingerprints {
    /// Remembers the symbol, and returns whether the transfer has had another under the same ID.
    pub(crate) fn has_changed(
        &mut self,
        key: Tag,
        oti: &Oti,
        id: PayloadId,
        symbol: &[u8],
    ) -> bool {
        let stride = oti.source_symbols().div_ceil(WATCHED_PER_OBJECT).max(1);
        if !(u64::from(id.sbn) + u64::from(id.esi)).is_multiple_of(stride) {
            return false;
        }
        // A sender may or may not pad the last symbol with zeros.
        let length = symbol.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let checksum = self.hasher.hash_one(&symbol[..length]);
        let place = self.hasher.hash_one((key, id.sbn, id.esi));

        if self.current.len() >= GENERATION {
            self.previous = std::mem::take(&mut self.current);
        }
        let earlier = self.current.insert(place, checksum);
        let earlier = earlier.or_else(|| self.previous.get(&place).copied());
        earlier.is_some_and(|earlier| earlier != checksum)
    }
}
