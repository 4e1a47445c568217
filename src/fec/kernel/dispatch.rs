//! The choice of a back end, and the calls that run operations on it.

use std::fmt;

#[cfg(target_arch = "aarch64")]
use super::neon::Neon;
use super::operations::{Combine, Gather, Prefetch, ScaledRow};
use super::portable::Portable;
use super::product::{BAND_ROWS, Product};
use super::strips::{Strip, Strips};
use super::vector::Operation;
#[cfg(target_arch = "x86_64")]
use super::x86::Avx2;
#[cfg(target_arch = "x86_64")]
use super::x86::Avx512;
use crate::fec::algebra::bits::BitMatrix;
use crate::fec::memory::line::LINE;
use crate::fec::program::Slot;

/// Below this many slots, even the widest strip of all of them stays in cache.
const FEW_SLOTS: usize = 512;
/// With more slots than that, a strip has from two to four lines. As measured, a narrower one spends
/// its time on reading the program, and a wider one gains little and costs cache.
const MIN_STRIP_LINES: usize = 2;
const MAX_STRIP_LINES: usize = 4;
/// Within those limits, one strip of all slots takes no more than this. Beyond it, narrow strips were
/// measured to be faster. They also keep a large decode within 1.3 times its block's memory.
const SLAB_BYTES: usize = 3 << 19;

/// The most bytes that are asked for from one address, so that huge symbols do not flush the cache.
const MAX_PREFETCH_BYTES: usize = 2048;

/// A set of vector instructions that this processor has. All kernels give the same results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Kernel(Backend);

impl Kernel {
    /// The fastest kernel here, which encoders and decoders use unless told otherwise.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Backend::Portable))
    }

    /// Every kernel that runs here, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        Backend::detect().map(Self)
    }

    /// `avx512-gfni`, `avx2`, `neon` or `portable`.
    pub fn name(self) -> &'static str {
        self.0.properties().name
    }

    /// Cuts symbols into strips so that one strip of all `slots` stays in cache, and one strip of
    /// a sum in registers.
    pub(in crate::fec) fn strips(self, symbol_size: usize, slots: usize) -> Strips {
        let register_lines = self.0.properties().register_lines;
        let max_lines = match slots {
            ..FEW_SLOTS => register_lines,
            _ => (SLAB_BYTES / LINE / slots)
                .clamp(MIN_STRIP_LINES, MAX_STRIP_LINES)
                .min(register_lines),
        };
        Strips::new(symbol_size, max_lines)
    }

    /// The most rows for which [`multiply`](Self::multiply) is faster than a solve.
    pub(in crate::fec) fn max_product_rows(self) -> usize {
        self.0.properties().max_product_rows
    }

    /// The rows that [`multiply`](Self::multiply) may write for a matrix of this height.
    pub(in crate::fec) fn product_height(matrix_height: usize) -> usize {
        matrix_height.next_multiple_of(BAND_ROWS)
    }

    /// Sets `out = Σ terms`. Each row is as long as `out`, rounded up to whole lines.
    pub(in crate::fec) fn sum(self, rows: &[u8], terms: &[Slot], out: &mut [u8]) {
        let strips = self.strips(out.len(), terms.len());
        for strip in strips.iter() {
            let rows = &rows[strip.bytes.start..];
            let out = &mut out[strip.bytes.clone()];
            self.run(&strip, Gather { rows, row_lines: strips.symbol_lines(), terms, out });
        }
    }

    /// Sets `out = Σ factor · row`. Each row is as long as `out`.
    pub(in crate::fec) fn combine(self, rows: &[u8], terms: &[ScaledRow], out: &mut [u8]) {
        let symbol_size = out.len();
        for strip in self.strips(symbol_size, terms.len()).iter() {
            let rows = rows.get(strip.bytes.start..).unwrap_or_default();
            let out = &mut out[strip.bytes.clone()];
            self.run(&strip, Combine { rows, symbol_size, terms, out });
        }
    }

    /// Says that `length` bytes from each address are needed soon. No address need be valid.
    pub(in crate::fec) fn prefetch<const COUNT: usize>(
        self,
        addresses: [*const u8; COUNT],
        length: usize,
    ) {
        self.0.run::<1>(Prefetch { addresses, length: length.min(MAX_PREFETCH_BYTES) });
    }

    /// Sets `out = matrix · rows`. [`Product`] says how the rows are laid out.
    pub(in crate::fec) fn multiply(
        self,
        matrix: &BitMatrix,
        rows: &[u8],
        symbol_size: usize,
        out: &mut [u8],
    ) {
        if matrix.height() == 0 {
            return;
        }
        let product = Product { matrix, rows, symbol_size, out };
        #[cfg(target_arch = "x86_64")]
        if let Backend::Avx512(cpu) = self.0 {
            cpu.multiply_by_tiles(product);
            return;
        }
        self.0.run::<1>(product);
    }

    /// Runs the copy of `operation` that was compiled for this kernel and this strip's width.
    pub(in crate::fec) fn run(self, strip: &Strip, operation: impl Operation) {
        match strip.lines {
            1 => self.0.run::<1>(operation),
            2 => self.0.run::<2>(operation),
            3 => self.0.run::<3>(operation),
            4 => self.0.run::<4>(operation),
            5 => self.0.run::<5>(operation),
            6 => self.0.run::<6>(operation),
            7 => self.0.run::<7>(operation),
            8 => self.0.run::<8>(operation),
            lines => unreachable!("no strip is {lines} lines wide"),
        }
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The back ends. A new one is added here and in each of this type's three functions.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Backend {
    #[cfg(target_arch = "x86_64")]
    Avx512(Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
    Portable,
}

/// What the rest of the codec must know about a back end.
struct Properties {
    name: &'static str,
    /// The lines of a sum that its registers hold with room left to work. It is from 2 to 8.
    register_lines: usize,
    /// The most rows for which a product is faster than a solve, as measured.
    max_product_rows: usize,
}

impl Backend {
    /// Lists those that this processor has, fastest first.
    fn detect() -> impl Iterator<Item = Self> {
        let backends = [
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            Neon::detect().map(Self::Neon),
            Some(Self::Portable),
        ];
        backends.into_iter().flatten()
    }

    #[inline]
    fn properties(self) -> Properties {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => {
                Properties { name: "avx512-gfni", register_lines: 8, max_product_rows: 320 }
            }
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => Properties { name: "avx2", register_lines: 6, max_product_rows: 125 },
            // Six lines take 24 of its 32 registers. The limit on products was not measured on ARM: it
            // is that of the portable back end on x86-64, whose vectors are as wide.
            #[cfg(target_arch = "aarch64")]
            Self::Neon(_) => Properties { name: "neon", register_lines: 6, max_product_rows: 105 },
            Self::Portable => {
                Properties { name: "portable", register_lines: 3, max_product_rows: 105 }
            }
        }
    }

    fn run<const N: usize>(self, operation: impl Operation) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => cpu.run::<N>(operation),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => cpu.run::<N>(operation),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(cpu) => cpu.run::<N>(operation),
            Self::Portable => Portable.run::<N>(operation),
        }
    }
}
