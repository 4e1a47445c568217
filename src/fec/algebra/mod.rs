//! Bit sets, and the field GF(256).

pub(super) mod bits;
pub(super) mod gf256;
