//! Encoding and decoding one block.

pub(super) mod decoder;
pub(super) mod encoder;
