//! Encoding and decoding one block.

pub(super) mod cache;
pub(super) mod decoder;
pub(super) mod encoder;
pub(super) mod intermediate;
