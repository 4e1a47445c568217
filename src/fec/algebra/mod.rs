//! Bit sets, the field GF(256), and a code over it.

pub(super) mod bits;
pub(super) mod gf256;
pub(super) mod reed_solomon;
