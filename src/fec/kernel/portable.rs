//! Plain loops over bytes, which the compiler vectorises for the target's baseline.

use super::vector::{Operation, Vector};
use crate::fec::algebra::gf256;
use crate::fec::memory::line::{LINE, Line};

#[derive(Clone, Copy)]
pub(super) struct Portable;

impl Portable {
    /// This stays a call, as it is for the other back ends, so that the dispatch stays small.
    #[inline(never)]
    pub(super) fn run<const N: usize>(self, operation: impl Operation) {
        operation.run::<Self, N>(self);
    }
}

impl Vector for Portable {
    type Lanes = Line;
    type Factor = u8;

    #[inline(always)]
    fn load(self, line: &Line) -> Line {
        *line
    }

    #[inline(always)]
    fn store(self, lanes: Line, line: &mut Line) {
        *line = lanes;
    }

    #[inline(always)]
    fn add(self, mut a: Line, b: Line) -> Line {
        for lane in 0..LINE {
            a[lane] ^= b[lane];
        }
        a
    }

    #[inline(always)]
    fn double(self, mut lanes: Line) -> Line {
        for lane in &mut lanes {
            *lane = gf256::double(*lane);
        }
        lanes
    }

    #[inline(always)]
    fn factor(self, value: u8) -> u8 {
        value
    }

    #[inline(always)]
    fn mul(self, mut lanes: Line, mut factor: u8) -> Line {
        // Long multiplication needs no table, and so can be vectorised on any target.
        let mut product = [0; LINE];
        while factor != 0 {
            let mask = (factor & 1).wrapping_neg();
            for lane in 0..LINE {
                product[lane] ^= lanes[lane] & mask;
            }
            lanes = self.double(lanes);
            factor >>= 1;
        }
        product
    }

    #[inline(always)]
    fn prefetch(self, _: *const u8) {}

    #[inline(always)]
    fn prefetch_far(self, _: *const u8) {}
}
