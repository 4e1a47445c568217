//! What a back end provides, and what it runs.

use crate::fec::memory::line::Line;

/// Arithmetic on 64 elements of GF(256) at once. A value proves that the processor can do it.
///
/// Every method must be `#[inline(always)]`, for the reason given at [`Operation`].
pub(in crate::fec) trait Vector: Copy {
    /// One line, held in registers.
    type Lanes: Copy;
    /// A constant, prepared for multiplying by.
    type Factor: Copy;

    fn load(self, line: &Line) -> Self::Lanes;
    fn store(self, lanes: Self::Lanes, line: &mut Line);
    /// Adds in GF(256), which is exclusive or.
    fn add(self, a: Self::Lanes, b: Self::Lanes) -> Self::Lanes;
    /// Multiplies by α.
    fn double(self, lanes: Self::Lanes) -> Self::Lanes;
    fn factor(self, value: u8) -> Self::Factor;
    fn mul(self, lanes: Self::Lanes, factor: Self::Factor) -> Self::Lanes;
    /// Asks for the line at this address, which need not be valid.
    fn prefetch(self, address: *const u8);
    /// Asks for a line that is not needed at once, and so should stay out of the nearest cache.
    fn prefetch_far(self, address: *const u8);
}

/// Work on symbol data, in a strip that is `N` lines wide.
///
/// A back end calls `run` from a function that enables its instructions. Only what is inlined into
/// that function may use them, so `run` and all that it calls are `#[inline(always)]`.
pub(in crate::fec) trait Operation {
    fn run<V: Vector, const N: usize>(self, cpu: V);
}
