//! AVX-512 with GFNI, and AVX2.
//!
//! Each back end is a token that only its `detect` can make. Holding one is the proof that the
//! processor has the instructions, and every `unsafe` block here rests on it.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::nibbles::NIBBLES;
use super::product::Product;
use super::tiles;
use super::tiles::Tiles;
use super::vector::{Operation, Vector};
use crate::fec::algebra::gf256;
use crate::fec::memory::line::Line;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("gfni");
        present.then_some(Self(()))
    }

    pub(super) fn run<const N: usize>(self, operation: impl Operation) {
        #[target_feature(enable = "avx512f,avx512bw,gfni")]
        fn enabled<const N: usize>(cpu: Avx512, operation: impl Operation) {
            operation.run::<Avx512, N>(cpu);
        }
        // SAFETY: `self` proves these features.
        unsafe { enabled::<N>(self, operation) }
    }

    /// Computes a product with GFNI, which is faster than running it as an operation.
    pub(super) fn multiply_by_tiles(self, product: Product<'_>) {
        #[target_feature(enable = "avx512f,avx512bw,gfni")]
        fn enabled(cpu: Avx512, product: Product<'_>) {
            tiles::multiply(cpu, product);
        }
        // SAFETY: `self` proves these features.
        unsafe { enabled(self, product) }
    }
}

/// Multiplication by each element as an 8 × 8 bit matrix. GFNI's own multiplication is in another
/// field, but its affine transform applies any matrix: byte 7 − i selects the bits of output bit i.
static MATRICES: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut cell = 0;
    while cell < 256 * 64 {
        let value = cell / 64;
        let output = cell / 8 % 8;
        let input = cell % 8;
        let bit = gf256::mul(value as u8, 1 << input) >> output & 1;
        matrices[value] |= (bit as u64) << (8 * (7 - output) + input);
        cell += 1;
    }
    matrices
};

impl Vector for Avx512 {
    type Lanes = __m512i;
    type Factor = __m512i;

    #[inline(always)]
    fn load(self, line: &Line) -> __m512i {
        // SAFETY: `self` proves the feature, and a line is 64 readable bytes.
        unsafe { _mm512_loadu_si512(line.as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, lanes: __m512i, line: &mut Line) {
        // SAFETY: `self` proves the feature, and a line is 64 writable bytes.
        unsafe { _mm512_storeu_si512(line.as_mut_ptr().cast(), lanes) }
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the feature.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn double(self, lanes: __m512i) -> __m512i {
        self.mul(lanes, self.factor(2))
    }

    #[inline(always)]
    fn factor(self, value: u8) -> __m512i {
        self.tile(MATRICES[usize::from(value)])
    }

    #[inline(always)]
    fn mul(self, lanes: __m512i, factor: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(lanes, factor) }
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        prefetch::<_MM_HINT_T0>(address);
    }

    #[inline(always)]
    fn prefetch_far(self, address: *const u8) {
        prefetch::<_MM_HINT_T1>(address);
    }
}

impl Tiles for Avx512 {
    #[inline(always)]
    fn tile(self, tile: u64) -> __m512i {
        // SAFETY: `self` proves the feature.
        unsafe { _mm512_set1_epi64(tile as i64) }
    }

    #[inline(always)]
    fn zip(self, a: __m512i, b: __m512i) -> [__m512i; 2] {
        // SAFETY: `self` proves the feature.
        unsafe { [_mm512_unpacklo_epi8(a, b), _mm512_unpackhi_epi8(a, b)] }
    }

    #[inline(always)]
    fn flip(self, lanes: __m512i) -> __m512i {
        // With the data as the matrix, each byte of the constant picks out one of its columns.
        self.mul(self.tile(0x0102_0408_1020_4080), lanes)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    pub(super) fn run<const N: usize>(self, operation: impl Operation) {
        #[target_feature(enable = "avx2")]
        fn enabled<const N: usize>(cpu: Avx2, operation: impl Operation) {
            operation.run::<Avx2, N>(cpu);
        }
        // SAFETY: `self` proves this feature.
        unsafe { enabled::<N>(self, operation) }
    }

    #[inline(always)]
    fn double_half(self, half: __m256i) -> __m256i {
        // SAFETY: `self` proves the feature.
        unsafe {
            let carries = _mm256_cmpgt_epi8(_mm256_setzero_si256(), half);
            let reduction = _mm256_and_si256(carries, _mm256_set1_epi8(gf256::REDUCTION as i8));
            _mm256_xor_si256(_mm256_add_epi8(half, half), reduction)
        }
    }

    /// Looks up the product of each nibble, and adds the two.
    #[inline(always)]
    fn mul_half(self, half: __m256i, [low, high]: [__m256i; 2]) -> __m256i {
        // SAFETY: `self` proves the feature.
        unsafe {
            let nibble = _mm256_set1_epi8(0x0f);
            let low = _mm256_shuffle_epi8(low, _mm256_and_si256(half, nibble));
            let shifted = _mm256_srli_epi16::<4>(half);
            _mm256_xor_si256(low, _mm256_shuffle_epi8(high, _mm256_and_si256(shifted, nibble)))
        }
    }
}

impl Vector for Avx2 {
    type Lanes = [__m256i; 2];
    type Factor = [__m256i; 2];

    #[inline(always)]
    fn load(self, line: &Line) -> Self::Lanes {
        let halves = line.as_ptr().cast::<__m256i>();
        // SAFETY: `self` proves the feature, and a line is 64 readable bytes.
        unsafe { [_mm256_loadu_si256(halves), _mm256_loadu_si256(halves.add(1))] }
    }

    #[inline(always)]
    fn store(self, lanes: Self::Lanes, line: &mut Line) {
        let halves = line.as_mut_ptr().cast::<__m256i>();
        // SAFETY: `self` proves the feature, and a line is 64 writable bytes.
        unsafe {
            _mm256_storeu_si256(halves, lanes[0]);
            _mm256_storeu_si256(halves.add(1), lanes[1]);
        }
    }

    #[inline(always)]
    fn add(self, a: Self::Lanes, b: Self::Lanes) -> Self::Lanes {
        // SAFETY: `self` proves the feature.
        unsafe { [_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])] }
    }

    #[inline(always)]
    fn double(self, lanes: Self::Lanes) -> Self::Lanes {
        [self.double_half(lanes[0]), self.double_half(lanes[1])]
    }

    #[inline(always)]
    fn factor(self, value: u8) -> Self::Factor {
        self.load(&NIBBLES[usize::from(value)])
    }

    #[inline(always)]
    fn mul(self, lanes: Self::Lanes, factor: Self::Factor) -> Self::Lanes {
        [self.mul_half(lanes[0], factor), self.mul_half(lanes[1], factor)]
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        prefetch::<_MM_HINT_T0>(address);
    }

    #[inline(always)]
    fn prefetch_far(self, address: *const u8) {
        prefetch::<_MM_HINT_T1>(address);
    }
}

#[inline(always)]
fn prefetch<const HINT: i32>(address: *const u8) {
    // SAFETY: every x86-64 processor has SSE, and a prefetch cannot fault.
    unsafe { _mm_prefetch::<HINT>(address.cast()) }
}
