//! The rate of a run, which is kept in one place and may change while it lasts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::units::Rate;

/// This stands for [`Rate::Max`], which has no number.
const UNLIMITED: u64 = u64::MAX;

/// Every clone sees the same value. Whoever depends on the rate asks for it each time.
#[derive(Clone, Default)]
pub(crate) struct SharedRate(Arc<AtomicU64>);

impl SharedRate {
    pub(crate) fn new(rate: Rate) -> Self {
        let shared = Self::default();
        shared.set(rate);
        shared
    }

    pub(crate) fn get(&self) -> Rate {
        match self.0.load(Ordering::Relaxed) {
            UNLIMITED => Rate::Max,
            bits => Rate::Bits(bits),
        }
    }

    pub(crate) fn set(&self, rate: Rate) {
        let bits = match rate {
            Rate::Bits(bits) => bits,
            Rate::Max => UNLIMITED,
        };
        self.0.store(bits, Ordering::Relaxed);
    }
}
