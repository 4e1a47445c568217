//! The vector code, chosen at run time.
//!
//! Everything that touches symbol data is a [`Job`], written once over the [`Vector`] trait in
//! safe code. Intrinsics appear only in that trait's implementations.

mod jobs;
mod portable;
mod product;
mod registers;
#[cfg(target_arch = "x86_64")]
mod tiles;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::ops::Range;

use super::bits::BitMatrix;
use super::program::Slot;
use jobs::{Combine, Gather, Prefetch};
pub(super) use jobs::{Emit, Replay, Spread};
use product::Product;

/// The bytes in a cache line, which is the unit of all vector work.
pub(super) const LINE: usize = 64;
type Line = [u8; LINE];

/// A set of vector instructions that this processor has. All kernels give the same results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kernel(Backend);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Backend {
    #[cfg(target_arch = "x86_64")]
    Avx512(x86::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(x86::Avx2),
    Portable,
}

impl Kernel {
    /// The fastest kernel here, which encoders and decoders use unless told otherwise.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Backend::Portable))
    }

    /// Every kernel that runs here, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let backends = [
            #[cfg(target_arch = "x86_64")]
            x86::Avx512::detect().map(Backend::Avx512),
            #[cfg(target_arch = "x86_64")]
            x86::Avx2::detect().map(Backend::Avx2),
            Some(Backend::Portable),
        ];
        backends.into_iter().flatten().map(Self)
    }

    /// `avx512-gfni`, `avx2` or `portable`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(_) => "avx512-gfni",
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(_) => "avx2",
            Backend::Portable => "portable",
        }
    }

    /// Cuts symbols into strips so that one strip of all `slots` stays in cache, and one strip of
    /// a sum in registers.
    pub(super) fn strips(self, symbol_size: usize, slots: usize) -> Strips {
        let registers = match self.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(_) => 8,
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(_) => 6,
            Backend::Portable => 3,
        };
        // As measured: beyond four lines a strip gains little, and costs cache.
        let widest = match slots {
            ..512 => registers,
            512..12_000 => registers.min(4),
            _ => 2,
        };
        let lines = symbol_size.div_ceil(LINE);
        Strips { symbol_size, lines, count: lines.div_ceil(widest) }
    }

    /// The most rows for which [`multiply`](Self::multiply) is faster than a solve, as measured.
    pub(super) fn product_rows(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(_) => 320,
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(_) => 160,
            Backend::Portable => 130,
        }
    }

    /// `out = Σ terms`, for rows as long as `out` once rounded up to whole lines.
    pub(super) fn sum(self, rows: &[u8], terms: &[Slot], out: &mut [u8]) {
        let strips = self.strips(out.len(), terms.len());
        for strip in strips.iter() {
            let (rows, out) = (&rows[strip.bytes.start..], &mut out[strip.bytes.clone()]);
            self.run(&strip, Gather { rows, row_lines: strips.lines, terms, out });
        }
    }

    /// `out = Σ coefficient · row`, for rows as long as `out`.
    pub(super) fn combine(self, rows: &[u8], terms: &[(u8, u32)], out: &mut [u8]) {
        let symbol_size = out.len();
        for strip in self.strips(symbol_size, terms.len()).iter() {
            let rows = rows.get(strip.bytes.start..).unwrap_or_default();
            let out = &mut out[strip.bytes.clone()];
            self.run(&strip, Combine { rows, symbol_size, terms, out });
        }
    }

    /// Says that `length` bytes from each address are needed soon. No address need be valid.
    pub(super) fn prefetch<const COUNT: usize>(self, addresses: [*const u8; COUNT], length: usize) {
        self.run_at::<1>(Prefetch(addresses, length.min(2048)));
    }

    /// See [`Product`].
    pub(super) fn multiply(
        self,
        matrix: &BitMatrix,
        rows: &[u8],
        symbol_size: usize,
        out: &mut [u8],
    ) {
        if matrix.height() > 0 {
            self.run_at::<1>(Product { matrix, rows, symbol_size, out });
        }
    }

    pub(super) fn run(self, strip: &Strip, job: impl Job) {
        match strip.lines {
            1 => self.run_at::<1>(job),
            2 => self.run_at::<2>(job),
            3 => self.run_at::<3>(job),
            4 => self.run_at::<4>(job),
            5 => self.run_at::<5>(job),
            6 => self.run_at::<6>(job),
            7 => self.run_at::<7>(job),
            8 => self.run_at::<8>(job),
            lines => unreachable!("no strip is {lines} lines wide"),
        }
    }

    fn run_at<const N: usize>(self, job: impl Job) {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Backend::Avx512(cpu) => cpu.run::<N>(job),
            #[cfg(target_arch = "x86_64")]
            Backend::Avx2(cpu) => cpu.run::<N>(job),
            Backend::Portable => portable::Portable.run::<N>(job),
        }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// What is larger than this is not expected to stay in any cache.
const CACHED_BYTES: usize = 4 << 20;

/// A division of every symbol into strips of nearly equal width.
#[derive(Clone, Copy)]
pub(super) struct Strips {
    symbol_size: usize,
    /// The lines in a symbol, the last perhaps not full.
    pub(super) lines: usize,
    count: usize,
}

pub(super) struct Strip {
    lines: usize,
    /// Its place in a symbol.
    pub(super) bytes: Range<usize>,
}

impl Strips {
    /// The lines in the widest strip.
    pub(super) fn widest(&self) -> usize {
        self.lines.div_ceil(self.count)
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Strip> {
        let (narrow, wider) = (self.lines / self.count, self.lines % self.count);
        (0..self.count).map(move |index| {
            let (first, lines) =
                (index * narrow + index.min(wider), narrow + usize::from(index < wider));
            Strip { bytes: first * LINE..((first + lines) * LINE).min(self.symbol_size), lines }
        })
    }
}

/// Work on one strip of `N` lines. Implementations are `#[inline(always)]`, so that they are
/// compiled with the instructions of the kernel that runs them.
pub(super) trait Job {
    fn run<V: Vector, const N: usize>(self, cpu: V);
}

/// Arithmetic on 64 elements of GF(256) at once. A value proves that the processor can do it.
pub(super) trait Vector: Copy {
    type Lanes: Copy;
    /// A constant, prepared for multiplying by.
    type Factor: Copy;

    fn load(self, line: &Line) -> Self::Lanes;
    fn store(self, lanes: Self::Lanes, line: &mut Line);
    fn add(self, a: Self::Lanes, b: Self::Lanes) -> Self::Lanes;
    /// Multiplies by α.
    fn double(self, lanes: Self::Lanes) -> Self::Lanes;
    fn factor(self, value: u8) -> Self::Factor;
    fn mul(self, lanes: Self::Lanes, factor: Self::Factor) -> Self::Lanes;
    /// Asks for the line at this address, which need not be valid.
    fn prefetch(self, address: *const u8);
    /// The same for a line that is not needed soon, and stays out of the nearest cache.
    fn prefetch_far(self, address: *const u8);

    #[inline(always)]
    fn multiply(self, product: Product<'_>) {
        product.by_tables(self);
    }

    /// Copies lines, around the caches where the processor can.
    #[inline(always)]
    fn stream<'a>(self, pairs: impl Iterator<Item = (&'a Line, &'a mut Line)>) {
        for (from, to) in pairs {
            *to = *from;
        }
    }
}

#[cfg(test)]
mod tests;
