//! Which objects a receiver has in place, so that a sender can clear each file by itself. This follows the standing.
//!
//! ```text
//! kind (1), length of the rest (1), and for each range: first TOI (4), last TOI (4)
//! ```

use std::ops::RangeInclusive;

use crate::base::Fields;
use crate::wire::Toi;

const PLACED: u8 = 6;
const RANGE_LENGTH: usize = 8;

/// A report has only the first few ranges. The others follow once those have been withdrawn.
const MAX_RANGES: usize = 8;
pub(super) const MAX_PLACED_LENGTH: usize = 2 + MAX_RANGES * RANGE_LENGTH;

/// Every object on offer whose TOI is in one of these ranges is in place.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Placed(Vec<RangeInclusive<u32>>);

impl Placed {
    pub(crate) fn contains(&self, toi: Toi) -> bool {
        u32::try_from(toi.0).is_ok_and(|toi| self.0.iter().any(|range| range.contains(&toi)))
    }

    /// Adds a TOI above the others. `follows` tells whether it is the next on offer after a given one.
    pub(crate) fn push(&mut self, toi: u32, follows: impl FnOnce(u32) -> bool) {
        if let Some(last) = self.0.last_mut().filter(|last| follows(*last.end())) {
            *last = *last.start()..=toi;
        } else if self.0.len() < MAX_RANGES {
            self.0.push(toi..=toi);
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        if !self.0.is_empty() {
            out.extend([PLACED, (self.0.len() * RANGE_LENGTH) as u8]);
        }
        for range in &self.0 {
            out.extend(range.start().to_be_bytes());
            out.extend(range.end().to_be_bytes());
        }
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let [PLACED, length] = fields.array()? else { return None };
        let mut fields = Fields(fields.bytes(length.into())?);
        let ranges = std::iter::from_fn(|| Some(fields.u32()?..=fields.u32()?));
        Some(Self(ranges.take(MAX_RANGES).collect()))
    }
}
