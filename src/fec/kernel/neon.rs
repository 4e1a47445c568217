//! NEON, the vector instructions of 64-bit ARM.
//!
//! The back end is a token that only its `detect` can make. Holding one is the proof that the
//! processor has the instructions, and every `unsafe` block here rests on it.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::arch::{asm, is_aarch64_feature_detected};

use super::nibbles::NIBBLES;
use super::vector::{Operation, Vector};
use crate::fec::algebra::gf256;
use crate::fec::memory::line::Line;

/// A register holds 16 bytes, which is a quarter of a line.
type Quarter = uint8x16_t;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    pub(super) fn run<const N: usize>(self, operation: impl Operation) {
        // Most targets have NEON throughout, so nothing else would keep this a call. It stays one
        // so that the dispatch stays small.
        #[inline(never)]
        #[target_feature(enable = "neon")]
        fn enabled<const N: usize>(cpu: Neon, operation: impl Operation) {
            operation.run::<Neon, N>(cpu);
        }
        // SAFETY: `self` proves this feature.
        unsafe { enabled::<N>(self, operation) }
    }

    #[inline(always)]
    fn add_quarters(self, a: Quarter, b: Quarter) -> Quarter {
        // SAFETY: `self` proves the feature.
        unsafe { veorq_u8(a, b) }
    }

    /// Shifts each byte left, and adds the reduction wherever that carries a bit out.
    #[inline(always)]
    fn double_quarter(self, quarter: Quarter) -> Quarter {
        // SAFETY: `self` proves the feature.
        unsafe {
            let carries = vcltzq_s8(vreinterpretq_s8_u8(quarter));
            let reduction = vandq_u8(carries, vdupq_n_u8(gf256::REDUCTION));
            veorq_u8(vshlq_n_u8::<1>(quarter), reduction)
        }
    }

    /// Looks up the product of each nibble, and adds the two.
    #[inline(always)]
    fn mul_quarter(self, quarter: Quarter, factor: NibbleProducts) -> Quarter {
        // SAFETY: `self` proves the feature.
        unsafe {
            let low_nibbles = vandq_u8(quarter, vdupq_n_u8(0x0f));
            let high_nibbles = vshrq_n_u8::<4>(quarter);
            let low_products = vqtbl1q_u8(factor.low, low_nibbles);
            let high_products = vqtbl1q_u8(factor.high, high_nibbles);
            veorq_u8(low_products, high_products)
        }
    }
}

/// One element's products with the 16 low nibbles and with the 16 high ones.
#[derive(Clone, Copy)]
pub(super) struct NibbleProducts {
    low: Quarter,
    high: Quarter,
}

// The quarters are written out, because a closure would not inherit the feature from `run`.
impl Vector for Neon {
    type Lanes = [Quarter; 4];
    type Factor = NibbleProducts;

    #[inline(always)]
    fn load(self, line: &Line) -> Self::Lanes {
        let start = line.as_ptr();
        // SAFETY: `self` proves the feature, and a line is 64 readable bytes.
        unsafe {
            [
                vld1q_u8(start),
                vld1q_u8(start.add(16)),
                vld1q_u8(start.add(32)),
                vld1q_u8(start.add(48)),
            ]
        }
    }

    #[inline(always)]
    fn store(self, lanes: Self::Lanes, line: &mut Line) {
        let start = line.as_mut_ptr();
        // SAFETY: `self` proves the feature, and a line is 64 writable bytes.
        unsafe {
            vst1q_u8(start, lanes[0]);
            vst1q_u8(start.add(16), lanes[1]);
            vst1q_u8(start.add(32), lanes[2]);
            vst1q_u8(start.add(48), lanes[3]);
        }
    }

    #[inline(always)]
    fn add(self, a: Self::Lanes, b: Self::Lanes) -> Self::Lanes {
        [
            self.add_quarters(a[0], b[0]),
            self.add_quarters(a[1], b[1]),
            self.add_quarters(a[2], b[2]),
            self.add_quarters(a[3], b[3]),
        ]
    }

    #[inline(always)]
    fn double(self, lanes: Self::Lanes) -> Self::Lanes {
        [
            self.double_quarter(lanes[0]),
            self.double_quarter(lanes[1]),
            self.double_quarter(lanes[2]),
            self.double_quarter(lanes[3]),
        ]
    }

    #[inline(always)]
    fn factor(self, value: u8) -> NibbleProducts {
        let [low, _, high, _] = self.load(&NIBBLES[usize::from(value)]);
        NibbleProducts { low, high }
    }

    #[inline(always)]
    fn mul(self, lanes: Self::Lanes, factor: NibbleProducts) -> Self::Lanes {
        [
            self.mul_quarter(lanes[0], factor),
            self.mul_quarter(lanes[1], factor),
            self.mul_quarter(lanes[2], factor),
            self.mul_quarter(lanes[3], factor),
        ]
    }

    // Stable Rust has no intrinsic for a prefetch on ARM.
    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        // SAFETY: a prefetch changes nothing and cannot fault.
        unsafe {
            asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
        }
    }

    #[inline(always)]
    fn prefetch_far(self, address: *const u8) {
        // SAFETY: a prefetch changes nothing and cannot fault.
        unsafe {
            asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags));
        }
    }
}
